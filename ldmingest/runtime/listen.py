"""Opening a listening socket, with its usual failures put into words."""

import errno
import socket

from ..errors import Error
from .address import Address

_CURES = {
    errno.EADDRINUSE: "another program is using that port; stop it, or change {setting}",
    errno.EACCES: "ports below 1024 need CAP_NET_BIND_SERVICE; grant it, or change {setting}",
}


def listen(address: Address, setting: str) -> socket.socket:
    try:
        family, _, _, _, where = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(where, family=family, dualstack_ipv6=address.host == "::")
    except OSError as error:
        cure = _CURES.get(error.errno or 0, "it is not an address of this machine; change {setting}")
        raise Error(f"cannot listen on {address}: {cure.format(setting=setting)}") from None
    listener.setblocking(False)
    return listener


def bound_address(listener: socket.socket) -> Address:
    return Address(*listener.getsockname()[:2])
