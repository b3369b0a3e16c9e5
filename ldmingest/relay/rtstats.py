"""Statistics of what arrives, in the form that Unidata's collector reads from LDM's `rtstats`."""

import hashlib
import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from ..ldm.feedtypes import name_feed, parse_feedtype
from ..ldm.product import Info, Product
from ..version import __version__

_MAX_BINS = 4000
_MAX_ORIGIN = 63
EXP = parse_feedtype("EXP")
#: Collectors pick reports by an identifier like that of the LDM release whose form they have.
_IDENTIFIER = "rtstats-6.15.0"
_SOFTWARE = f"ldmingest-{__version__}"
_SEQUENCE_WRAP = 1000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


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


def _word(text: str) -> str:
    """The collector splits the line at blanks, and an origin is whatever the sender made it."""
    return re.sub("[^!-~]", "_", text) or "unknown"


def _stamp(seconds: float) -> str:
    return f"{_EPOCH + timedelta(seconds=int(seconds)):%Y%m%d%H%M%S}"


def report(key: BinKey, totals: Bin, hostname: str, sequence: int, now: float) -> Product:
    host, feed, origin = _word(hostname)[:64], name_feed(key.feedtype)[:10], _word(key.origin)
    line = (
        f"{_stamp(totals.created)} {_stamp(totals.inserted)} {host:>32} {feed:>7} {origin:>32} "
        f"{totals.products:12} {totals.size:12} {totals.latency:.8g} {totals.latency_sum / totals.products:10.2f} "
        f"{totals.greatest_latency:4.0f}@{_stamp(totals.slowest_created)[-4:]} {_SOFTWARE:>20.20}\n"
    ).encode()
    signature = hashlib.md5(line, usedforsecurity=False).digest()
    identifier = f"{_IDENTIFIER}/{host}/{feed}/{origin}"
    created = (int(now), int(now % 1 * 1e6))
    return Product(Info(*created, signature, host, EXP, sequence % _SEQUENCE_WRAP, identifier, len(line)), line)
