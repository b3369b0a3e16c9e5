"""Running totals for each hour of creation, feed and origin."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from ..ldm.product import Info

_MAX_BINS = 4000
_MAX_ORIGIN = 63


class BinKey(NamedTuple):
    hour: int
    feedtype: int
    origin: str


@dataclass(slots=True)
class Bin:
    products: int = 0
    size: int = 0
    #: Of the last product.
    created: int = 0
    inserted: float = 0.0
    latency: float = 0.0
    latency_sum: float = 0.0
    greatest_latency: float = 0.0
    #: When the product with the greatest latency was created.
    slowest_created: int = 0
    #: What `products` was in the last report that went out.
    reported: int = 0


class Bins:
    def __init__(self) -> None:
        # From the one that changed longest ago.
        self._bins: dict[BinKey, Bin] = {}

    def add(self, info: Info, inserted: float) -> None:
        key = BinKey(info.seconds // 3600, info.feedtype, info.origin[:_MAX_ORIGIN])
        found = self._bins[key] = self._bins.pop(key) if key in self._bins else Bin()
        if len(self._bins) > _MAX_BINS:
            del self._bins[next(iter(self._bins))]
        latency = round(inserted - info.created, 6)
        found.products += 1
        found.size += info.size
        found.created, found.inserted, found.latency = info.seconds, inserted, latency
        found.latency_sum += latency
        if latency > found.greatest_latency:
            found.greatest_latency, found.slowest_created = latency, info.seconds

    def changed(self) -> dict[BinKey, Bin]:
        """Copies of those that have not been reported as they are now, in LDM's order."""
        keys = [key for key, found in self._bins.items() if found.products != found.reported]
        keys.sort(key=lambda key: (-key.hour, key.feedtype, key.origin.lower()))
        return {key: replace(self._bins[key]) for key in keys}

    def note_reported(self, copies: dict[BinKey, Bin]) -> None:
        for key, copy in copies.items():
            if found := self._bins.get(key):
                found.reported = copy.products
