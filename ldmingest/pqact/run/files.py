"""The files of FILE and STDIOFILE. Every call blocks, and one thread at a time makes them. Paths are wire text."""

import contextlib
import errno
import os
import resource
import select
import stat
from collections.abc import Hashable
from typing import NamedTuple

from ...errors import describe
from ...ldm.product import WIRE_TEXT
from ...runtime.buffer import Buffer, Data, LongData, joined, part_of, steps_of

#: Faults of a file system or of the process, which may pass. Any other is the fault of one path.
_PASSING = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO, errno.ESTALE, errno.ENOTCONN, errno.ETIMEDOUT}
_PASSING |= {errno.EHOSTDOWN, errno.EMFILE, errno.ENFILE, errno.ENOMEM}
_FIFO_SECONDS = 5.0
_MAX_PIECES = 1024  # what one system call takes
_FLAGS = os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_NONBLOCK | os.O_NOCTTY


def unless_passing(error: Exception) -> str:
    """The error in words. One that may pass is raised again, so that the lane waits."""
    if isinstance(error, OSError) and error.errno in _PASSING:
        raise error
    return describe(error)


class FileFacts(NamedTuple):
    #: The same for two names of one file.
    identity: Hashable
    is_regular: bool = True
    size: int = 0
    #: None if there is no such file.
    modified: float | None = None


class Files:
    """A file stays open, as in LDM, so one that is renamed goes on receiving data."""

    def __init__(self) -> None:
        #: The folders in which a folder was made, since the caller last took them.
        self.changed_folders: set[str] = set()
        self._open: dict[str, int] = {}
        self._limit = max(4, min(1024, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 8))

    def look(self, path: str) -> FileFacts:
        try:
            found = os.stat(self._open.get(path, path.encode(WIRE_TEXT)))
        except FileNotFoundError:
            folder, name = os.path.split(path.encode(WIRE_TEXT))
            try:
                return FileFacts((*os.stat(folder)[1:3], name))  # the folder's inode and device
            except FileNotFoundError:
                return FileFacts(os.path.normpath(path))
        if not found.st_nlink and path in self._open:  # deleted, so what went there would be lost
            self.close(path)
            return self.look(path)
        return FileFacts((found.st_dev, found.st_ino), stat.S_ISREG(found.st_mode), found.st_size, found.st_mtime)

    def read(self, path: str, offset: int, size: int) -> bytes:
        with contextlib.suppress(FileNotFoundError), open(path.encode(WIRE_TEXT), "rb") as file:
            file.seek(offset)
            return file.read(size)
        return b""

    def rewrite(self, path: str, offset: int, data: Buffer) -> None:
        with contextlib.suppress(FileNotFoundError), open(path.encode(WIRE_TEXT), "r+b") as file:
            file.seek(offset)
            file.write(data)

    def append(self, path: str, pieces: list[Data], *, overwrite: bool = False, flush: bool = False) -> None:
        descriptor = self._descriptor(path)
        written = 0
        if overwrite:
            os.ftruncate(descriptor, 0)
        try:
            short = [piece for piece in pieces if not isinstance(piece, LongData)]
            if len(short) == len(pieces):
                written = os.writev(descriptor, short[:_MAX_PIECES])
            if written < (size := sum(map(len, pieces))):
                for step in steps_of(part_of(joined(pieces), written, size)):
                    rest = memoryview(step)
                    while rest:
                        count = os.write(descriptor, rest)
                        written += count
                        rest = rest[count:]
        except OSError:
            # Leave no half of a product, unless another program has written since.
            if written and (end := os.lseek(descriptor, 0, os.SEEK_CUR)) == os.fstat(descriptor).st_size:
                os.ftruncate(descriptor, end - written)
            raise
        if flush:
            os.fsync(descriptor)

    def feed(self, path: str, data: Buffer) -> None:
        """Write to a FIFO or a device."""
        descriptor = self._descriptor(path)
        rest = memoryview(data)
        waiting = select.poll()
        waiting.register(descriptor, select.POLLOUT)
        while rest:
            if not waiting.poll(_FIFO_SECONDS * 1000):
                raise ValueError("nothing reads from that FIFO")
            rest = rest[os.write(descriptor, rest) :]

    def _descriptor(self, path: str) -> int:
        descriptor = self._open.pop(path, None)
        if descriptor is None:
            if len(self._open) >= self._limit:
                self.close(next(iter(self._open)))
            try:
                descriptor = os.open(path.encode(WIRE_TEXT), _FLAGS, 0o666)
            except FileNotFoundError:
                self._make_folder(os.path.dirname(path))
                descriptor = os.open(path.encode(WIRE_TEXT), _FLAGS, 0o666)
        self._open[path] = descriptor
        return descriptor

    def _make_folder(self, path: str) -> None:
        missing = path
        while not os.path.exists(missing.encode(WIRE_TEXT)):
            missing = os.path.dirname(missing)
            self.changed_folders.add(missing)
        os.makedirs(path.encode(WIRE_TEXT), exist_ok=True)

    def close(self, path: str) -> None:
        if path in self._open:
            with contextlib.suppress(OSError):  # a write error shows again at the sync
                os.close(self._open.pop(path))

    def close_all(self) -> None:
        for path in list(self._open):
            self.close(path)

    def can_sync(self, path: str) -> bool:
        """A later action may have moved it away."""
        try:
            return stat.S_IFMT(os.stat(path).st_mode) in (stat.S_IFREG, stat.S_IFDIR) and os.access(path, os.R_OK)
        except (OSError, ValueError) as error:
            unless_passing(error)
            return False
