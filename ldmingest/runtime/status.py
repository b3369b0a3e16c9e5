"""Builds Prometheus families from plain counters. A name that ends in `_total` is a counter."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

#: A name without the prefix, the attribute that holds its value, and its help.
MetricSpec = tuple[str, str, str]


def family(name: str, text: str, labels: list[str], samples: Iterable[tuple[list[str], float]]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    made = kind(f"ldmingest_{name}", text, labels=labels)
    for values, value in samples:
        made.add_metric(values, float(value))
    return made


def single(name: str, text: str, value: float) -> Metric:
    return family(name, text, [], [([], value)])


def by_label(label: str, holders: Mapping[str, Any], specs: Sequence[MetricSpec]) -> Iterator[Metric]:
    """A family for each spec, with a series for each holder."""
    for name, attribute, text in specs:
        yield family(name, text, [label], (([key], getattr(holder, attribute)) for key, holder in holders.items()))


def counted(name: str, text: str, label: str, counts: Mapping[str, int], known: str = "") -> Metric:
    """The words in `known` start at zero, so that their first occurrence shows as an increase."""
    everything = dict.fromkeys(known.split(), 0) | dict(counts)
    return family(name, text, [label], (([key], count) for key, count in everything.items()))
