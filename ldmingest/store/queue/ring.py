"""The room of the queue: which segments there are, which are kept spare, and which must go."""

import contextlib
import errno
from bisect import bisect_right
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from .disk import QueueDisk
from .segment import Segment

LARGEST_DEFAULT = 4 << 30
SMALLEST_SIZE = 64 << 10
_SEGMENTS = 32
_SMALLEST_SEGMENT = 16 << 10
_LARGEST_SEGMENT = 16 << 20
#: A product outstays `max_age` by at most this share of it, since a segment goes as a whole.
_AGE_SLACK = 0.1
#: A setting that would take more of the disk than this would leave the ledger and the volumes no room.
_LARGEST_SHARE = 0.95
_WORTH_GROWING = 1.25
_MOST_GIVEN_AT_ONCE = 8


class QueueLimits(NamedTuple):
    #: None is the smaller of 4 GiB and a tenth of the free room.
    max_size: int | None = None
    max_age: float | None = None
    #: For how many seconds a product is known as a duplicate, even once its data is gone.
    remember: float = 7200.0


class Protected(Exception):
    """There is no room until a reader that has called `protect` moves on, or until the next sync. Try again then."""


class Ring:
    def __init__(self, folder: str, disk: QueueDisk, segments: list[Segment], next_number: int) -> None:
        self._folder = folder
        self._disk = disk
        #: From the oldest to the newest.
        self.segments = segments
        #: The segment that takes new products. It is the last of `segments`.
        self.head: Segment | None = None
        self.max_size = SMALLEST_SIZE
        #: The lowest ordinal that must not be dropped.
        self.protected: Callable[[], int | None] = lambda: None
        #: The lowest ordinal that a reader still has work for, if the size is the default and so may stretch for it.
        self.awaited: Callable[[], int | None] = lambda: None
        #: The file system has refused room that `max_size` allows.
        self.is_cramped = False
        self.has_new_names = False
        self._spares: deque[Segment] = deque()
        self._next_number = next_number

    @property
    def used(self) -> int:
        return sum(segment.used for segment in self.segments)

    @property
    def room(self) -> int:
        """What it takes on disk, used or reserved."""
        return sum(segment.room for segment in (*self.segments, *self._spares))

    @property
    def _segment_size(self) -> int:
        return max(_SMALLEST_SEGMENT, min(self.max_size // _SEGMENTS, _LARGEST_SEGMENT)) & ~4095

    def find(self, ordinal: int) -> Segment | None:
        """The first segment that has this product or a later one. Any thread may call this."""
        segments = self.segments.copy()
        place = bisect_right(segments, ordinal, key=lambda segment: segment.end)
        return segments[place] if place < len(segments) else None

    def _size_for(self, setting: int | None) -> int:
        available = self._disk.free_room(self._folder) + self.room
        if setting is None:
            return max(SMALLEST_SIZE, min(available // 10, LARGEST_DEFAULT))
        if setting <= available * _LARGEST_SHARE:
            return max(SMALLEST_SIZE, setting)
        # That the disk has filled since the last start is no reason to drop what the queue holds.
        held = sum(segment.room for segment in self.segments)
        return max(SMALLEST_SIZE, min(max(available // 2, held), setting))

    def resize(self, setting: int | None) -> None:
        """Follow it with `shrink`."""
        self._set_size(self._size_for(setting))

    def regrow(self, setting: int | None) -> None:
        """Take up room that has become free since the size was chosen."""
        if self.max_size < (setting or LARGEST_DEFAULT):
            size = self._size_for(setting)
            if size == setting or size > self.max_size * _WORTH_GROWING:
                self._set_size(size)

    def give_way(self, keep_from: int, *, is_disk_full: bool = False) -> bool:
        """Shrink to what is still free on the disk, as far as no reader needs the products. Whether it had to."""
        if not is_disk_full and self._disk.free_room(self._folder) >= self.room:
            return False
        for _ in range(_MOST_GIVEN_AT_ONCE):
            if not self._spares and (len(self.segments) <= 1 or self.segments[0].end > keep_from):
                return True
            self._drop_one()
            self.max_size = max(SMALLEST_SIZE, min(self.max_size, self.room + self._segment_size))
            if not is_disk_full and self._disk.free_room(self._folder) >= self.room:
                break
        return True

    def _set_size(self, max_size: int) -> None:
        old_size = self._segment_size
        self.max_size = max_size
        if self._segment_size != old_size:
            self.release_spares()
            self.close_head()

    def shrink(self, most: int) -> None:
        """Drop up to `most` segments, if it is over its size. A product that alone is larger stays until the next."""
        with contextlib.suppress(Protected):
            for _ in range(most):
                if not self._must_drop(0) or (len(self.segments) <= 1 and not self._spares):
                    return
                self._drop_one()

    def _must_drop(self, more: int) -> bool:
        wanted = self.room + more
        if wanted <= self.max_size:
            return False
        if self._spares or not self.segments or wanted > LARGEST_DEFAULT:
            return True
        end = self.segments[0].end
        awaited = self.awaited()
        protected = self.protected()
        if awaited is None or awaited >= end or (protected is not None and protected < end):
            return True
        # A tenth of a nearly full disk is less than a slow decoder's backlog may need, so it may have up to half.
        return more > 0 and self._disk.free_room(self._folder) - more < wanted

    def resume(self) -> None:
        """Go on writing in the last segment, so that many short runs do not leave many small files."""
        last = self.segments[-1] if self.segments else None
        if last and last.index and self.room - last.room + self._segment_size <= self.max_size:
            with contextlib.suppress(OSError):
                self._disk.reserve(last.path, self._segment_size)
                self.head = last
                last.capacity = max(self._segment_size, last.used)

    def advance(self, needed: int, written: str | None = None) -> Segment:
        """Start a new head with room for `needed` bytes. The file `written` has them already, and becomes the head."""
        self.close_head()
        capacity = needed if written else max(needed, self._segment_size)
        head = self._spares.popleft() if self._spares else None
        try:
            enough = self.room - capacity  # if it is far over its size, `shrink` does the rest in small steps
            while self._must_drop(capacity) and self.room >= enough and self._drop_one():
                pass
            head = head or self._new_segment()
            if written:
                self._disk.rename(written, head.path)
                self.has_new_names = True
                head.capacity = capacity
            else:
                self._reserve_for_head(head, capacity, needed)
        except BaseException:
            if head:
                self._spares.appendleft(head)
            raise
        self.head = head
        return head

    def _reserve_for_head(self, head: Segment, capacity: int, needed: int) -> None:
        while head.capacity < capacity:
            try:
                self._disk.reserve(head.path, capacity)
                head.capacity = capacity
            except OSError as error:
                if not self.make_room(error, capacity):
                    if capacity == needed:
                        raise
                    capacity = needed

    def make_room(self, error: OSError, needed: int, *, is_for_head: bool = True) -> bool:
        """After a failure, take the room from our own oldest products if room is what was lacking."""
        is_full = error.errno == errno.ENOSPC and self._disk.free_room(self._folder) < 2 * needed
        if not is_full and error.errno != errno.EDQUOT:
            return False
        self.is_cramped = True
        is_only_head_left = not self._spares and self.segments[:1] == [self.head]
        return not (is_for_head and is_only_head_left) and self._drop_one()

    def _new_segment(self) -> Segment:
        self._next_number += 1
        self.has_new_names = True
        return Segment(self._folder, self._next_number - 1)

    def close_head(self) -> None:
        head = self.head
        self.head = None
        if head:
            self._disk.close()
            head.capacity = 0
            with contextlib.suppress(OSError):  # it only gives back room, which the index is about to need
                if head.count:
                    self._disk.truncate(head.path, head.size)
                else:
                    self._disk.remove(head.path)

    def reserve(self, most: int) -> None:
        """Set aside up to `most` more bytes of the room that `max_size` allows."""
        size = self._segment_size
        room = self.room
        for _ in range(min(most, self.max_size - room) // size):
            # The last of a file system's room is worth more to whatever else writes there.
            self.is_cramped = self._disk.free_room(self._folder) < 2 * size
            if self.is_cramped:
                return
            spare = self._new_segment()
            try:
                self._disk.reserve(spare.path, size)
            except OSError:
                self.is_cramped = True
                self._disk.remove(spare.path)
                return
            spare.capacity = size
            self._spares.append(spare)
        if self.room + size > self.max_size:
            self.is_cramped = False

    def name_first_segment(self) -> None:
        """Durably. Should a power cut lose its data, the empty file shows that later segments follow a tear."""
        if not self.segments and not self._spares:
            spare = self._new_segment()
            self._disk.reserve(spare.path, 0)
            self._spares.append(spare)
        self._disk.sync_directory(self._folder)

    def release_spares(self) -> None:
        while self._spares:
            self._drop_one()

    def expire(self, now: float, max_age: float, most: int) -> None:
        if self.head and self.head.count and now - self.head.oldest > max_age * _AGE_SLACK:
            self.close_head()
        with contextlib.suppress(Protected):
            for _ in range(most):
                if not self.segments or self.segments[0] is self.head or now - self.segments[0].newest <= max_age:
                    return
                self._drop_oldest()

    def _drop_one(self) -> bool:
        if self._spares:
            self._disk.remove(self._spares[-1].path)
            self._spares.pop()
        elif self.segments:
            self._drop_oldest()
        else:
            return False
        return True

    def _drop_oldest(self) -> None:
        oldest = self.segments[0]
        protected = self.protected()
        if protected is not None and protected < oldest.end:
            raise Protected
        if oldest is self.head:
            self.close_head()
        if protected is not None and not oldest.is_logged:
            raise Protected  # until the next sync, a crash would forget its signatures
        oldest.is_dropped = self.has_new_names = True
        try:
            self._disk.remove(oldest.path)  # never overwritten, since a socket may still be sending its pages
        except OSError:
            oldest.is_dropped = False
            raise
        del self.segments[0]
        with contextlib.suppress(OSError):  # the next start removes it
            self._disk.remove(oldest.index_path)
