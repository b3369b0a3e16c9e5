"""Why a file could not be published: where the fault lies, how much it stops, and how to mend it."""

import contextlib
import errno
import os
import posixpath
from collections.abc import Iterable
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from ..errors import NO_ROOM, describe
from ..runtime.commands import shell_command
from .places import Store

_DENIED = (errno.EACCES, errno.EPERM)


class SpoolError(OSError):
    """A file could not be built in the spool, so the data directory is not to blame."""


class Scope(Enum):
    FOLDER = auto()  # only the files of one folder wait
    DATA_DIR = auto()
    STATE_DIR = auto()


class Obstacle(NamedTuple):
    scope: Scope
    #: The directory or link that is at fault.
    path: str
    cause: str
    cure: str
    is_lack_of_room: bool = False


def cure_for(error: OSError, directory: str) -> str:
    if error.errno in NO_ROOM:
        return f"Free some room on the disk of {directory}, or set a lower max_size under [retention]."
    if error.errno == errno.EROFS:
        return f"Mount the disk of {directory} for writing. Under systemd, name it in ReadWritePaths=."
    if error.errno in _DENIED:
        return f"Let user {os.geteuid()} write in {directory}."
    return f"Check that {directory} is there and that its disk is mounted and sound; the kernel's log may say more."


def diagnose(store: Store, folder: str, error: OSError) -> Obstacle:
    """`folder` is relative to the data directory, and `error` is what publishing there raised. It blocks."""
    try:
        return _look_closer(store, folder, error)
    except OSError:
        return _plain(Scope.FOLDER, store.in_data(folder), error)


def _plain(scope: Scope, path: str, error: OSError) -> Obstacle:
    return Obstacle(scope, path, error.strerror or describe(error), cure_for(error, path), error.errno in NO_ROOM)


def _look_closer(store: Store, folder: str, error: OSError) -> Obstacle:
    disk = store.disk
    data_dir = store.data_dir
    if isinstance(error, SpoolError) or not disk.is_writable(store.spool):
        return _plain(Scope.STATE_DIR, store.state_dir, error)
    if isinstance(error, TimeoutError) and error.filename:  # looking any closer would hang too
        return _plain(Scope.FOLDER, error.filename, error)
    if not store.mount.is_mounted(disk):
        cure = f"Mount it. If you have taken it away for good, put any file in {data_dir} and restart."
        return Obstacle(Scope.DATA_DIR, data_dir, f"No disk is mounted on {store.mount.point}", cure)
    reached, blocked = _deepest_directory(store, folder)
    if blocked and (target := disk.link_target(blocked)):
        cure = f"Mount the disk that holds {target}, or remove the link."
        return Obstacle(Scope.FOLDER, blocked, f"It is a link to {target}, which cannot be reached", cure)
    if blocked:
        return Obstacle(Scope.FOLDER, blocked, "A file has the folder's name", "Move that file away.")
    is_all_unwritable = (reached == data_dir or error.errno == errno.EROFS) and not disk.is_writable(data_dir)
    is_all_full = error.errno in NO_ROOM and disk.space(reached).device == disk.space(data_dir).device
    scope, path = (Scope.DATA_DIR, data_dir) if is_all_unwritable or is_all_full else (Scope.FOLDER, reached)
    if error.errno in _DENIED and not disk.is_writable(path):
        return _denied(scope, path, disk.owner(path))
    return _plain(scope, path, error)


def _deepest_directory(store: Store, folder: str) -> tuple[str, str | None]:
    """On the way to `folder`; and what stands in the place of the next one, if anything does."""
    reached = store.data_dir
    for name in filter(None, folder.split("/")):
        below = posixpath.join(reached, name)
        if not store.disk.is_directory(below):
            try:
                return reached, None if store.disk.size(below) is None else below
            except OSError:
                break
        reached = below
    return reached, None


def _denied(scope: Scope, directory: str, owner: int) -> Obstacle:
    user = os.geteuid()
    if owner == user:
        return Obstacle(
            scope, directory, "Its permissions forbid writing", f"Run `{shell_command('chmod', 'u+rwx', directory)}`"
        )
    cause = f"It belongs to {'root' if owner == 0 else f'user {owner}'}, and user {user} may not write there"
    return Obstacle(
        scope, directory, cause, f"As root, run `{shell_command('chown', '-R', str(user), directory + '/')}`"
    )


def as_lack_of_room(error: OSError, folders: Iterable[Path]) -> OSError | None:
    """The error as ENOSPC, if a full disk explains it. SQLite tells a lack of inodes only as a file it cannot open."""
    for folder in folders:
        existing = next(path for path in (folder, *folder.parents) if os.path.exists(path))
        with contextlib.suppress(OSError):
            found = os.statvfs(existing)
            if found.f_files and not found.f_favail:
                return OSError(errno.ENOSPC, "The disk has no free inodes, so no file can be made", str(existing))
    return error if error.errno == errno.ENOSPC else None
