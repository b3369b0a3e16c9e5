"""Every file operation that assembly performs, so that a simulation can stand in for the disk."""

import contextlib
import errno
import os
import resource
import stat
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..errors import StateLost
from ..runtime.buffer import Buffer
from ..runtime.hangs import FolderCalls, FolderHangs
from . import syncing

_COPY_STEP = 1 << 20
_LINK_PATIENCE_SECONDS = 3.0


class Extent(NamedTuple):
    path: str
    offset: int
    size: int


class Space(NamedTuple):
    """Of one file system, in bytes. One that does not tell its size has a `total` of 0."""

    total: int
    #: What a user other than root may still take.
    free: int
    device: int
    #: What only root may take beyond that.
    reserved: int = 0


def write_all(descriptor: int, data: Buffer) -> None:
    written = os.write(descriptor, data)
    while written < len(data):
        written += os.write(descriptor, memoryview(data)[written:])


class Disk:
    """`append` and `release` belong to one thread; any thread may call the rest."""

    def __init__(self, *, sync: bool = True) -> None:
        self._sync = sync
        self._descriptors: dict[str, int] = {}
        self._links = FolderCalls("link", _LINK_PATIENCE_SECONDS)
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
        descriptor = os.open(path, os.O_RDONLY)  # a file object would cost more than a small read
        try:
            return os.pread(descriptor, size, offset)
        finally:
            os.close(descriptor)

    def size(self, path: str) -> int | None:
        """None if nothing has that name."""
        try:
            return os.lstat(path).st_size
        except (FileNotFoundError, NotADirectoryError):
            return None

    def file_size(self, path: str) -> int | None:
        """None unless a regular file has that name."""
        try:
            found = os.lstat(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return found.st_size if stat.S_ISREG(found.st_mode) else None

    def is_directory(self, path: str) -> bool:
        """It follows links, and is False for whatever cannot be reached."""
        return os.path.isdir(path)

    def is_writable(self, directory: str) -> bool:
        return os.access(directory, os.W_OK | os.X_OK, effective_ids=True)

    def owner(self, path: str) -> int:
        return os.stat(path).st_uid

    def link_target(self, path: str) -> str | None:
        """None unless it is a symbolic link."""
        try:
            return os.readlink(path)
        except OSError:
            return None

    def follow_link(self, path: str) -> None:
        """Raise OSError unless it leads to a disk that answers. A file server that has gone may never do so."""
        try:
            self._links.run_now(path, os.statvfs, path)  # unlike a stat, no cache answers this
        except FolderHangs:
            raise TimeoutError(errno.ETIMEDOUT, "The disk that it links to does not answer", path) from None

    def is_mount_point(self, path: str) -> bool:
        return os.path.ismount(path)

    def space(self, path: str) -> Space:
        found = os.statvfs(path)
        total = found.f_blocks
        free = found.f_bavail
        reserved = found.f_bfree - found.f_bavail
        return Space(total * found.f_frsize, free * found.f_frsize, os.stat(path).st_dev, reserved * found.f_frsize)

    def names(self, directory: str) -> list[str]:
        return os.listdir(directory)

    def compose(self, path: str, pieces: Iterable[Buffer | Extent]) -> None:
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

    def replace(self, path: str, data: bytes) -> None:
        """Give a small file new content, durably and in one step."""
        self.compose(f"{path}.new", [data])
        self.sync_files([f"{path}.new"])
        self.rename(f"{path}.new", path)
        self.sync_directory(os.path.dirname(path))

    def truncate(self, path: str, size: int) -> None:
        os.truncate(path, size)

    def rename(self, source: str, target: str) -> None:
        os.rename(source, target)

    def remove(self, path: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(path)

    def make_directory(self, path: str) -> None:
        os.mkdir(path)

    def remove_directory(self, path: str) -> None:
        os.rmdir(path)

    def start_sync(self, path: str) -> None:
        """Set the disk to work without waiting for it. `sync_files` must still follow."""
        if self._sync:
            syncing.start([path])

    def sync_files(self, paths: Sequence[str], written: int = 0) -> None:
        if self._sync:
            syncing.sync_files(paths, written)

    def sync_directory(self, path: str) -> None:
        if self._sync:
            syncing.sync_directory(path)


def _copy(piece: Extent, target: int) -> None:
    with open(piece.path, "rb", buffering=0) as source:
        offset = piece.offset
        end = piece.offset + piece.size
        while offset < end:
            data = os.pread(source.fileno(), min(end - offset, _COPY_STEP), offset)
            if not data:
                raise StateLost(f"{piece.path} is shorter than what was written to it")
            write_all(target, data)
            offset += len(data)
