from dataclasses import dataclass, field
from typing import Annotated

from ldmingest.runtime.status import NOT_IN_JSON, JsonName, Label, Metric, MetricsOnly, Status, as_json, as_metrics


@dataclass
class Link(Status):
    name: Annotated[str, Label("link")]
    size: Annotated[int, JsonName("bytes"), Metric("link_bytes_total", "Bytes.")] = 0
    latency: Annotated[float | None, Metric("link_latency_seconds", "Latency.")] = None
    ends: Annotated[dict[str, int], NOT_IN_JSON, Metric("link_ends_total", "Ends.", by="how")] = field(
        default_factory=dict
    )

    @property
    def is_used(self) -> bool:
        return self.size > 0


def series(report):
    return [(f.type, sample.name, sample.labels, sample.value) for f in as_metrics(report) for sample in f.samples]


def test_one_field_gives_both_the_json_and_the_metric():
    report = {"links": [Link("north", 7, ends={"reset": 2})], "unused": None}
    assert as_json(report) == {
        "links": [{"name": "north", "bytes": 7, "latency": None, "is_used": True}],
        "unused": None,
    }
    assert series(report) == [
        ("counter", "ldmingest_link_bytes_total", {"link": "north"}, 7),
        ("counter", "ldmingest_link_ends_total", {"link": "north", "how": "reset"}, 2),
    ]


def test_what_is_only_for_the_metrics_stays_out_of_the_json():
    report = {"links": MetricsOnly([Link("north", latency=0.5)])}
    assert as_json(report) == {}
    assert ("gauge", "ldmingest_link_latency_seconds", {"link": "north"}, 0.5) in series(report)
