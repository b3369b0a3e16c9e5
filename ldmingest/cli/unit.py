"""The installed systemd unit: what it runs, and what it lets the service do."""

import os
import pwd
import shlex
import stat
import subprocess
from collections.abc import Iterator
from pathlib import Path

from ..config.settings import Config
from ..runtime.systemd import HOME_FOLDERS, TEMPORARY_FOLDERS, how_to_open_sandbox, is_below

UNIT = "ldmingest.service"
_PROPERTIES = "User,ProtectSystem,ProtectHome,PrivateTmp,ReadWritePaths,StateDirectory,BindPaths"
_PROPERTIES += ",Environment,ExecStart,ActiveState"


def read_unit() -> dict[str, str]:
    """Empty where no systemd runs."""
    command = ["systemctl", "show", f"--property={_PROPERTIES}", UNIT]
    try:
        shown = subprocess.run(command, capture_output=True, text=True, timeout=5, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return {}
    return dict(line.split("=", 1) for line in shown.splitlines() if "=" in line)


def unit_runs(unit: dict[str, str], file: Path | None) -> bool:
    """Whether its command names that configuration."""
    words = [word.rpartition("=")[2] for word in unit.get("ExecStart", "").split()]
    return file is not None and os.path.realpath(file) in (os.path.realpath(word) for word in words if "/" in word)


def closed_to_service(config: Config, unit: dict[str, str]) -> Iterator[str]:
    is_confined = unit.get("ProtectSystem") == "strict" and not unit.get("BindPaths")
    user = unit.get("User")
    made_by_systemd = tuple(f"/var/lib/{name}" for name in unit.get("StateDirectory", "").split())
    named = [path.lstrip("-+") for path in shlex.split(unit.get("ReadWritePaths", ""))]
    writable = tuple(os.path.realpath(path) for path in (*named, *made_by_systemd))
    folders: dict[Path | None, str] = {table.directory: "pqact's directory" for table in config.pqact}
    for folder, name in (folders | {config.state_dir: "state_dir", config.data_dir: "data_dir"}).items():
        if folder is None:
            continue
        is_hidden = is_below(folder, HOME_FOLDERS) and unit.get("ProtectHome") == "yes"
        if user and not is_below(folder, made_by_systemd) and not _may_write(user, folder):
            yield f"{name} {folder}: the user {user} cannot write there; run: install -d -o {user} {folder}"
        if is_below(folder, TEMPORARY_FOLDERS) and unit.get("PrivateTmp") == "yes":
            yield f"{name} {folder}: the service has a /tmp of its own, which is emptied at each stop; choose another"
        elif is_hidden or (is_confined and not is_below(folder, writable)):
            yield f"{name} {folder}: systemd does not let the service write there; {how_to_open_sandbox(folder)}"


def _may_write(user: str, folder: Path) -> bool:
    """By owner and mode. An access list shows in the group's bits, so a folder that has those is given the benefit."""
    existing = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    try:
        uid = int(user) if user.isdecimal() else pwd.getpwnam(user).pw_uid
    except KeyError:
        return True  # systemd will say that there is no such user
    found = existing.stat()
    return uid in (0, found.st_uid) or bool(found.st_mode & (stat.S_IWGRP | stat.S_IWOTH))
