"""The sending side of a downstream's socket. It holds one product at most, and that not in memory."""

import socket

from ..errors import Error
from .supply import Body

_MAX_WAITING_CALLS = 16_384
_MORE = getattr(socket, "MSG_MORE", 0)


class Outlet:
    def __init__(self, link: socket.socket) -> None:
        self.bytes_sent = 0
        self._link = link
        self._before = b""
        self._body: Body | None = None
        self._body_sent = 0
        self._after = b""

    @property
    def is_empty(self) -> bool:
        return not (self._before or self._body)

    @property
    def holds_product(self) -> bool:
        return self._body is not None

    def add(self, messages: bytes) -> None:
        if self._body:
            self._after += messages
        else:
            self._before += messages
        if len(self._before) + len(self._after) > _MAX_WAITING_CALLS:
            raise Error("it keeps calling, and does not read the answers")

    def add_product(self, start: bytes, body: Body) -> None:
        self._before += start
        self._body, self._body_sent = body if body.size else None, 0

    def discard(self) -> None:
        self._before, self._body, self._after = b"", None, b""

    def flush(self) -> bool:
        """Send what the socket takes now. True if that was all."""
        try:
            while self._before or self._body:
                body = self._body
                if self._before:
                    count = self._link.send(self._before, _MORE if body else 0)
                    self._before = self._before[count:]
                    self.bytes_sent += count
                elif body:
                    count = body.send(self._link, self._body_sent)
                    self._body_sent += count
                    self.bytes_sent += count
                    if self._body_sent < body.size:
                        return False
                    self._before, self._body, self._after = self._after, None, b""
        except BlockingIOError:
            return False
        return True
