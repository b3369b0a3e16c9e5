"""The queue as its users see it."""

import asyncio
import contextlib
import itertools
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from ...errors import StateLost
from ...ldm.product import Info, Product
from ...runtime.buffer import LONG, Buffer, Data
from ...runtime.retry import Backoff, retry
from ...runtime.threads import in_thread
from . import frames, reading, recovery
from .cursor import Cursor, QueueListing
from .disk import QueueDisk
from .durability import Durability
from .frames import HEADER_SIZE, PADDING, Numbering, QueueEntry, make_seq, ordinal_of
from .incoming import INCOMING, IncomingFrame
from .ring import Protected, QueueLimits, Ring
from .segment import Segment
from .signatures import digest_of, digest_of_product, make_rows
from .usage import Usage

_RECENT = 4096
#: Products within this many bytes of the end are taken to be in the page cache.
_RECENT_BYTES = 64 << 20
_READERS = 4
# The room is reserved a step at a time, so that a start is quick on any file system and a short run takes little.
_FIRST_RESERVE = 64 << 20
_RESERVE_STEP = 32 << 20
_DROPS_PER_STEP = 16

T = TypeVar("T")


class ProductQueue:
    """Use it from one thread, except where a method says otherwise."""

    @classmethod
    def open(
        cls,
        folder: str,
        limits: QueueLimits = QueueLimits(),  # noqa: B008 - immutable
        disk: QueueDisk | None = None,
        steady: Callable[[], float] = time.time,
        wall: Callable[[], float] = lambda: time.time(),  # noqa: PLW0108 - a test may replace time.time later
    ) -> "ProductQueue":
        """Make the queue, or go on with it. This blocks. Ages count by `steady`."""
        disk = disk or QueueDisk()
        found = recovery.recover(folder, disk)
        queue = cls(folder, found, disk, steady, wall)
        queue.resize(limits)
        if queue._may_resume:
            queue._ring.resume()
        with contextlib.suppress(OSError):
            queue._ring.reserve(_FIRST_RESERVE)
        queue._ring.name_first_segment()
        return queue

    @classmethod
    def look(cls, folder: str) -> "ProductQueue | None":
        """The queue as it is now, only to be read, while a daemon may be writing it. None if there is none."""
        disk = QueueDisk()
        found = recovery.look(folder, disk, with_signatures=False)
        return found and cls(folder, found._replace(run=found.run + 1), disk, time.time, time.time)

    def __init__(
        self,
        folder: str,
        found: recovery.RecoveredQueue,
        disk: QueueDisk,
        steady: Callable[[], float],
        wall: Callable[[], float],
    ) -> None:
        self.folder = folder
        #: Sequence numbers mean nothing to a queue with another identity.
        self.identity = found.identity
        self.limits = QueueLimits()
        #: Called after each product that is appended.
        self.listeners: set[Callable[[], None]] = set()
        #: Called when a product has to wait for a position that is protected.
        self.pressure_listeners: set[Callable[[], None]] = set()
        self._disk = disk
        self._steady = steady
        self._wall = wall
        self._seed = recovery.seed_of(found.identity)
        self._signatures = found.signatures
        log = found.log
        now = steady()
        log.date_no_later_than(now)
        for segment in found.segments:
            segment.oldest = min(segment.oldest, now)
            segment.newest = min(segment.newest, now)
        self.end_ordinal = max([log.end, *(segment.end for segment in found.segments[-1:])])
        self._run_base = make_seq(found.run, 0)
        self._numbering = Numbering([*(s for segment in found.segments for s in segment.run_starts), self.end])
        self._ring = Ring(folder, disk, found.segments, found.next_number)
        self._ring.protected = lambda: min(self._protected.values(), default=None)
        self._ring.awaited = lambda: None if self.limits.max_size else min(self._needed.values(), default=None)
        self._durability = Durability(folder, disk, self._seed, self._ring, log, self.end_ordinal)
        # Not once its signatures are logged, since those of later products would then be passed over.
        self._may_resume = bool(found.segments) and found.segments[-1].end > log.end
        self._protected: dict[str, int] = {}
        self._needed: dict[str, int] = {}
        self._opened_at = self.end_ordinal
        self._opened_wall = wall()
        self._incoming_numbers = itertools.count()
        self._recent: list[QueueEntry] = []
        self._readers = asyncio.Semaphore(_READERS)
        self._syncing = asyncio.Lock()

    # Positions. A position is a sequence number; it stands before the first product that has it or a higher one.

    @property
    def start(self) -> int:
        return self.seq(self._start_ordinal)

    @property
    def end(self) -> int:
        return self._run_base + self.end_ordinal

    @property
    def durable(self) -> int:
        """Every product before this position survives a power cut."""
        return self.seq(self._durability.end)

    @property
    def _start_ordinal(self) -> int:
        segments = self._ring.segments
        return segments[0].first if segments else self.end_ordinal

    def seq(self, ordinal: int) -> int:
        return self._numbering.seq(ordinal)

    def ordinal(self, position: int) -> int:
        return min(self._numbering.ordinal(position), self.end_ordinal) if position else self._start_ordinal

    def count(self, start: int, end: int | None = None) -> int:
        """How many products came between two positions, whether or not the queue still has them."""
        return max(0, (self.end_ordinal if end is None else self.ordinal(end)) - self.ordinal(start))

    def has_had(self, info: Info) -> bool:
        """Whether it has had this very product, with that signature, identifier and creation time."""
        if self._signatures.find(digest_of_product(info)) is not None:
            return True
        # Release 1.1.0 logged no creation times. What was created since then cannot be among its products.
        is_old = info.created < self._opened_wall
        return is_old and self._signatures.find(digest_of(info.signature, info.identifier)) is not None

    def is_duplicate(self, info: Info, dedup_key: bytes = b"") -> bool:
        """By its `dedup_key` of 16 bytes, if it has one.

        Any other is a duplicate while the queue holds its signature, as in LDM, and after that only if it is a replay.
        """
        if dedup_key:
            return self._signatures.find(digest_of(dedup_key)) is not None
        ordinal = self._signatures.find_signature(info.signature)
        return ordinal is not None and (ordinal >= self._start_ordinal or self.has_had(info))

    def has_signature(self, signature: bytes) -> bool:
        return self._signatures.find_signature(signature) is not None

    def after_signature(self, signature: bytes) -> int | None:
        """The position after the newest product that has it. That lies before `start` if its data is gone."""
        ordinal = self._signatures.find_signature(signature)
        return None if ordinal is None else self.seq(ordinal + 1)

    def _search_since(self, wall: float) -> Callable[[], int]:
        segment = next((segment for segment in self._ring.segments if segment.latest_wall >= wall), None)
        if segment is None:
            return partial(int, self.end)
        first = segment.first
        end = segment.end

        def search() -> int:
            # In order unless the clock went back within the segment, and then it may start a little late or early.
            low = first
            high = end - 1
            while low < high:
                middle = (low + high) // 2
                entries = segment.entries(self._disk, self._seed, middle, middle + 1)
                low, high = (middle + 1, high) if entries and entries[0].inserted < wall else (low, middle)
            return self.seq(low)

        return search

    async def inserted_since(self, wall: float) -> int:
        """The position of the first product that was inserted at or after that time."""
        return await self.in_thread(self._search_since(wall))

    def inserted_since_now(self, wall: float) -> int:
        """Like `inserted_since`, but it blocks."""
        return self._search_since(wall)()

    # Writing.

    def begin(self, info: Info) -> IncomingFrame:
        """For a long product. Write all its data there, and then `append` it."""
        path = f"{self.folder}/{next(self._incoming_numbers):012d}{INCOMING}"
        make_room = partial(self._ring.make_room, is_for_head=False)
        return IncomingFrame(path, frames.fit_for_wire(info), self._disk, make_room, self.is_duplicate)

    def append(
        self, product: Product | IncomingFrame, dedup_key: bytes = b"", *, once: bool = False
    ) -> QueueEntry | None:
        """None for a duplicate. After an OSError or `Protected` nothing has changed; offer it again."""
        info = product.info
        if not frames.fits_wire(info):
            info = frames.fit_for_wire(info)
        if product.is_spare() if isinstance(product, IncomingFrame) else self.is_duplicate(info, dedup_key):
            return None
        packed_info = frames.pack_info(info)
        padding = PADDING[info.size & 3]
        ordinal = self.end_ordinal
        wire_size = len(packed_info) + info.size + len(padding)
        frame_size = HEADER_SIZE + wire_size
        seq = self._run_base + ordinal
        times = (self._wall(), self._steady())
        needed = frame_size + HEADER_SIZE + len(packed_info) + 4  # with its share of the index
        try:
            if isinstance(product, IncomingFrame):
                offset = 0
                checksum = product.checksum
                head = frames.pack_head(info.size, checksum, packed_info, seq, times, 0, once, dedup_key, self._seed)
                product.complete(head)
                segment = self._ring.advance(needed, product.path)
            else:
                segment = self._head_with_room(needed)
                offset = segment.size
                checksum = frames.checksum_of(product.data)
                head = frames.pack_head(
                    info.size, checksum, packed_info, seq, times, offset, once, dedup_key, self._seed
                )
                self._write(segment, (head, product.data, padding), frame_size)
        except FileNotFoundError as error:
            raise StateLost(f"{error.filename} or its folder has vanished") from None
        except Protected:
            for listener in list(self.pressure_listeners):
                listener()
            raise
        rows = make_rows(digest_of_product(info), dedup_key and digest_of(dedup_key), ordinal)
        segment.add(seq, head, frame_size, *times, rows)
        if not offset:
            self._ring.segments.append(segment)
            self._durability.note(segment)
        self._signatures.add(rows)
        entry = QueueEntry(seq, info, times[0], segment.path, offset + HEADER_SIZE, wire_size, once)
        self._recent.append(entry)
        if len(self._recent) >= 2 * _RECENT:
            del self._recent[:_RECENT]
        self.end_ordinal = ordinal + 1
        for listener in list(self.listeners):
            listener()
        return entry

    def _head_with_room(self, needed: int) -> Segment:
        segment = self._ring.head
        if segment is not None and segment.has_room_for(needed):
            return segment
        self._give_way()
        return self._ring.advance(needed)

    def _write(self, segment: Segment, pieces: Sequence[Buffer], size: int) -> None:
        while True:
            try:
                return self._disk.write(segment.path, segment.size, pieces, size)
            except OSError as error:  # on a file system that cannot reserve room
                if not self._ring.make_room(error, size):
                    raise

    def protect(self, name: str, position: int | None) -> None:
        """Have `append` refuse a product rather than drop one at or after `position`. None takes that back."""
        if position is None:
            self._protected.pop(name, None)
        else:
            self._protected[name] = self.ordinal(position)

    def protect_signatures(self) -> None:
        """Have `append` refuse a product rather than drop signatures that are not logged yet, as any `protect` does."""
        self._protected["signatures"] = sys.maxsize

    def still_needs(self, name: str, position: int | None) -> None:
        """Say where a reader's oldest work is. It may be overrun, but a default size stretches for it first."""
        if position is None:
            self._needed.pop(name, None)
        else:
            self._needed[name] = self.ordinal(position)

    @property
    def needs_sync(self) -> bool:
        return self._durability.has_work(self.end_ordinal, self._steady())

    def prepare_sync(self) -> Callable[[], None]:
        """What it returns makes all that is in the queue now durable. That blocks, and may run in any thread."""
        self._signatures.forget_before(self._durability.forgotten)
        return self._durability.prepare(self._start_ordinal, self.end_ordinal, self._steady(), self.limits.remember)

    def sync_now(self) -> None:
        self.prepare_sync()()

    async def sync(self) -> None:
        """Callers that wait at the same time share a sync. It waits out disk trouble, which checkpoints report."""
        wanted = self.end_ordinal
        if self._durability.end >= wanted and not self._durability.has_unlogged:
            return
        async with self._syncing:
            if self._durability.end < wanted or self._durability.has_unlogged:
                await retry(lambda: in_thread("queue", self.prepare_sync()), OSError, Backoff())

    # Room.

    def resize(self, limits: QueueLimits) -> None:
        """`maintain` then drops what no longer fits."""
        self.limits = limits
        self._ring.resize(limits.max_size)

    def maintain(self, *, is_disk_full: bool = False) -> None:
        """Take a short step towards the limits. Call it every few seconds."""
        ring = self._ring
        is_tight = self._give_way(is_disk_full=is_disk_full)
        if not is_tight:
            ring.regrow(self.limits.max_size)
        ring.shrink(_DROPS_PER_STEP)
        if self.limits.max_age is not None:
            ring.expire(self._steady(), self.limits.max_age, _DROPS_PER_STEP)
        if not is_tight:
            ring.reserve(_RESERVE_STEP)

    def _give_way(self, *, is_disk_full: bool = False) -> bool:
        """Nobody asked for a default size, so it must not be what keeps volumes and files off the disk."""
        keep_from = min([self.end_ordinal, *self._protected.values(), *self._needed.values()])
        try:
            return self.limits.max_size is None and self._ring.give_way(keep_from, is_disk_full=is_disk_full)
        except Protected:
            return True

    @property
    def inserted(self) -> int:
        """How many products have been appended since it was opened."""
        return self.end_ordinal - self._opened_at

    @property
    def max_size(self) -> int:
        return self._ring.max_size

    def usage(self) -> Usage:
        ring = self._ring
        now = self._steady()
        return Usage(
            products=sum(segment.count for segment in ring.segments),
            used=ring.used,
            reserved=ring.room,
            max_size=ring.max_size,
            max_age=self.limits.max_age,
            seconds_held=max(0.0, now - ring.segments[0].oldest) if ring.segments else 0.0,
            newest_age=max(0.0, now - ring.segments[-1].newest) if ring.segments else None,
            is_cramped=ring.is_cramped or ring.max_size < (self.limits.max_size or 0),
            trouble=self._durability.trouble,
        )

    def close(self) -> None:
        """Give back the room that is not used. It does not sync."""
        with contextlib.suppress(OSError):
            self._ring.release_spares()
            self._ring.close_head()

    # Reading.

    def cursor(self, position: int | None = None) -> Cursor:
        """None is the end of the queue, and 0 its start."""
        return Cursor(self, self.end if position is None else position)

    def recent(self, ordinal: int, limit: int) -> list[QueueEntry] | None:
        at = len(self._recent) - (self.end_ordinal - ordinal)
        return self._recent[at : at + limit] if at >= 0 and ordinal >= self._start_ordinal else None

    def listing(self, ordinal: int, limit: int) -> QueueListing:
        """From that ordinal on, or from the next product that the queue still has."""
        segment = self._ring.find(ordinal)
        if segment is None:
            return QueueListing(list, self.end_ordinal)
        first = max(ordinal, segment.first)
        end = min(first + limit, segment.end)
        return QueueListing(partial(segment.entries, self._disk, self._seed, first, end), end)

    def read(self, entries: Sequence[QueueEntry]) -> list[Data | None]:
        """Each product's data, or None if it is gone or damaged. It blocks, and any thread may call it."""
        return reading.read_data(self._disk, entries)

    def is_recent(self, entry: QueueEntry) -> bool:
        """Whether it can be read without waiting for the disk."""
        ordinal = ordinal_of(entry.seq)
        size = 0
        if self.end_ordinal - ordinal > len(self._recent):
            return False
        for segment in reversed(self._ring.segments):
            size += segment.size
            if segment.first <= ordinal or size > _RECENT_BYTES:
                break
        return size <= _RECENT_BYTES

    async def load(self, entries: Sequence[QueueEntry]) -> list[Data | None]:
        """Like `read`, but it never keeps the event loop waiting for the disk."""
        if not entries or (self.is_recent(entries[0]) and all(entry.info.size <= LONG for entry in entries)):
            return self.read(entries)
        return await self.in_thread(partial(self.read, entries))

    async def in_thread(self, work: Callable[[], T]) -> T:
        async with self._readers:
            return await in_thread("queue", work)
