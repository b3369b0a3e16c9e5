"""The file operations that the queue needs beside assembly's, so that a simulation can stand in for the disk."""

import ctypes
import errno
import os
from collections.abc import Sequence

from ...runtime.buffer import Buffer
from ..disk import Disk

_libc = ctypes.CDLL(None, use_errno=True)
# Not posix_fallocate, which writes every block where the file system cannot reserve them.
_fallocate = getattr(_libc, "fallocate64", None) or getattr(_libc, "fallocate", None)


class QueueDisk(Disk):
    def __init__(self, *, sync: bool = True) -> None:
        super().__init__(sync=sync)
        self._writing: tuple[str, int] | None = None

    def reserve(self, path: str, size: int) -> None:
        """Make sure that the file exists, and that writing its first `size` bytes cannot run out of room."""
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
        try:
            while size and _fallocate and _fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size)):
                code = ctypes.get_errno()
                if code in (errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL):
                    return
                if code != errno.EINTR:
                    raise OSError(code, os.strerror(code), path)
        finally:
            os.close(descriptor)

    def write(self, path: str, offset: int, pieces: Sequence[Buffer], size: int) -> None:
        """Write `size` bytes into a file that exists. It stays open until another is written, or `close`."""
        if self._writing is None or self._writing[0] != path:
            self.close()
            self._writing = (path, os.open(path, os.O_WRONLY))
        written = os.pwritev(self._writing[1], pieces, offset)
        while written < size:
            written += os.pwrite(self._writing[1], b"".join(pieces)[written:], offset + written)

    def overwrite(self, path: str, offset: int, data: Buffer) -> None:
        """Like `write`, from any thread. The file is made if need be."""
        with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
            file.seek(offset)
            file.write(data)

    def free_room(self, directory: str) -> int:
        status = os.statvfs(directory)
        return status.f_bavail * status.f_frsize

    def close(self) -> None:
        super().close()
        writing = self._writing
        self._writing = None
        if writing:
            os.close(writing[1])
