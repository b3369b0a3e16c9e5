"""Takes products that `ldmsend` and `pqsend` push, from listed hosts only."""

import asyncio
import contextlib
import ipaddress
import socket
from collections.abc import Iterable

from ..config.sections.server import Server
from ..errors import Error, describe
from ..ingest.intake import Intake
from ..ingest.stats import SourceStats
from ..ldm.downstream import Push
from ..ldm.feedtypes import ANY
from ..ldm.messages import Spec
from ..ldm.posix import Pattern, Selector
from ..ldm.product import Info, Product
from ..runtime.listen import bound_address
from ..runtime.log import log
from .link import Link, LinkDown

_LOOKUP_SECONDS = 10.0
_REFUSAL_SECONDS = 3.0
_REFUSAL_MESSAGE_LIMIT = 16_384


class _Pusher:
    """Handles one connection's products."""

    def __init__(self, allowed: list[Spec], intake: Intake, stats: SourceStats) -> None:
        self._selector = Selector(allowed)
        self._intake = intake
        self._stats = stats

    def wants(self, info: Info) -> bool:
        return self._selector.selects(info) and self._intake.wants(info)

    def take(self, product: Product) -> None:
        if self._selector.selects(product.info):
            self._intake.deliver(product, self._stats)
        else:
            self._intake.refuse(product.info, self._stats, "not_accepted", "its host may not push it")

    def too_large(self, info: Info) -> None:
        self._intake.too_large(info, self._stats)


class PushServer:
    def __init__(self, settings: Server, intake: Intake, stats: SourceStats, max_product: int) -> None:
        self._settings = settings
        self._intake = intake
        self._stats = stats
        self._max_product = max_product
        self._rules = [(Pattern(r.hosts, ignore_case=True), Spec(r.feed, r.pattern)) for r in settings.rule]
        self._names = [host for host in settings.accept if "/" not in host]
        self._networks = [ipaddress.ip_network(host) for host in settings.accept if "/" in host]
        # Counted apart, so that strangers cannot use up the places of listed hosts.
        self._strangers = self._senders = 0

    async def run(self, listener: socket.socket) -> None:
        self._stats.connected, self._stats.detail = True, f"listening on {bound_address(listener)}"
        log.info("taking pushed products", address=str(bound_address(listener)))
        async with asyncio.TaskGroup() as connections:
            while True:
                try:
                    peer, address = await asyncio.get_running_loop().sock_accept(listener)
                except OSError as error:
                    log.warning("cannot accept a connection", detail=describe(error))
                    await asyncio.sleep(0.5)
                    continue
                connections.create_task(self._serve(peer, address[0].removeprefix("::ffff:")))
                await asyncio.sleep(0)

    async def _serve(self, peer: socket.socket, host: str) -> None:
        limit = self._settings.max_connections
        with peer:
            listed = any(ipaddress.ip_address(host) in network for network in self._networks)
            allowed = [Spec(ANY, ".*")] if listed else []
            if not listed and self._strangers < limit:
                self._strangers += 1
                try:
                    allowed = await self._allowed_by_name(host)
                    if not allowed:
                        log.warning("a host that is not listed was turned away; see server.accept", host=host)
                        await self._converse(peer, host, [])
                        return
                finally:
                    self._strangers -= 1
            if not allowed or self._senders >= limit:
                log.warning("a connection was closed at server.max_connections", host=host)
                return
            self._senders += 1
            try:
                await self._converse(peer, host, allowed)
            finally:
                self._senders -= 1

    async def _converse(self, peer: socket.socket, host: str, allowed: list[Spec]) -> None:
        limit = self._max_product if allowed else _REFUSAL_MESSAGE_LIMIT
        session = Push(allowed, _Pusher(allowed, self._intake, self._stats), max_product=limit)
        link = Link(session, self._intake.gate, self._settings.idle_timeout if allowed else _REFUSAL_SECONDS)
        try:
            await asyncio.get_running_loop().connect_accepted_socket(lambda: link, peer)
            await link.run()
        except (Error, OSError) as error:
            orderly = isinstance(error, LinkDown) and not session.reader.pending
            (log.debug if orderly else log.warning)("a sender's link ended", host=host, detail=describe(error))

    async def _allowed_by_name(self, host: str) -> list[Spec]:
        """A name counts only if it resolves to the address."""
        loop, names = asyncio.get_running_loop(), [host]
        with contextlib.suppress(OSError):
            async with asyncio.timeout(_LOOKUP_SECONDS):
                for name in self._names:
                    if host in await _addresses(name):
                        return [Spec(ANY, ".*")]
                if any(pattern.search(host) is None for pattern, _ in self._rules):
                    name, _ = await loop.getnameinfo((host, 0), socket.NI_NAMEREQD)
                    if name.isascii() and host in await _addresses(name):
                        names.append(name)
        return [spec for pattern, spec in self._rules if any(pattern.search(n) is not None for n in names)]


async def _addresses(name: str) -> Iterable[object]:
    try:
        found = await asyncio.get_running_loop().getaddrinfo(name, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return ()
    return [address[0] for *_, address in found]
