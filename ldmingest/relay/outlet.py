"""The sending side of a downstream's socket. It holds one parcel at most, and that not in memory."""

import socket

from ..errors import Error
from .supply import Parcel

_MAX_WAITING_BYTES = 16_384


class Outlet:
    def __init__(self, link: socket.socket) -> None:
        self.is_empty = True
        #: It rises whenever the socket takes some of what had to wait.
        self.progress = 0
        self._link = link
        self._parcel: Parcel | None = None
        self._sent = 0
        self._messages = b""  # they follow the parcel

    @property
    def holds_product(self) -> bool:
        return self._parcel is not None

    def send_parcel(self, parcel: Parcel) -> bool:
        """Only while it is empty. True if it is empty again."""
        sent = parcel.send(self._link, 0)
        if sent < parcel.size:
            self._parcel = parcel
            self._sent = sent
            self.is_empty = False
        return self.is_empty

    def add(self, messages: bytes) -> None:
        if messages:
            self._messages += messages
            self.is_empty = False
        if len(self._messages) > _MAX_WAITING_BYTES:
            raise Error("it keeps calling, and does not read the answers")

    def flush(self) -> bool:
        """Send what the socket takes now. True if that was all."""
        if parcel := self._parcel:
            before = self._sent
            self._sent = parcel.send(self._link, self._sent)
            self.progress += self._sent - before
            if self._sent < parcel.size:
                return False
            self._parcel = None
        if self._messages:
            try:
                count = self._link.send(self._messages)
            except BlockingIOError:
                return False
            self._messages = self._messages[count:]
            self.progress += count
        self.is_empty = not self._messages
        return self.is_empty

    def discard(self) -> None:
        self._parcel = None
        self._messages = b""
        self.is_empty = True
