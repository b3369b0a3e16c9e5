"""Pushes products to another LDM over a blocking socket."""

import contextlib
import socket

from ..errors import Error, describe
from ..ldm.product import Product
from ..ldm.pushing import Pushing
from ..runtime.address import Address
from ..runtime.units import say_duration

_SEND_STEP = 1 << 16


class PushClient:
    """Every method blocks, and raises an Error that names the cause. `timeout` limits each silence."""

    def __init__(self, address: Address, feedtype: int, timeout: float) -> None:
        self._session = Pushing(feedtype)
        self._timeout = timeout
        try:
            self._socket = socket.create_connection(address, timeout)
        except socket.gaierror as error:
            raise Error(f"the name {address.host} does not resolve ({error.strerror}); check its spelling") from None
        except OSError as error:
            cure = f"check that an LDM is running there, and that firewalls let port {address.port} through"
            raise Error(f"cannot connect to {address}: {describe(error)}; {cure}") from None
        try:
            self._exchange()
        except Error:
            self.close()
            raise

    def push(self, product: Product) -> bool:
        """False if the peer does not accept such products."""
        is_accepted = self._session.push(product)
        self._exchange()
        return is_accepted

    def confirm(self) -> None:
        """Wait until the peer has dealt with all that was pushed."""
        self._session.confirm()
        self._exchange()

    def _exchange(self) -> None:
        session = self._session
        try:
            while True:
                outgoing = memoryview(session.take_outgoing())
                for at in range(0, len(outgoing), _SEND_STEP):  # since the time limit is for a whole `sendall`
                    self._socket.sendall(outgoing[at : at + _SEND_STEP])
                if not session.waiting:
                    return
                if not (received := self._socket.recv(4096)):
                    raise Error("the peer closed the connection; check that it is an LDM that ACCEPTs this host")
                session.feed(received)
        except TimeoutError:
            raise Error(f"the peer went silent for {say_duration(self._timeout)}") from None
        except OSError as error:
            raise Error(f"the link broke: {describe(error)}") from None

    def close(self) -> None:
        self._session.close()
        with contextlib.suppress(OSError):
            self._socket.close()
