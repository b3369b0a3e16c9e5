"""Lets root work in the folders of a daemon that runs as another user, and leave nothing that belongs to root."""

import contextlib
import ctypes
import os
import pwd
import tempfile
from pathlib import Path
from typing import NamedTuple

from .systemd import is_main_process

SERVICE_USER = "ldmingest"
_PR_SET_SECUREBITS = 28
_SECBIT_NO_SETUID_FIXUP = 1 << 2
_root_groups: list[int] | None = None


class Owner(NamedTuple):
    uid: int
    gid: int


def user_name(uid: int) -> str:
    """The number, if the user has no name."""
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)


def act_as_owner(data_dir: Path, state_dir: Path, *, is_the_services: bool) -> str | None:
    """If we are root and the folders are another user's, become that user and return the name.

    This thread and those that it starts keep root's rights, so that whatever root could read or listen on still
    works. Programs that we start do not inherit them.
    """
    global _root_groups  # noqa: PLW0603 - it describes the process
    if os.geteuid() != 0 or is_main_process():  # a unit has chosen its user
        return None
    owner = find_owner(data_dir, state_dir, is_the_services=is_the_services)
    if owner is None or not _keep_rights(True):
        return None
    name, groups = user_name(owner.uid), os.getgroups()
    try:
        os.initgroups(name, owner.gid)
        os.setresgid(owner.gid, owner.gid, owner.gid)
        os.setresuid(owner.uid, owner.uid, owner.uid)
    except OSError:  # as in a container that knows no such user
        with contextlib.suppress(OSError):
            _be_root(groups)
        return None
    _root_groups = groups
    return name


def return_to_root() -> None:
    """Before a re-exec, which would otherwise lose root's rights."""
    if _root_groups is not None:
        _be_root(_root_groups)


def find_owner(data_dir: Path, state_dir: Path, *, is_the_services: bool) -> Owner | None:
    """Whose the folders are, or None if root is the one who works there."""
    try:
        service = pwd.getpwnam(SERVICE_USER)
    except KeyError:
        service = None
    try:
        if is_the_services and service and not state_dir.exists() and not _has_folders_of_root(data_dir):
            return Owner(service.pw_uid, service.pw_gid)
        folder = next(path for path in (state_dir, data_dir, *data_dir.parents) if path.exists())
        found = folder.stat()
        owner = Owner(found.st_uid, found.st_gid)
        if service and owner.uid == service.pw_uid:
            return owner
        if owner.uid == 0 or folder not in (state_dir, data_dir) or not _files_become_roots(folder):
            return None
        has_root_worked = _has_folders_of_root(data_dir) or any(_entries_of_root(state_dir))
    except OSError:  # the command itself will say what is wrong with the folder
        return None
    return None if has_root_worked else owner


def _entries_of_root(folder: Path) -> list[Path]:
    entries = folder.iterdir() if folder.is_dir() else ()
    return [entry for entry in entries if entry.lstat().st_uid == 0 and entry.name != "lost+found"]


def _has_folders_of_root(folder: Path) -> bool:
    return any(entry.is_dir() and not entry.is_symlink() for entry in _entries_of_root(folder))


def _files_become_roots(folder: Path) -> bool:
    """Not where the file system picks the owner, as NFS does with root_squash."""
    with tempfile.TemporaryFile(dir=folder) as file:
        return os.fstat(file.fileno()).st_uid == 0


def _keep_rights(keep: bool) -> bool:
    prctl = getattr(ctypes.CDLL(None), "prctl", None)
    bits = ctypes.c_ulong(_SECBIT_NO_SETUID_FIXUP if keep else 0)
    return prctl is not None and prctl(_PR_SET_SECUREBITS, bits, *[ctypes.c_ulong(0)] * 3) == 0


def _be_root(groups: list[int]) -> None:
    os.setresuid(0, 0, 0)
    os.setresgid(0, 0, 0)
    _keep_rights(False)
    os.setgroups(groups)
