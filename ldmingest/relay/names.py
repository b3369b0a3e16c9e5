"""Finds out a peer's names. A name counts only if it resolves to the peer's address."""

import asyncio
import socket
from collections.abc import Callable

from ..runtime.threads import Threads
from .access import Access, Peer

_PATIENCE_SECONDS = 10.0
_REMEMBER_SECONDS = 5.0  # long enough for the downstreams that come back together after a restart
_MAX_THREADS = 64


class Names:
    def __init__(self) -> None:
        # Apart, because a stranger chooses how long the look-up of its own name takes.
        self._addresses_of_name = _Lookups(_addresses)
        self._names_of_address = _Lookups(_confirmed_names)

    async def identify(self, address: str, access: Access) -> Peer:
        """It looks up only what the rules depend on. A look-up that fails or takes too long gives no name."""
        listed = {name: self._addresses_of_name.start(name) for name in access.names_to_resolve(address)}
        own = [self._names_of_address.start(address)] if access.needs_name_of(address) else []
        if listed or own:
            await asyncio.wait([*listed.values(), *own], timeout=_PATIENCE_SECONDS)
        return Peer(
            address,
            next((name for lookup in own for name in _found(lookup)), None),
            frozenset(name for name, lookup in listed.items() if address in _found(lookup)),
        )


def _found(lookup: asyncio.Future[list[str]]) -> list[str]:
    return lookup.result() if lookup.done() else []


class _Lookups:
    """Runs each look-up once for all who ask."""

    def __init__(self, look_up: Callable[[str], list[str]]) -> None:
        self._look_up = look_up
        self._known: dict[str, asyncio.Task[list[str]]] = {}
        self._threads = Threads("dns")
        self._turns = asyncio.Semaphore(_MAX_THREADS)

    def start(self, question: str) -> asyncio.Task[list[str]]:
        if question not in self._known:
            self._known[question] = asyncio.create_task(self._answer(question))
        return self._known[question]

    async def _answer(self, question: str) -> list[str]:
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                await self._turns.acquire()
            try:
                return await self._threads.run(self._look_up, question)
            finally:
                self._turns.release()
        except (OSError, UnicodeError):
            return []
        finally:
            asyncio.get_running_loop().call_later(_REMEMBER_SECONDS, self._known.pop, question)


def _addresses(name: str) -> list[str]:
    return [str(address[0]) for *_, address in socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)]


def _confirmed_names(address: str) -> list[str]:
    name, _ = socket.getnameinfo((address, 0), socket.NI_NAMEREQD)
    return [name] if name.isascii() and address in _addresses(name) else []
