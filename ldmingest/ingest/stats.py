"""Plain counters. The metrics, the status page and the tests all read these."""

from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, field

from ..ldm.product import Info
from ..store.events import VOLUME_KINDS

LATENCY_BOUNDS = (0.25, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 900, 3600)
OTHER_SITES = "other"


@dataclass(slots=True)
class SourceStats:
    name: str
    kind: str
    connected: bool = False
    #: In words: the mode while connected, otherwise why not.
    detail: str = "connecting"
    reconnects: int = 0
    products: int = 0
    size: int = 0
    #: Records that it delivered before any other source did.
    first: int = 0
    declined: int = 0
    latency: float | None = None
    last_product: float | None = None
    latency_sum: float = 0.0
    latency_counts: list[int] = field(default_factory=lambda: [0] * (len(LATENCY_BOUNDS) + 1))

    def count(self, info: Info, wall: float) -> None:
        self.products += 1
        self.size += info.size
        self.last_product = wall
        self.latency = latency = max(0.0, wall - info.created)
        self.latency_sum += latency
        self.latency_counts[bisect_left(LATENCY_BOUNDS, latency)] += 1


@dataclass(slots=True)
class SiteStats:
    records: dict[str, int] = field(default_factory=lambda: dict.fromkeys("SIEML", 0))
    volumes: dict[str, int] = field(default_factory=lambda: dict.fromkeys(VOLUME_KINDS, 0))
    duplicate: int = 0
    out_of_order: int = 0
    missing: int = 0
    late: int = 0
    skipped: int = 0
    last_record: float = 0.0
    last_volume: float = 0.0


@dataclass(slots=True)
class Stats:
    max_sites: int = 500
    sources: dict[str, SourceStats] = field(default_factory=dict)
    sites: dict[str, SiteStats] = field(default_factory=dict)
    rejected: Counter[str] = field(default_factory=Counter)
    filtered: Counter[str] = field(default_factory=Counter)
    #: Counters with no labels, and the bucket's requests by result.
    totals: Counter[str] = field(default_factory=Counter)
    bucket_requests: Counter[str] = field(default_factory=Counter)

    @property
    def is_fed(self) -> bool:
        """One feed that is up is enough, since feeds are merged."""
        sources = [source for source in self.sources.values() if source.kind != "repair"]
        feeds = [source for source in sources if source.kind != "push"] or sources
        return any(source.connected for source in feeds)

    def volume_totals(self) -> dict[str, int]:
        return {kind: sum(site.volumes[kind] for site in self.sites.values()) for kind in VOLUME_KINDS}

    def source(self, name: str, kind: str) -> SourceStats:
        return self.sources.setdefault(name, SourceStats(name, kind))

    def site(self, name: str) -> SiteStats:
        """Sites past the cap share one set of counters."""
        found = self.sites.get(name)
        if found is None:
            found = self.sites.setdefault(name if len(self.sites) < self.max_sites else OTHER_SITES, SiteStats())
        return found
