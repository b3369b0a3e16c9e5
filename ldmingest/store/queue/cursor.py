"""A reader's place in the queue."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from .frames import QueueEntry

BATCH = 256
T = TypeVar("T")


class QueueListing(NamedTuple):
    """Some entries that are still to be fetched, and the ordinal after the last."""

    fetch: Callable[[], list[QueueEntry]]
    end: int


class Readable(Protocol):
    """What a cursor asks of its queue."""

    end_ordinal: int

    def ordinal(self, position: int) -> int: ...
    def seq(self, ordinal: int) -> int: ...
    def recent(self, ordinal: int, limit: int) -> list[QueueEntry] | None: ...
    def listing(self, ordinal: int, limit: int) -> QueueListing: ...
    async def in_thread(self, work: Callable[[], T]) -> T: ...


class Cursor:
    """It pins nothing and needs no closing. Use it where products are appended: on the event loop."""

    __slots__ = ("__weakref__", "_ordinal", "_queue", "missed")

    def __init__(self, queue: Readable, position: int) -> None:
        self._queue = queue
        self._ordinal = queue.ordinal(position)
        #: How many products were gone before it reached them.
        self.missed = 0

    @property
    def position(self) -> int:
        """The lowest sequence number that it has not passed."""
        return self._queue.seq(self._ordinal)

    @position.setter
    def position(self, position: int) -> None:
        self._ordinal = self._queue.ordinal(position)

    @property
    def behind(self) -> int:
        """How many products came after its position, whether or not the queue still has them."""
        return self._queue.end_ordinal - self._ordinal

    def take(self, limit: int = BATCH) -> list[QueueEntry] | None:
        """The next entries if they are in memory, or None. At the end of the queue the list is empty."""
        entries = self._queue.recent(self._ordinal, limit)
        if entries:
            self._ordinal += len(entries)
        return entries

    async def read(self, limit: int = BATCH) -> list[QueueEntry]:
        """The next entries, from memory or from disk. The list is empty only at the end of the queue."""
        while (entries := self.take(limit)) is None:
            asked_from = self._ordinal
            listing = self._queue.listing(self._ordinal, limit)
            entries = await self._queue.in_thread(listing.fetch)
            if self._ordinal == asked_from and self._pass(listing, entries):
                break
        return entries

    def read_now(self, limit: int = BATCH) -> list[QueueEntry]:
        """Like `read`, but it blocks."""
        while (entries := self.take(limit)) is None:
            listing = self._queue.listing(self._ordinal, limit)
            if self._pass(listing, entries := listing.fetch()):
                break
        return entries

    def _pass(self, listing: QueueListing, entries: list[QueueEntry]) -> bool:
        self.missed += listing.end - self._ordinal - len(entries)
        self._ordinal = listing.end
        return bool(entries)
