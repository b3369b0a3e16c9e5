"""Finds out a peer's names. A name counts only if it resolves to the peer's address."""

import asyncio
import contextlib
import socket
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from ..runtime.threads import in_thread
from .access import Access, Peer

_PATIENCE_SECONDS = 10.0
_REMEMBER_SECONDS = 5.0  # long enough for the downstreams that come back together after a restart
_MAX_THREADS = 64

T = TypeVar("T")


class _OwnName(NamedTuple):
    confirmed: str | None = None
    unconfirmed: str | None = None


class Names:
    def __init__(self) -> None:
        # Apart, because a stranger chooses how long the look-up of its own name takes.
        self._addresses_of_name = _Lookups[list[str]](_addresses, [])
        self._name_of_address = _Lookups(_own_name, _OwnName())

    async def identify(self, address: str, access: Access) -> Peer:
        """It looks up only what the rules depend on. A look-up that fails or takes too long gives no name."""
        listed = {name: self._addresses_of_name.start(name) for name in access.names_to_resolve(address)}
        reverse = self._name_of_address.start(address) if access.needs_name_of(address) else None
        if lookups := [lookup for lookup in (*listed.values(), reverse) if lookup]:
            await asyncio.wait(lookups, timeout=_PATIENCE_SECONDS)
        own = reverse.result() if reverse and reverse.done() else _OwnName()
        fitting = frozenset(name for name, lookup in listed.items() if lookup.done() and address in lookup.result())
        return Peer(address, own.confirmed, fitting, own.unconfirmed)


class _Lookups(Generic[T]):
    """Runs each look-up once for all who ask. One that fails gives `nothing`."""

    def __init__(self, look_up: Callable[[str], T], nothing: T) -> None:
        self._look_up = look_up
        self._nothing = nothing
        self._known: dict[str, asyncio.Task[T]] = {}
        self._turns = asyncio.Semaphore(_MAX_THREADS)

    def start(self, question: str) -> asyncio.Task[T]:
        if question not in self._known:
            self._known[question] = asyncio.create_task(self._answer(question))
        return self._known[question]

    async def _answer(self, question: str) -> T:
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                await self._turns.acquire()
            try:
                return await in_thread("dns", self._look_up, question)
            finally:
                self._turns.release()
        except (OSError, UnicodeError):
            return self._nothing
        finally:
            asyncio.get_running_loop().call_later(_REMEMBER_SECONDS, self._known.pop, question)


def _addresses(name: str) -> list[str]:
    return [str(address[0]) for *_, address in socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)]


def _own_name(address: str) -> _OwnName:
    name, _ = socket.getnameinfo((address, 0), socket.NI_NAMEREQD)
    if not name.isascii():
        return _OwnName()
    with contextlib.suppress(OSError):
        if address in _addresses(name):
            return _OwnName(confirmed=name)
    return _OwnName(unconfirmed=name)
