"""Every file operation that assembly performs, so that a simulation can stand in for the disk."""

import contextlib
import ctypes
import errno
import os
import resource
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ..errors import Error, describe
from ..product import Buffer

_COPY_STEP = 1 << 20
_SYNC_FILE_RANGE_WRITE = 2
_sync_file_range = getattr(ctypes.CDLL(None), "sync_file_range", None)
_syncfs = getattr(ctypes.CDLL(None), "syncfs", None)
# Only a backlog writes this much between two syncs.
_BULK_BYTES = 64 << 20
_sync_data = getattr(os, "fdatasync", os.fsync)


class StateLost(Error):
    """What is in memory no longer matches the disk. The cure is to start again from the last commit."""


class Extent(NamedTuple):
    path: str
    offset: int
    size: int


def write_all(descriptor: int, data: Buffer) -> None:
    written = os.write(descriptor, data)
    while written < len(data):
        written += os.write(descriptor, memoryview(data)[written:])


class Disk:
    """`append` and `release` belong to one thread; any thread may call the rest."""

    def __init__(self, *, sync: bool = True) -> None:
        self._sync = sync
        self._descriptors: dict[str, int] = {}
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._max_descriptors = 256 if limit < 0 else max(4, min(256, limit // 4))

    def append(self, path: str, offset: int, data: Buffer) -> None:
        """Write at `offset`, so that a failed attempt is overwritten by the next. Offset 0 starts afresh."""
        descriptor = self._descriptors.pop(path, None)
        if descriptor is None:
            if len(self._descriptors) >= self._max_descriptors:
                self.release(next(iter(self._descriptors)))
            descriptor = os.open(path, os.O_WRONLY | (0 if offset else os.O_CREAT | os.O_TRUNC), 0o666)
        self._descriptors[path] = descriptor
        written = os.pwrite(descriptor, data, offset)
        while written < len(data):
            written += os.pwrite(descriptor, memoryview(data)[written:], offset + written)

    def release(self, path: str) -> None:
        if (descriptor := self._descriptors.pop(path, None)) is not None:
            with contextlib.suppress(OSError):  # a write error shows again at the sync
                os.close(descriptor)

    def close(self) -> None:
        for path in list(self._descriptors):
            self.release(path)

    def read(self, path: str, offset: int, size: int) -> bytes:
        with open(path, "rb", buffering=0) as file:
            return os.pread(file.fileno(), size, offset)

    def size(self, path: str) -> int | None:
        """None if nothing has that name."""
        try:
            return os.lstat(path).st_size
        except (FileNotFoundError, NotADirectoryError):
            return None

    def names(self, directory: str) -> list[str]:
        return os.listdir(directory)

    def compose(self, path: str, pieces: Iterable[bytes | Extent]) -> None:
        """Write a new file from pieces of others. A failure leaves nothing behind."""
        try:
            with open(path, "wb", buffering=0) as target:
                for piece in pieces:
                    if isinstance(piece, Extent):
                        _copy(piece, target.fileno())
                    else:
                        write_all(target.fileno(), piece)
        except OSError:
            with contextlib.suppress(OSError):
                os.unlink(path)
            raise

    def truncate(self, path: str, size: int) -> None:
        os.truncate(path, size)

    def rename(self, source: str, target: str) -> None:
        os.rename(source, target)

    def remove(self, path: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(path)

    def make_directory(self, path: str) -> None:
        os.mkdir(path)

    def flush_backlog(self, path: str, written: int) -> None:
        """After a great deal was written, one flush of the file system is far quicker than one for each file.

        It waits for other programs' data too, so a live feed never uses it. `sync_files` must still follow.
        """
        if self._sync and _syncfs and written >= _BULK_BYTES:
            with contextlib.suppress(OSError), _opened(path) as descriptor:
                _syncfs(descriptor)

    def start_sync(self, paths: Iterable[str]) -> None:
        """Set the disk to work without waiting for it. It promises nothing; `sync_files` finds any error."""
        if not self._sync or _sync_file_range is None:
            return
        for path in paths:
            with contextlib.suppress(OSError), _opened(path) as descriptor:
                _sync_file_range(descriptor, ctypes.c_int64(0), ctypes.c_int64(0), _SYNC_FILE_RANGE_WRITE)

    def sync_files(self, paths: Sequence[str]) -> None:
        if not self._sync:
            return
        if len(paths) > 1:
            self.start_sync(paths)
        for path in paths:
            with _opened(path) as descriptor:
                try:
                    _sync_data(descriptor)
                except OSError as error:
                    # The kernel has dropped the pages, so a second try would succeed and be a lie.
                    raise StateLost(f"{path} could not be synced: {describe(error)}") from None

    def sync_directory(self, path: str) -> None:
        if not self._sync:
            return
        with _opened(path) as descriptor:
            try:
                os.fsync(descriptor)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network file systems cannot
                    raise


@contextlib.contextmanager
def _opened(path: str) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _copy(piece: Extent, target: int) -> None:
    with open(piece.path, "rb", buffering=0) as source:
        offset, end = piece.offset, piece.offset + piece.size
        while offset < end:
            data = os.pread(source.fileno(), min(end - offset, _COPY_STEP), offset)
            if not data:
                raise StateLost(f"{piece.path} is shorter than what was written to it")
            write_all(target, data)
            offset += len(data)
