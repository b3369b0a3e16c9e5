"""A first-in, first-out queue that keeps its head in memory and the rest on disk."""

import contextlib
import os
import zlib
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from struct import Struct

from ..store.disk import write_all

_ITEM = Struct("<II")  # size and checksum: part of the stored format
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

    def put_back(self, item: bytes) -> None:
        self.size += len(item)
        self._head.appendleft(item)
        self._head_bytes += len(item)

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

    def _read(self, place: tuple[int, int, int]) -> bytes:
        segment, offset, size = place
        with self._path(segment).open("rb", buffering=0) as file:
            return os.pread(file.fileno(), size, offset)

    def get(self) -> bytes:
        """Raises OSError, with the queue unchanged, if the disk does."""
        if self._head:
            item = self._head.popleft()
            self._head_bytes -= len(item)
        elif self._stored:
            item = self._read(self._stored[0])
            segment = self._stored.popleft()[0]
            if not self._stored or self._stored[0][0] != segment:
                self._discard(segment)
        else:
            item = self._unstored.popleft()
        self.size -= len(item)
        return item

    def _discard(self, segment: int) -> None:
        if segment == self._segment:
            self._segment, self._segment_bytes = segment + 1, 0
        with contextlib.suppress(OSError):
            self._path(segment).unlink()
            self._folder.rmdir()

    def save(self) -> list[str]:
        """Put all of it on disk for the next run, and return the files. The queue is then spent."""
        self.store()
        if self.trouble:
            raise self.trouble
        first = self._stored[0][0] if self._stored else self._segment
        while self._stored and self._stored[0][0] == first:  # rewritten without what has been taken
            self._head.append(self._read(self._stored.popleft()))
        offset = 0
        for item in self._head:
            self._write(first - 1, offset, item)
            offset += _ITEM.size + len(item)
        self._path(first).unlink(missing_ok=True)
        segments = {segment for segment, _, _ in self._stored} | ({first - 1} if offset else set())
        return [str(self._path(segment)) for segment in segments]
