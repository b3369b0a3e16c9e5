"""Finds out a peer's names. A name is confirmed if it resolves to the peer's address."""

import asyncio
import socket
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from ..errors import Error
from ..ldm.product import WIRE_TEXT
from ..runtime.threads import in_thread
from .access import Access, Peer

_PATIENCE_SECONDS = 10.0
#: Longer than a resolver takes to give up.
_LIMITING_NAME_SECONDS = 60.0
_REMEMBER_SECONDS = 5.0  # long enough for the downstreams that come back together after a restart
_MAX_THREADS = 64

T = TypeVar("T")


class Names:
    def __init__(self) -> None:
        # Apart, because a stranger chooses how long the look-up of its own name takes.
        self._addresses_of_name = _Lookups[list[str]](_addresses, [])
        self._name_of_address = _Lookups(_name, "")
        self._addresses_of_own_name = _Lookups[list[str]](_addresses, [])

    async def identify(self, address: str, access: Access, *, is_new: bool = True) -> Peer:
        """It looks up only what the rules depend on. A look-up that fails or takes too long gives no name.

        For a new peer, a name that might take rights away is waited for, as in LDM. Raises Error if it never comes.
        """
        listed = {name: self._addresses_of_name.start(name) for name in access.names_to_resolve(address)}
        loop = asyncio.get_running_loop()
        deadline = loop.time() + _PATIENCE_SECONDS

        async def wait_for(*lookups: asyncio.Task[Any]) -> None:
            if lookups:
                await asyncio.wait(lookups, timeout=deadline - loop.time())

        name = ""
        is_confirmed = False
        if access.needs_name_of(address):
            await wait_for(reverse := self._name_of_address.start(address))
            if is_new and access.may_be_limited_by_name(address):
                await asyncio.wait([reverse], timeout=_LIMITING_NAME_SECONDS)
                if not reverse.done() or reverse.result() is None:
                    raise Error(f"the name of {address} cannot be looked up, and a rule for it may limit that host")
            name = (reverse.done() and reverse.result()) or ""
        if name and name.isascii():
            await wait_for(forward := self._addresses_of_own_name.start(name))
            is_confirmed = forward.done() and address in (forward.result() or ())
        await wait_for(*listed.values())
        found = {name: lookup.result() or () for name, lookup in listed.items() if lookup.done()}
        fitting = frozenset(name for name, addresses in found.items() if address in addresses)
        return Peer(address, name, fitting) if is_confirmed else Peer(address, None, fitting, name or None)


class _Lookups(Generic[T]):
    """Runs each look-up once for all who ask. One that fails gives `nothing`, and one that gets no turn None."""

    def __init__(self, look_up: Callable[[str], T], nothing: T) -> None:
        self._look_up = look_up
        self._nothing = nothing
        self._known: dict[str, asyncio.Task[T | None]] = {}
        self._turns = asyncio.Semaphore(_MAX_THREADS)

    def start(self, question: str) -> asyncio.Task[T | None]:
        if question not in self._known:
            self._known[question] = asyncio.create_task(self._answer(question))
        return self._known[question]

    async def _answer(self, question: str) -> T | None:
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                await self._turns.acquire()
            try:
                return await in_thread("dns", self._look_up, question)
            finally:
                self._turns.release()
        except TimeoutError:
            return None
        except (OSError, UnicodeError):
            return self._nothing
        finally:
            asyncio.get_running_loop().call_later(_REMEMBER_SECONDS, self._known.pop, question)


def _addresses(name: str) -> list[str]:
    return [str(address[0]) for *_, address in socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)]


def _name(address: str) -> str:
    name, _ = socket.getnameinfo((address, 0), socket.NI_NAMEREQD)
    return name.encode(errors="replace").decode(WIRE_TEXT)
