"""One file of the ring, and the index that lets it be listed without being read.

A segment that is being written has its index in memory, and is read through after a restart. Once it is full and
durable it is sealed: the index goes to a file, which has a summary, where each product's head is, and the heads.
"""

import math
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from struct import Struct
from struct import error as StructError

from xxhash import xxh3_64_intdigest

from ...runtime.buffer import LONG
from .disk import QueueDisk
from .frames import HEADER_SIZE, LONGEST_HEAD, Head, QueueEntry, holds_data, ordinal_of, run_of, unpack_head
from .reading import read_long

DATA = ".data"
INDEX = ".index"
UNFINISHED = ".new"
# Checksum, products, bytes of frames, bytes of heads, oldest and newest steady time, latest wall time, runs.
_SUMMARY = Struct("<QIQQdddI")
_PLACE_SIZE = 4
_SCAN_STEP = 1 << 20
_BLOCK = 4096
#: An open segment's index is in memory, and that of 16 MiB of tiny products would take 10 MB.
MAX_PRODUCTS = 8192


def _in_blocks(size: int) -> int:
    return size + -size % _BLOCK


@dataclass(slots=True)
class OpenIndex:
    heads: bytearray = field(default_factory=bytearray)
    #: Where each head starts, and where the last ends.
    places: "array[int]" = field(default_factory=lambda: array("I", [0]))
    #: For the log of signatures.
    rows: bytearray = field(default_factory=bytearray)


