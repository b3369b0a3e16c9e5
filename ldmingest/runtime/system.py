"""What depends on the operating system. The daemon needs Linux, and reading the archive does not."""

import errno
import sys
from typing import BinaryIO

from ..errors import ConfigError

IS_LINUX = sys.platform == "linux"


def require_linux(what: str) -> None:
    if not IS_LINUX:
        cure = "fetch, search, sites and inspect work here; for the rest, use Docker or WSL"
        raise ConfigError(f"{what} needs Linux", cure)


def try_lock(file: BinaryIO) -> bool:
    """The lock lasts until the file is closed."""
    if sys.platform == "win32":
        import msvcrt

        try:
            file.seek(0)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        except OSError as error:
            if error.errno not in (errno.EACCES, 0):  # Wine sets none
                raise
            return False
    else:
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
    return True


def unlock(file: BinaryIO) -> None:
    """Before it is closed, since a process that the caller has forked shares the descriptor, and so the lock."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_UN)
