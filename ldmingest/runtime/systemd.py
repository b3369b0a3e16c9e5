"""Life under systemd: readiness, a status line, the watchdog and the unit's sandbox. Inert outside systemd."""

import contextlib
import errno
import os
import socket
from pathlib import Path

#: ProtectHome hides these, and PrivateTmp puts empty folders in the place of those.
HOME_FOLDERS = ("/home", "/root", "/run/user")
TEMPORARY_FOLDERS = ("/tmp", "/var/tmp")


def is_main_process() -> bool:
    """Whether systemd started this very process. A shell in a desktop or a CI job only inherits the variables."""
    return os.environ.get("SYSTEMD_EXEC_PID") == str(os.getpid()) or (
        "INVOCATION_ID" in os.environ and os.getppid() == 1
    )


def is_below(path: Path | str, folders: tuple[str, ...]) -> bool:
    return any(Path(os.path.realpath(path)).is_relative_to(folder) for folder in folders)


def how_to_open_sandbox(folder: Path | str) -> str:
    lines = f"ReadWritePaths={folder}" + (" and ProtectHome=read-only" if is_below(folder, HOME_FOLDERS) else "")
    return f"run `systemctl edit ldmingest`, put {lines} under [Service], and restart"


def sandbox_cure(error: OSError, folder: Path | str) -> str | None:
    """What to do, if the unit's sandbox may be why `folder` cannot be written."""
    is_hidden = error.errno in (errno.EACCES, errno.ENOENT) and is_below(folder, HOME_FOLDERS)
    if not is_main_process() or not (is_hidden or error.errno == errno.EROFS):
        return None
    return f"systemd lets the service write only where its unit says: create the folder, {how_to_open_sandbox(folder)}"


class Notifier:
    def __init__(self) -> None:
        # Removed from the environment so that our children cannot speak for the service.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        period = os.environ.pop("WATCHDOG_USEC", "")
        watched = os.environ.pop("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self.watchdog_seconds = int(period) / 1e6 if watched and period.isdecimal() else 0.0

    @property
    def is_heard(self) -> bool:
        return bool(self._address)

    def send(self, **fields: object) -> None:
        if not self.is_heard:
            return
        lines = (f"{name}={' '.join(str(value).split())}" for name, value in fields.items())
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.setblocking(False)
            link.sendto("\n".join(lines).encode(errors="replace"), self._address)