class Segment:
    def __init__(self, folder: str, number: int) -> None:
        self.number = number
        self.path = f"{folder}/{number:012d}{DATA}"
        self.index_path = f"{folder}/{number:012d}{INDEX}"
        #: The ordinals of its products, from `first` up to `end`.
        self.first = self.end = 0
        #: The first sequence number of each run that wrote to it.
        self.run_starts: list[int] = []
        self.size = self.heads_size = 0
        #: The room that is kept for it while it can still grow.
        self.capacity = 0
        self.oldest = math.inf
        self.newest = -math.inf
        self.latest_wall = -math.inf
        #: None once it is sealed.
        self.index: OpenIndex | None = OpenIndex()
        #: Its signatures are in the log, and so outlive it.
        self.is_logged = False
        self.is_dropped = False

    @property
    def count(self) -> int:
        return self.end - self.first

    @property
    def used(self) -> int:
        return self.size + self.heads_size + _PLACE_SIZE * self.count

    @property
    def room(self) -> int:
        """On disk, where each of its two files takes whole blocks."""
        return self.capacity or _in_blocks(self.size) + _in_blocks(self.used - self.size)

    def has_room_for(self, size: int) -> bool:
        return self.used + size <= self.capacity and self.count < MAX_PRODUCTS

    def add(self, seq: int, head: bytes, frame_size: int, wall: float, steady: float, rows: bytes) -> None:
        index = self.index
        assert index is not None
        if not self.run_starts:
            self.first = self.end = ordinal_of(seq)
            self.oldest = steady
            self.run_starts.append(seq)
        elif run_of(seq) != run_of(self.run_starts[-1]):
            self.run_starts.append(seq)
        index.heads += head
        index.rows += rows
        self.heads_size += len(head)
        index.places.append(self.heads_size)
        self.size += frame_size
        self.newest = steady
        self.latest_wall = max(wall, self.latest_wall)
        self.end += 1

    def scan(self, disk: QueueDisk, seed: int) -> Iterator[tuple[Head, bytes]]:
        """Each sound frame's head, parsed and raw, up to the first that is torn. `add` each before the next."""
        chunk = b""
        chunk_at = 0
        step = LONGEST_HEAD
        last_seq = -1
        while True:
            if self.size + LONGEST_HEAD > chunk_at + len(chunk):
                chunk = disk.read(self.path, self.size, step)
                chunk_at = self.size
                step = _SCAN_STEP
            head = unpack_head(chunk, self.size - chunk_at, self.path, seed)
            if head is None or head.entry.offset != self.size + HEADER_SIZE:
                return
            entry = head.entry
            if self.count and (entry.seq < last_seq or ordinal_of(entry.seq) != self.end):
                return  # left by an earlier run, beyond a frame that a power cut tore
            frame_size = HEADER_SIZE + entry.wire_size
            last_seq = entry.seq
            is_long = entry.info.size > LONG
            if not is_long and self.size + frame_size > chunk_at + len(chunk):
                chunk = disk.read(self.path, self.size, max(frame_size, step))
                chunk_at = self.size
            frame = memoryview(chunk)[self.size - chunk_at :][:frame_size]
            if is_long:
                is_sound = read_long(entry) is not None
            else:
                is_sound = len(frame) == frame_size and holds_data(frame, frame[head.size :][: entry.info.size])
            if not is_sound:
                return
            yield head, bytes(frame[: head.size])

    def seal(self, disk: QueueDisk, seed: int) -> None:
        """Its data must be durable. Any thread may call this."""
        index = self.index
        assert index is not None
        times = (self.oldest, self.newest, self.latest_wall)
        summary = _SUMMARY.pack(0, self.count, self.size, self.heads_size, *times, len(self.run_starts))[8:]
        summary += Struct(f"<{len(self.run_starts)}Q").pack(*self.run_starts)
        places = Struct(f"<{len(index.places)}I").pack(*index.places)
        checksum = xxh3_64_intdigest(summary, seed).to_bytes(8, "little")
        unfinished = self.index_path + UNFINISHED
        disk.compose(unfinished, [checksum + summary + places, bytes(index.heads)])
        disk.sync_files([unfinished])
        disk.rename(unfinished, self.index_path)
        self.index = None
        if self.is_dropped:  # meanwhile
            disk.remove(self.index_path)

    def load_summary(self, disk: QueueDisk, seed: int) -> bool:
        """Whether it has a sound index."""
        try:
            checksum, count, size, heads_size, *times, runs = _SUMMARY.unpack(
                start := disk.read(self.index_path, 0, _SUMMARY.size)
            )
        except (FileNotFoundError, StructError):
            return False
        if disk.size(self.index_path) != _SUMMARY.size + 8 * runs + _PLACE_SIZE * (count + 1) + heads_size:
            return False
        run_starts = disk.read(self.index_path, _SUMMARY.size, 8 * runs)
        if xxh3_64_intdigest(start[8:] + run_starts, seed) != checksum:
            return False
        self.run_starts = list(Struct(f"<{runs}Q").unpack(run_starts))
        self.first = ordinal_of(self.run_starts[0])
        self.end = self.first + count
        self.size = size
        self.heads_size = heads_size
        self.index = None
        self.oldest, self.newest, self.latest_wall = times
        return True

    def entries(self, disk: QueueDisk, seed: int, first: int, end: int) -> list[QueueEntry]:
        """Those with ordinals from `first` up to `end`, less any that are lost. Any thread may call this."""
        low = first - self.first
        high = end - self.first
        if index := self.index:
            places = list(index.places[low : high + 1])
            heads = bytes(index.heads[places[0] : places[-1]])
        else:
            places_at = _SUMMARY.size + 8 * len(self.run_starts)
            heads_at = places_at + _PLACE_SIZE * (self.count + 1)
            layout = Struct(f"<{high - low + 1}I")
            try:
                places = list(layout.unpack(disk.read(self.index_path, places_at + _PLACE_SIZE * low, layout.size)))
                size = max(0, min(places[-1] - places[0], LONGEST_HEAD * (high - low)))
                heads = disk.read(self.index_path, heads_at + places[0], size)
            except (FileNotFoundError, StructError):
                return []
        found = (unpack_head(heads, at - places[0], self.path, seed) for at in places[:-1] if at >= places[0])
        return [head.entry for head in found if head]
