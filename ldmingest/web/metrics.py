"""The Prometheus metrics, read from the daemon's plain counters at each scrape."""

from collections import Counter
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from ..ingest.stats import LATENCY_BOUNDS, OTHER_SITES
from ..runtime.problems import Area
from ..runtime.status import MetricSpec, by_label, counted, family
from ..version import __version__
from .view import View

_BY_UPSTREAM: list[MetricSpec] = [
    ("products_received_total", "products", "Products that arrived."),
    ("received_bytes_total", "size", "Bytes of product data that arrived."),
    ("upstream_connected", "connected", "1 while the source is up."),
    ("upstream_reconnects_total", "reconnects", "Attempts to connect again."),
    ("records_first_total", "first", "Records that this source delivered before any other."),
    ("products_declined_total", "declined", "Offers turned down in alternate mode."),
]
_BY_SITE: list[MetricSpec] = [
    ("records_duplicate_total", "duplicate", "Records that were held already."),
    ("records_out_of_order_total", "out_of_order", "Records that came after a higher number."),
    ("records_missing_total", "missing", "Holes when a volume was given up; a missing E counts as one."),
    ("records_late_total", "late", "Records that came after their volume was given up."),
    ("volumes_skipped_total", "skipped", "Volume numbers that never showed up."),
]
_BY_EXPECTED_SITE: list[MetricSpec] = [
    ("last_record_timestamp_seconds", "last_record", "When the last record was stored."),
    ("last_volume_timestamp_seconds", "last_volume", "When the last volume was written."),
]
_TOTALS = {
    "records_undecodable": "Stored records whose messages could not be read.",
    "records_past_end": "Stored records left out because their number lay past the volume's E.",
    "retention_removed_files": "Files that retention removed.",
    "retention_removed_bytes": "Bytes that retention removed.",
}
# Known in advance, so that the first occurrence shows as an increase.
_REJECTIONS = (
    "bad_key bad_framing bad_checksum conflict not_accepted too_large too_late too_many_records too_many_volumes"
)
_FILTERS = "assembly_off extras not_a_record other_feed site"


def make_registry(view: View) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_Metrics(view))
    ProcessCollector(registry=registry)
    return registry


class _Metrics(Collector):
    """Runs in a worker thread, so it copies each container in one step before walking it."""

    def __init__(self, view: View) -> None:
        self._view = view

    def collect(self) -> Iterator[Metric]:
        view = self._view
        stats = view.engine.stats
        yield from self._upstreams()
        yield from self._sites()
        for part in view.daemon.parts:
            yield from part.metrics()
        problems = Counter(problem.area.value for problem in view.daemon.problems.current())
        yield counted("problems", "Current problems.", "area", problems, " ".join(Area))
        yield counted("products_rejected_total", "Products refused.", "reason", stats.rejected, _REJECTIONS)
        yield counted("products_filtered_total", "Products not meant for assembly.", "reason", stats.filtered, _FILTERS)
        yield counted("bucket_requests_total", "Requests to the chunks bucket.", "result", stats.bucket_requests)
        for name, text in _TOTALS.items():
            yield family(f"{name}_total", text, [], [([], stats.totals[name])])
        repaired = sum(source.first for source in list(stats.sources.values()) if source.kind == "repair")
        yield family("records_repaired_total", "Holes filled from the chunks bucket.", [], [([], repaired)])
        yield family("disk_trouble", "1 while reading is paused for the disk.", [], [([], bool(view.health.trouble))])
        yield family("longest_stall_seconds", "The event loop's longest delay.", [], [([], view.daemon.longest_stall)])
        yield family("build_info", "The running version.", ["version"], [([__version__], 1)])

    def _upstreams(self) -> Iterator[Metric]:
        sources = dict(self._view.engine.stats.sources)
        yield from by_label("upstream", sources, [spec for spec in _BY_UPSTREAM if spec[1] != "connected"])
        # A repair source is idle most of the time, which is no outage.
        feeds = {name: source for name, source in sources.items() if source.kind != "repair"}
        yield from by_label("upstream", feeds, [spec for spec in _BY_UPSTREAM if spec[1] == "connected"])
        lags = (([name], source.latency) for name, source in feeds.items() if source.latency is not None)
        yield family("upstream_lag_seconds", "The latency of the last product or offer.", ["upstream"], lags)
        latency = HistogramMetricFamily(
            "ldmingest_product_latency_seconds", "Arrival minus creation.", labels=["upstream"]
        )
        bounds = [*(str(float(bound)) for bound in LATENCY_BOUNDS), "+Inf"]
        for name, source in sources.items():
            latency.add_metric(
                [name], list(zip(bounds, accumulate(source.latency_counts), strict=True)), source.latency_sum
            )
        yield latency

    def _sites(self) -> Iterator[Metric]:
        engine = self._view.engine
        sites = dict(engine.stats.sites)
        yield from by_label("site", sites, _BY_SITE)
        expected = {name: site for name, site in sites.items() if name == OTHER_SITES or self._view.follows(name)}
        yield from by_label("site", expected, _BY_EXPECTED_SITE)
        records = (([name, kind], n) for name, site in sites.items() for kind, n in site.records.items())
        yield family("records_total", "Records stored.", ["site", "kind"], records)
        volumes = (([name, outcome], n) for name, site in sites.items() for outcome, n in site.volumes.items())
        yield family("volumes_total", "Volumes written.", ["site", "outcome"], volumes)
        open_volumes = [volume for volume in list(engine.assembler.open.values()) if not volume.part]
        awaited = Counter(dict.fromkeys(sites, 0))
        for volume in open_volumes:
            awaited[volume.id.site if volume.id.site in sites else OTHER_SITES] += max(0, volume.awaited)
        yield counted("records_awaited", "Holes in open volumes now.", "site", awaited)
        yield family("open_volumes", "Volumes being assembled.", [], [([], len(open_volumes))])
