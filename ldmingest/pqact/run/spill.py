"""A first-in, first-out queue that keeps its head in memory and the rest on disk."""

import contextlib
import os
import struct
import zlib
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from ...store.disk import write_all

_ITEM = struct.Struct("<II")  # size and checksum: part of the stored format
_BOOKMARK = "next"  # the file that says which item comes next, unless the first does
_PLACE = struct.Struct("<qQQ")
_SEGMENT_BYTES = 8 << 20


class SpillQueue:
    """On disk it is numbered segment files in a folder that exists only while it is needed."""

    def __init__(self, folder: Path, memory_limit: int) -> None:
        self.size = 0
        #: Why the newest items are in memory although they should be on disk.
        self.trouble: OSError | None = None
        self._folder = folder
        self._memory_limit = memory_limit
        self._head: deque[bytes] = deque()
        self._head_bytes = 0
        #: Of each item on disk: segment, offset, size.
        self._stored: deque[tuple[int, int, int]] = deque()
        self._unstored: deque[bytes] = deque()
        names = os.listdir(folder) if folder.is_dir() else []
        for segment in sorted(int(name) for name in names if name.lstrip("-").isdigit()):
            self._load(segment)
        self._segment = self._stored[-1][0] + 1 if self._stored else 0
        self._segment_bytes = 0
        self._unsynced: set[int] = set()
        self._bookmark: tuple[int, int, int] | None = None
        with contextlib.suppress(FileNotFoundError, ValueError, struct.error):  # a torn one only causes repeats
            for _ in range(self._stored.index(_PLACE.unpack((folder / _BOOKMARK).read_bytes()))):
                self.size -= self._stored.popleft()[2]

    def _path(self, segment: int) -> Path:
        return self._folder / str(segment)

    def _load(self, segment: int) -> None:
        data, offset = self._path(segment).read_bytes(), 0
        while offset + _ITEM.size <= len(data):
            size, checksum = _ITEM.unpack_from(data, offset)
            item = memoryview(data)[offset + _ITEM.size :][:size]
            if not size or len(item) < size or zlib.crc32(item) != checksum:
                break  # torn by a crash
            self._stored.append((segment, offset + _ITEM.size, size))
            self.size += size
            offset += _ITEM.size + size
        if not offset:
            self._path(segment).unlink()

    def __len__(self) -> int:
        return len(self._head) + len(self._stored) + len(self._unstored)

    def stored_items(self) -> Iterator[bytes]:
        return (self._read(place) for place in self._stored)

    def put(self, item: bytes) -> None:
        self.size += len(item)
        if self._head_bytes < self._memory_limit and not self._stored and not self._unstored:
            self._head.append(item)
            self._head_bytes += len(item)
        else:
            self._unstored.append(item)
            self.store()

    def store(self) -> None:
        """Move to disk what is waiting to go there."""
        try:
            while self._unstored:
                if self._segment_bytes >= _SEGMENT_BYTES:
                    self._segment, self._segment_bytes = self._segment + 1, 0
                item = self._unstored[0]
                self._write(self._segment, self._segment_bytes, item)
                self._stored.append((self._segment, self._segment_bytes + _ITEM.size, len(item)))
                self._segment_bytes += _ITEM.size + len(self._unstored.popleft())
            self.trouble = None
        except OSError as error:
            self.trouble = error

    def _write(self, segment: int, offset: int, item: bytes) -> None:
        if not offset:
            self._folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(self._path(segment), os.O_WRONLY | os.O_CREAT | (0 if offset else os.O_TRUNC), 0o666)
        try:
            os.lseek(descriptor, offset, os.SEEK_SET)
            write_all(descriptor, _ITEM.pack(len(item), zlib.crc32(item)) + item)
        finally:
            os.close(descriptor)
        self._unsynced.add(segment)

    def _read(self, place: tuple[int, int, int]) -> bytes:
        segment, offset, size = place
        with self._path(segment).open("rb", buffering=0) as file:
            return os.pread(file.fileno(), size, offset)

    def first(self) -> bytes:
        """It stays in the queue until `pop`, so a stop or a crash in between does not lose it."""
        if self._head:
            return self._head[0]
        return self._read(self._stored[0]) if self._stored else self._unstored[0]

    def pop(self) -> None:
        if self._head:
            size = len(self._head.popleft())
            self._head_bytes -= size
        elif self._stored:
            segment, _, size = self._stored.popleft()
            if not self._stored or self._stored[0][0] != segment:
                self._discard(segment)
        else:
            size = len(self._unstored.popleft())
        self.size -= size

    def _discard(self, segment: int) -> None:
        if segment == self._segment:
            self._segment, self._segment_bytes = segment + 1, 0
        self._bookmark = None
        self._unsynced.discard(segment)
        with contextlib.suppress(OSError):
            (self._folder / _BOOKMARK).unlink(missing_ok=True)
            self._path(segment).unlink()
            self._folder.rmdir()

    def save(self) -> list[str]:
        """Put all of it on disk, with a note of how far it has been taken. Return the files to sync."""
        self.store()
        if self.trouble:
            raise self.trouble
        if self._head:
            self._store_head()
        written = [self._path(segment) for segment in self._unsynced]
        if self._stored and self._stored[0][1] > _ITEM.size and self._stored[0] != self._bookmark:
            written.append(self._folder / _BOOKMARK)
            written[-1].write_bytes(_PLACE.pack(*self._stored[0]))
            self._bookmark = self._stored[0]
        self._unsynced.clear()
        return list(map(str, written))

    def _store_head(self) -> None:
        # While there is a head nothing on disk has been taken, so it can go in front as a segment of its own.
        segment = (self._stored[0][0] if self._stored else self._segment) - 1
        places, offset = [], 0
        try:
            for item in self._head:
                self._write(segment, offset, item)
                places.append((segment, offset + _ITEM.size, len(item)))
                offset += _ITEM.size + len(item)
        except OSError:
            self._discard(segment)
            raise
        self._stored.extendleft(reversed(places))
        self._head.clear()
        self._head_bytes = 0
