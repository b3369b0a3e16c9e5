"""Opening a listening socket, with its usual failures put into words."""

import errno
import socket
from collections.abc import Mapping

from ..errors import Error
from .address import Address

_CURES = {
    errno.EADDRINUSE: ("another program is using that port", "stop it, or change {setting}"),
    errno.EACCES: (
        "ports below 1024 need CAP_NET_BIND_SERVICE",
        "grant it (under systemd: the drop-in port-388.conf), or change {setting}",
    ),
}


class PortInUse(Error):
    """Another program listens there."""


def listen(address: Address, setting: str) -> socket.socket:
    try:
        family, _, _, _, where = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(where, family=family, dualstack_ipv6=address.host == "::")
    except OSError as error:
        cause, cure = _CURES.get(error.errno or 0, ("it is not an address of this machine", "change {setting}"))
        kind = PortInUse if error.errno == errno.EADDRINUSE else Error
        raise kind(f"cannot listen on {address}: {cause}", cure.format(setting=setting)) from None
    listener.setblocking(False)
    return listener


def bound_address(listener: socket.socket) -> Address:
    return Address(*listener.getsockname()[:2])


class Listeners:
    """The daemon's listening sockets, by the address that was asked for. They stay open through a re-exec."""

    def __init__(self, inherited: Mapping[str, int] | None = None) -> None:
        self._open: dict[str, socket.socket] = {}
        self._inherited = {name: socket.socket(fileno=number) for name, number in (inherited or {}).items()}
        for listener in self._inherited.values():
            listener.set_inheritable(False)
            listener.setblocking(False)

    def open(self, address: Address, setting: str) -> socket.socket:
        """Raises Error. Asking again gives the same socket."""
        name = _name(address, setting)
        if name not in self._open or self._open[name].fileno() < 0:
            for other in [other for other in self._inherited if other != name and other.startswith(f"{setting} ")]:
                self._inherited.pop(other).close()  # the setting has changed, perhaps to the same port
            self._open[name] = self._inherited.pop(name) if name in self._inherited else listen(address, setting)
        return self._open[name]

    def find(self, setting: str) -> socket.socket | None:
        return next((found for name, found in (self._inherited | self._open).items() if name.startswith(setting)), None)

    def descriptors(self) -> dict[str, int]:
        everything = self._inherited | self._open
        return {name: listener.fileno() for name, listener in everything.items() if listener.fileno() >= 0}

    def close_unclaimed(self) -> None:
        while self._inherited:
            self._inherited.popitem()[1].close()

    def close(self) -> None:
        self.close_unclaimed()
        while self._open:
            self._open.popitem()[1].close()


def _name(address: Address, setting: str) -> str:
    return f"{setting} {address}"
