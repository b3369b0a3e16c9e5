"""Makes files durable, by the quickest way that is sure to report a failure."""

import contextlib
import ctypes
import errno
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ..errors import StateLost, describe

_libc = ctypes.CDLL(None, use_errno=True)
# Flags of sync_file_range.
_WAIT = 1
_WRITE = 2
# Only a backlog writes this much, to this many files, between two syncs.
_BULK_BYTES = 32 << 20
_BULK_FILES = 16
# On others, such as FUSE, syncfs may do nothing.
_HONOUR_SYNCFS = ("ext4", "xfs")


@contextlib.contextmanager
def _opened(path: str) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _sync_range(descriptor: int, flags: int) -> None:
    if _libc.sync_file_range(descriptor, ctypes.c_int64(0), ctypes.c_int64(0), flags):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def start(paths: Iterable[str]) -> None:
    """Set the disk to work without waiting for it. This promises nothing."""
    for path in paths if hasattr(_libc, "sync_file_range") else ():
        with contextlib.suppress(OSError), _opened(path) as descriptor:
            _sync_range(descriptor, _WRITE)


def sync_files(paths: Sequence[str], written: int) -> None:
    """`written` is about how many bytes are unsynced."""
    flushed = written >= _BULK_BYTES and len(paths) >= _BULK_FILES and _flush_file_system(paths)
    if not flushed and len(paths) > 1:
        start(paths)
    for path in paths:
        with _opened(path) as descriptor:
            try:
                if flushed:
                    _sync_range(descriptor, _WAIT)  # older kernels report a file's errors only to the file
                else:
                    getattr(os, "fdatasync", os.fsync)(descriptor)
            except OSError as error:
                # The kernel has dropped the pages, so a second try would succeed and be a lie.
                raise StateLost(f"{path} could not be synced: {describe(error)}") from None


def _flush_file_system(paths: Sequence[str]) -> bool:
    """Far quicker than a flush for each file. It waits for other programs' data too, so a live feed avoids it."""
    device, *others = {os.stat(path).st_dev for path in paths}
    if others or _file_system_type(device) not in _HONOUR_SYNCFS:
        return False
    with _opened(paths[0]) as descriptor:
        return not _libc.syncfs(descriptor)


def _file_system_type(device: int) -> str | None:
    with contextlib.suppress(OSError):
        for fields in map(str.split, Path("/proc/self/mountinfo").read_text("latin-1").split("\n")):
            if fields[2:3] == [f"{os.major(device)}:{os.minor(device)}"]:
                return fields[fields.index("-") + 1]
    return None


def sync_directory(path: str) -> None:
    try:
        with _opened(path) as descriptor:
            os.fsync(descriptor)
    except PermissionError:  # a folder that we may write in but not read
        os.sync()
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network file systems cannot
            raise
