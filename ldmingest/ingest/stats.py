"""The counters of what has come, by source and by radar."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Annotated

from ..ldm.product import Info
from ..runtime.status import NOT_IN_JSON, Histogram, JsonName, Label, Metric, Status, starting_at_zero
from ..store.events import VOLUME_KINDS

LATENCY_BOUNDS = (0.25, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 900, 3600)
OTHER_SITES = "other"
_MOST_FEEDS = 64
_BRINGING_SECONDS = 60.0
_REJECTIONS = (
    "bad_key",
    "bad_framing",
    "bad_checksum",
    "conflict",
    "not_accepted",
    "too_large",
    "too_late",
    "too_many_records",
    "too_many_volumes",
)
_FILTERS = ("assembly_off", "extras", "not_a_record", "other_feed", "site")


def latency_histogram() -> Histogram:
    return Histogram(LATENCY_BOUNDS, [0] * (len(LATENCY_BOUNDS) + 1))


def _is_feed(source: "SourceStats") -> bool:
    """A repair source is idle most of the time, which is no outage."""
    return source.kind != "repair"


@dataclass(slots=True)
class SourceStats(Status):
    name: Annotated[str, Label("upstream")]
    kind: str
    #: Of an upstream: its name without the number that tells equal ones apart, and its feed and pattern.
    host: str | None = None
    request: str | None = None
    has_delivered_before: Annotated[bool, NOT_IN_JSON] = False
    connected: Annotated[bool, Metric("upstream_connected", "1 while the source is up.", only_if=_is_feed)] = False
    #: In words: the mode while connected, otherwise why not.
    detail: str = "connecting"
    reconnects: Annotated[int, Metric("upstream_reconnects_total", "Attempts to connect again.")] = 0
    products: Annotated[int, Metric("products_received_total", "Products that arrived.")] = 0
    size: Annotated[int, JsonName("bytes"), Metric("received_bytes_total", "Bytes of product data that arrived.")] = 0
    first: Annotated[int, Metric("records_first_total", "Products that this source delivered before any other.")] = 0
    declined: Annotated[int, Metric("products_declined_total", "Offers turned down in alternate mode.")] = 0
    latency: Annotated[
        float | None, Metric("upstream_lag_seconds", "The latency of the last product or offer.", only_if=_is_feed)
    ] = None
    last_product: float | None = None
    #: By feed, when its last product came and how old that was.
    last_by_feed: Annotated[dict[int, tuple[float, float]], NOT_IN_JSON] = field(default_factory=dict)
    latencies: Annotated[Histogram, NOT_IN_JSON, Metric("product_latency_seconds", "Arrival minus creation.")] = field(
        default_factory=latency_histogram
    )

    def count(self, info: Info, wall: float) -> None:
        self.products += 1
        self.size += info.size
        self.last_product = wall
        self.latency = latency = max(0.0, wall - info.created)
        self.latencies.add(latency)
        if len(self.last_by_feed) > _MOST_FEEDS:
            self.last_by_feed.clear()
        self.last_by_feed[info.feedtype] = (wall, latency)

    @property
    def worst_latency(self) -> float | None:
        """Among the feeds that it is bringing, so that a prompt one does not hide a late one."""
        since = (self.last_product or 0.0) - _BRINGING_SECONDS
        recent = [latency for wall, latency in list(self.last_by_feed.values()) if wall >= since]
        return max(recent) if len(recent) > 1 else self.latency

    @property
    def title(self) -> Annotated[str, NOT_IN_JSON]:
        """For a sentence."""
        return self.name if self.host in (None, self.name) else f"{self.host} ({self.request})"

    @property
    def never_delivered(self) -> bool:
        return self.request is not None and not (self.products or self.declined or self.has_delivered_before)


@dataclass(slots=True)
class SiteStats(Status):
    name: Annotated[str, Label("site")]
    records: Annotated[dict[str, int], Metric("records_total", "Records stored.", by="kind")] = field(
        default_factory=lambda: dict.fromkeys("SIEML", 0)
    )
    volumes: Annotated[dict[str, int], Metric("volumes_total", "Volumes written.", by="outcome")] = field(
        default_factory=lambda: dict.fromkeys(VOLUME_KINDS, 0)
    )
    duplicate: Annotated[int, Metric("records_duplicate_total", "Records that were held already.")] = 0
    out_of_order: Annotated[int, Metric("records_out_of_order_total", "Records that came after a higher number.")] = 0
    missing: Annotated[
        int, Metric("records_missing_total", "Holes when a volume was given up; a missing E counts as one.")
    ] = 0
    late: Annotated[int, Metric("records_late_total", "Records that came after their volume was given up.")] = 0
    skipped: Annotated[int, Metric("volumes_skipped_total", "Volume numbers that never showed up.")] = 0
    last_record: float = 0.0
    last_volume: float = 0.0


@dataclass(slots=True)
class VolumeTotals(Status):
    complete: int = 0
    partial: int = 0
    repaired: int = 0


@dataclass(slots=True)
class Stats(Status):
    """As a status, it gives the counters that have neither a source nor a site."""

    max_sites: int = 500
    sources: dict[str, SourceStats] = field(default_factory=dict)
    sites: dict[str, SiteStats] = field(default_factory=dict)
    rejected: Annotated[Counter[str], Metric("products_rejected_total", "Products refused.", by="reason")] = field(
        default_factory=lambda: starting_at_zero(_REJECTIONS)
    )
    filtered: Annotated[
        Counter[str], Metric("products_filtered_total", "Products not meant for assembly.", by="reason")
    ] = field(default_factory=lambda: starting_at_zero(_FILTERS))
    undecodable: Annotated[
        int, Metric("records_undecodable_total", "Stored records whose messages could not be read.")
    ] = 0
    past_end: Annotated[
        int, Metric("records_past_end_total", "Stored records left out because their number lay past the volume's E.")
    ] = 0
    windows_closed_early: int = 0
    queue_duplicates: int = 0

    @property
    def repaired(self) -> Annotated[int, Metric("records_repaired_total", "Holes filled from the chunks bucket.")]:
        return sum(source.first for source in list(self.sources.values()) if not _is_feed(source))

    @property
    def is_fed(self) -> bool:
        """One feed that is up is enough, since feeds are merged."""
        sources = list(filter(_is_feed, list(self.sources.values())))
        feeds = [source for source in sources if source.kind != "push"] or sources
        return any(source.connected for source in feeds)

    def volume_totals(self) -> VolumeTotals:
        return VolumeTotals(*(sum(site.volumes[kind] for site in self.sites.values()) for kind in VOLUME_KINDS))

    def source(self, name: str, kind: str) -> SourceStats:
        return self.sources.setdefault(name, SourceStats(name, kind))

    def site(self, name: str) -> SiteStats:
        """Sites past the cap share one set of counters."""
        found = self.sites.get(name)
        if found is None:
            label = name if len(self.sites) < self.max_sites else OTHER_SITES
            found = self.sites.setdefault(label, SiteStats(label))
        return found
