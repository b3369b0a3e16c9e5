"""The socket under an LDM session: receives into the session's own buffer, and obeys the gate."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, cast

from aiohappyeyeballs import start_connection

from ...errors import Error, describe
from ...ldm.session import Session
from ...runtime.address import Address
from ...runtime.gate import Gate
from ...runtime.threads import start_in_thread
from ...runtime.units import say_duration
from ...runtime.waiting import wait_for_look

CONNECT_TIMEOUT = 20.0
_NEXT_ADDRESS_SECONDS = 0.25
# A peer that drips bytes without ever finishing a message is as good as silent.
_PROGRESS_BYTES = 1 << 16


class LinkDown(Error):
    """The connection could not be made, or has ended."""


class ClosedByPeer(LinkDown):
    """The peer closed the connection in good order, between two messages."""


class Link(asyncio.BufferedProtocol):
    """However it ends, it closes its session."""

    def __init__(self, session: Session, gate: Gate, timeout: float) -> None:
        self.timeout = timeout
        #: Called after each piece of input has been handled.
        self.on_input: Callable[[], None] = lambda: None
        #: Called at each look. An Error that it raises ends the link.
        self.on_look: Callable[[], None] = lambda: None
        self._session = session
        self._gate = gate
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport | None = None
        self._has_ended = False
        self._wake = asyncio.Event()
        self._failure: BaseException | None = None
        self._peer_is_deaf = False
        self._progress_at = self._loop.time()
        self._messages = self._bytes = 0
        self._low_water = 1

    async def connect(self, address: Address) -> None:
        """The name is resolved anew each time, and an address that does not answer holds up no other."""
        try:
            async with asyncio.timeout(min(self.timeout, CONNECT_TIMEOUT)):
                addresses = await _look_up(address)
                peer = await start_connection(addresses, happy_eyeballs_delay=_NEXT_ADDRESS_SECONDS)
                await self._loop.create_connection(lambda: self, sock=peer)
        except OSError as error:
            self.close()
            error.__traceback__ = None  # start_connection leaves it in a cycle, and it leads to our callers
            raise _explain(error, address) from None
        except BaseException:
            self.close()
            raise

    async def run(self) -> None:
        """Return when the session is finished; raise an Error with the reason if it ends otherwise."""
        try:
            while not self._has_ended:
                self.on_look()
                left = self._progress_at + self.timeout - self._loop.time()
                if left <= 0 and self._gate.is_open:  # our own pause is not the peer's silence
                    where = " in the middle of a message" if self._session.reader.is_mid_message else ""
                    raise LinkDown(f"the peer went silent{where} for {say_duration(self.timeout)}")
                await wait_for_look(self._wake, left if left > 0 else self.timeout)
            if self._failure:
                raise self._failure
        finally:
            self._failure = None  # its traceback leads back here
            self.close()

    def close(self) -> None:
        self._gate.listeners.discard(self._on_gate)
        if self._transport:
            self._transport.abort()
        self._session.close()
        self.on_input = self.on_look = lambda: None  # they often refer to the link

    def _end(self, failure: BaseException | None) -> None:
        if not self._has_ended:
            self._failure = failure
            self._has_ended = True
            self._wake.set()
        self.close()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._gate.listeners.add(self._on_gate)
        self._on_gate(self._gate.is_open)
        self._transport.write(self._session.take_outgoing())

    def _on_gate(self, _is_open: bool) -> None:
        self._progress_at = self._loop.time()
        self._steer()

    def _steer(self) -> None:
        if self._transport and self._gate.is_open and not self._peer_is_deaf:
            self._transport.resume_reading()
        elif self._transport:
            self._transport.pause_reading()

    def pause_writing(self) -> None:
        self._peer_is_deaf = True  # it calls, but does not read our replies
        self._steer()

    def resume_writing(self) -> None:
        self._peer_is_deaf = False
        self._steer()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._session.reader.space()

    def buffer_updated(self, nbytes: int) -> None:
        session = self._session
        session.reader.filled(nbytes)
        try:
            try:
                session.advance()
            finally:
                self.on_input()
        except Exception as error:  # raised again by run(), in the task that owns the link
            self._end(error)
            return
        self._bytes += nbytes
        if session.messages_received != self._messages or self._bytes >= _PROGRESS_BYTES:
            self._messages = session.messages_received
            self._bytes = 0
            self._progress_at = self._loop.time()
        if self._transport and (output := session.take_outgoing()):
            self._transport.write(output)
        if session.finished:
            self._end(None)
        elif not self._has_ended:
            self._wake_after(min(session.reader.lacking, _PROGRESS_BYTES) or 1)

    def _wake_after(self, size: int) -> None:
        """Over a network a product comes in many small pieces, and to wake for each costs more than the product."""
        if size != self._low_water and self._transport:
            self._low_water = size
            with contextlib.suppress(OSError):  # the link may just have broken
                self._transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, size)

    def connection_lost(self, exc: Exception | None) -> None:
        reason = f"the link broke: {describe(exc)}" if exc else "the peer closed the connection"
        cure = None
        if self._session.reader.is_mid_message:
            reason += " in the middle of a message"
        elif not self._session.messages_received:
            reason += " without a word"
            cure = "check that it is an LDM and that it ALLOWs this host"
        is_orderly = exc is None and not self._session.reader.is_mid_message
        self._end(ClosedByPeer(reason, cure) if is_orderly else LinkDown(reason, cure))


_look_ups: dict[Address, Future[Any]] = {}


def _look_up(address: Address) -> Awaitable[Any]:
    """One that still hangs is waited for again, so that a dead resolver costs one thread for each name."""
    if address not in _look_ups or _look_ups[address].done():
        _look_ups[address] = start_in_thread("dns", partial(socket.getaddrinfo, *address, type=socket.SOCK_STREAM))
    return asyncio.shield(asyncio.wrap_future(_look_ups[address]))


def _explain(error: OSError, address: Address) -> LinkDown:
    if isinstance(error, socket.gaierror):
        return LinkDown(f"the name {address.host} does not resolve ({error.strerror})", "check its spelling and DNS")
    if isinstance(error, TimeoutError):
        return LinkDown(f"no answer from {address}", f"check that firewalls let TCP port {address.port} through")
    if isinstance(error, ConnectionRefusedError) or "[Errno 111]" in str(error):
        return LinkDown(f"connection refused by {address}", "check that an LDM is running there, on that port")
    return LinkDown(f"cannot connect to {address}: {os.strerror(error.errno) if error.errno else error}")
