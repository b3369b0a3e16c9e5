"""Keeps root from leaving files that the service cannot write.

In the service's folders root becomes the service's user, wholly and for good, as under `runuser`. It keeps no
capability, so a link that is planted there leads nowhere that the user could not go anyway. Root never becomes anyone
else, because anyone can make a folder.
"""

import contextlib
import os
import pwd
from pathlib import Path

from ..errors import Error, describe
from .systemd import is_main_process

SERVICE_USER = "ldmingest"


def become_service_user(ledger: Path, data_dir: Path) -> bool:
    """Change to the service's user if we are root and these are its folders. Returns whether we did."""
    if not _is_root_by_hand():
        return False
    try:
        user = pwd.getpwnam(SERVICE_USER)
    except KeyError:
        return False
    if user.pw_uid not in _owners_of_first(ledger, ledger.parent, data_dir, *data_dir.parents):
        return False
    try:
        os.initgroups(user.pw_name, user.pw_gid)
        os.setgid(user.pw_gid)
        os.setuid(user.pw_uid)
    except OSError as error:
        raise Error(f"cannot change to the user {SERVICE_USER} ({describe(error)}); run this as that user") from None
    for module in (__file__, os.__file__):  # much is imported only when it is needed
        if not os.access(module, os.R_OK):
            raise Error(f"these folders belong to the user {SERVICE_USER}, who cannot read {module}; run its own copy")
    return True


def root_warning(ledger: Path) -> str | None:
    """What to tell root, if it is about to write where another user's daemon works."""
    if not _is_root_by_hand():
        return None
    try:
        uid = ledger.stat().st_uid
    except OSError:
        return None
    if uid == 0:
        return None
    name = _user_name(uid)
    return f"{ledger} belongs to {name}, who cannot write in what root creates; use `runuser -u {name} -- ldmingest`"


def is_home(folder: Path | str) -> bool:
    """Whether it is our home directory or its owner's. That of the service's user is only a folder for data."""
    homes = {os.path.expanduser("~"), _home_of(os.geteuid())}
    with contextlib.suppress(OSError):
        homes.add(_home_of(os.stat(folder).st_uid))
    with contextlib.suppress(KeyError):
        homes.discard(pwd.getpwnam(SERVICE_USER).pw_dir)
    return os.path.realpath(folder) in {os.path.realpath(home) for home in homes if home}


def _home_of(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_dir
    except KeyError:
        return ""


def _is_root_by_hand() -> bool:
    return os.geteuid() == 0 and not is_main_process()  # a unit has chosen its user


def _owners_of_first(*paths: Path) -> set[int]:
    """Who owns the first of these that exists. A link counts for its maker too, who could point it at root's."""
    owners: set[int] = set()
    for path in paths:
        with contextlib.suppress(OSError):
            owners.add(path.lstat().st_uid)
            owners.add(path.stat().st_uid)
        if owners:
            break
    return owners


def _user_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)
