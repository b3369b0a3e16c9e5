"""Takes the products that one sender pushes, such as `ldmsend` or `pqsend`."""

import asyncio
import socket
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import Error, describe
from ..ingest.intake import Intake
from ..ingest.stats import SourceStats
from ..ldm.downstream import Push
from ..ldm.messages import Spec
from ..ldm.posix import Selector
from ..ldm.product import Inflow, Info, Product, received_from
from ..ldm.receiving import Skipping
from ..runtime.log import log
from .ldm.link import Link, LinkDown


class PushTarget(NamedTuple):
    """Where pushed products go."""

    intake: Intake
    stats: SourceStats
    max_product: int


class Pusher:
    def __init__(self, target: PushTarget, host: str, allowed: Sequence[Spec]) -> None:
        self._intake = target.intake
        self._stats = target.stats
        self._host = host
        self._selector = Selector(allowed)
        self._session = Push(allowed, self, max_product=target.max_product, streamer=self._stream)
        self._input_came = asyncio.Event()

    def allow(self, allowed: Sequence[Spec]) -> None:
        """Change what the sender may push from now on."""
        self._session.allowed, self._selector = allowed, Selector(allowed)

    async def run(self, peer: socket.socket, first_bytes: bytes, idle_timeout: float) -> None:
        """Serve the connection until it ends. `first_bytes` have already been read from it."""
        link = Link(self._session, self._intake.gate, idle_timeout)
        link.on_input = self._input_came.set
        try:
            await self._intake.gate.opened()
            self._session.feed(first_bytes)
            transport, _ = await asyncio.get_running_loop().connect_accepted_socket(lambda: link, peer)
            async with asyncio.TaskGroup() as halves:
                confirming = halves.create_task(self._confirm(transport))
                try:
                    await link.run()
                except Error as error:  # a TaskGroup would keep it in a cycle, and with it this frame
                    self._log_end(error)
                confirming.cancel()
        except* (Error, OSError) as ended:
            self._log_end(ended.exceptions[0])
        finally:
            link.close()

    def _log_end(self, error: Exception) -> None:
        orderly = isinstance(error, LinkDown) and not self._session.reader.is_mid_message
        (log.debug if orderly else log.warning)("a sender's link ended", host=self._host, detail=describe(error))

    async def _confirm(self, transport: asyncio.WriteTransport) -> None:
        session = self._session
        while True:
            while count := len(session.unconfirmed):
                await self._intake.durable()
                session.confirm(count)
                transport.write(session.take_outgoing())
            await self._input_came.wait()
            self._input_came.clear()

    def wants(self, info: Info) -> bool:
        return self._selector.selects(info) and self._intake.wants(info)

    def take(self, product: Product) -> None:
        if self._selector.selects(product.info):
            self._intake.deliver(received_from(product, self._host), self._stats, once=True)
        else:
            self._refuse(product.info)

    def _stream(self, info: Info) -> Inflow | None:
        if self._selector.selects(info):
            return self._intake.stream(received_from(Product(info, b""), self._host).info, self._stats, once=True)
        self._refuse(info)
        return Skipping()

    def _refuse(self, info: Info) -> None:
        self._intake.refuse(info, self._stats, "not_accepted", "its host may not push it")

    def too_large(self, info: Info) -> None:
        self._intake.too_large(info, self._stats)
