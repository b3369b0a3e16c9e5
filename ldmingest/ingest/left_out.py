"""The latest products that came and were left out of the queue, so that `why` can tell of them."""

import time
from collections import deque
from typing import Any, NamedTuple

from ..ldm.posix import IdentifierSearch
from ..ldm.product import Info

_KEPT = 5000
#: Two upstreams of one feed bring these all the time, so they must not push out the rarer kinds.
COPY = "a duplicate"
DECLINED = "offered, and not taken"
SAME_SIGNATURE = "a duplicate by its signature, which another product in the queue has"


class LeftOutProduct(NamedTuple):
    time: float
    source: str
    reason: str
    identifier: str
    feed: int
    signature: bytes


class LeftOut:
    def __init__(self) -> None:
        self._began = time.time()
        self._usual: deque[LeftOutProduct] = deque(maxlen=_KEPT)
        self._rare: deque[LeftOutProduct] = deque(maxlen=_KEPT)

    def add(self, info: Info, source: str, reason: str) -> None:
        kept = self._usual if reason in (COPY, DECLINED) else self._rare
        kept.append(LeftOutProduct(time.time(), source, reason, info.identifier, info.feedtype, info.signature))

    def find(self, search: IdentifierSearch) -> dict[str, Any]:
        """As JSON, with the time from which none is missing."""
        both = (self._usual, self._rare)
        found = sorted(each for kept in both for each in kept if search.finds(each.feed, each.identifier))
        return {
            "since": max([self._began, *(kept[0].time for kept in both if len(kept) == _KEPT)]),
            "products": [each._asdict() | {"signature": each.signature.hex()} for each in found],
        }
