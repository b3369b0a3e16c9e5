"""What a service tells of itself: typed values, from which both the JSON and the metrics are made.

To show something new, add one field or property to a `Status` dataclass. It goes into the JSON under its own name, and
`Annotated` makes it a metric too:

    delivered: Annotated[int, Metric("output_delivered_total", "Events that the output delivered.")]
"""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate
from typing import Any, NamedTuple, cast, get_type_hints

from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.metrics_core import Metric as Family

from .logformat import printable

_PLAIN = frozenset([str, int, float, bool, type(None)])


class Status:
    """The base of such dataclasses. A field may hold another, or a list of them."""

    __slots__ = ()


@dataclass(frozen=True, slots=True, eq=False)
class Metric:
    """A name that ends in `_total` is a counter. A value of None gives no series."""

    name: str
    help: str
    #: For a mapping: the label that its keys become.
    by: str = ""
    #: It is shown the whole status, and says whether there is to be a series.
    only_if: Callable[[Any], object] | None = None


@dataclass(frozen=True, slots=True)
class Label:
    """The field labels every metric of its status."""

    name: str


@dataclass(frozen=True, slots=True)
class JsonName:
    name: str | None


NOT_IN_JSON = JsonName(None)


@dataclass(slots=True)
class Histogram:
    bounds: Sequence[float]
    #: One for each bound, and one for what lies beyond.
    counts: list[int]
    sum: float = 0.0

    def add(self, value: float) -> None:
        self.sum += value
        self.counts[bisect_left(self.bounds, value)] += 1


class MetricsOnly(NamedTuple):
    """An entry of a report that is left out of the JSON."""

    statuses: Sequence[Status]


#: By the top-level key of `/api/status`. None stands for something that is not in use.
Report = Mapping[str, Status | Sequence[Status] | MetricsOnly | None]


class _Field(NamedTuple):
    attribute: str
    json_name: str | None
    label: str | None
    metric: Metric | None


@cache
def _fields_of(kind: type) -> list[_Field]:
    hints = get_type_hints(kind, include_extras=True)
    for name, member in vars(kind).items():
        if isinstance(member, property):
            hints[name] = get_type_hints(member.fget, include_extras=True)["return"]
    found = []
    for name, hint in hints.items():
        notes = {type(note): note for note in getattr(hint, "__metadata__", ())}
        json_name = notes[JsonName].name if JsonName in notes else name
        found.append(_Field(name, json_name, notes[Label].name if Label in notes else None, notes.get(Metric)))
    return found


def as_json(value: Any) -> Any:
    """A report, a status or a list of them, as `json.dumps` takes it."""
    if isinstance(value, Status):
        shown = (
            (field.json_name, getattr(value, field.attribute))
            for field in _fields_of(cast(type, type(value)))
            if field.json_name
        )
        return {name: inner if type(inner) in _PLAIN else as_json(inner) for name, inner in shown}
    if isinstance(value, list | tuple):
        return [inner if type(inner) in _PLAIN else as_json(inner) for inner in value]
    if isinstance(value, Mapping):
        return {name: as_json(inner) for name, inner in value.items() if not isinstance(inner, MetricsOnly)}
    return value


def as_metrics(report: Report) -> Iterator[Family]:
    """One by one, since together they are large. It may run in a worker thread, given lists made for this report."""
    series: dict[Metric, dict[tuple[tuple[str, str], ...], Any]] = defaultdict(dict)

    def gather(value: Any) -> None:
        if isinstance(value, list | tuple):
            for inner in value:
                gather(inner)
        if not isinstance(value, Status):
            return
        fields = _fields_of(cast(type, type(value)))
        labels = tuple((field.label, printable(getattr(value, field.attribute))) for field in fields if field.label)
        for attribute, _, _, metric in fields:
            inner = getattr(value, attribute)
            if metric is None:
                gather(inner)
            elif inner is None or (metric.only_if and not metric.only_if(value)):
                continue
            elif metric.by:
                series[metric] |= {(*labels, (metric.by, printable(key))): n for key, n in dict(inner).items()}
            else:
                series[metric][labels] = inner

    gather(list(report.values()))
    for metric in list(series):
        if values := series.pop(metric):
            yield _family(metric, values)


def _family(metric: Metric, series: Mapping[tuple[tuple[str, str], ...], Any]) -> Family:
    name = f"ldmingest_{metric.name}"
    first_labels, first_value = next(iter(series.items()))
    label_names = [label for label, _ in first_labels]
    if isinstance(first_value, Histogram):
        histograms = HistogramMetricFamily(name, metric.help, labels=label_names)
        for labels, histogram in series.items():
            bounds = [*(str(float(bound)) for bound in histogram.bounds), "+Inf"]
            buckets = list(zip(bounds, accumulate(histogram.counts), strict=True))
            histograms.add_metric([text for _, text in labels], buckets, histogram.sum)
        return histograms
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(name, metric.help, labels=label_names)
    for labels, value in series.items():
        family.add_metric([text for _, text in labels], float(value))
    return family


def starting_at_zero(names: Iterable[str]) -> Counter[str]:
    """Counters that are known in advance, so that the first occurrence of each shows as an increase."""
    return Counter(dict.fromkeys(names, 0))
