"""systemd's notify protocol: readiness, a status line and the watchdog. Inert outside systemd."""

import contextlib
import os
import socket


class Notifier:
    def __init__(self) -> None:
        # Removed from the environment so that our children cannot speak for the service.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        period = os.environ.pop("WATCHDOG_USEC", "")
        watched = os.environ.pop("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self.watchdog_seconds = int(period) / 1e6 if watched and period.isdecimal() else 0.0

    def send(self, **fields: object) -> None:
        if not self._address:
            return
        lines = (f"{name}={' '.join(str(value).split())}" for name, value in fields.items())
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.setblocking(False)
            link.sendto("\n".join(lines).encode(errors="replace"), self._address)
