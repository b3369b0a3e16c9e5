"""The LDM port: it feeds downstreams from the queue and takes pushed products."""

import asyncio
import contextlib
import errno
import socket
from collections.abc import Iterator
from functools import partial
from typing import Any

from prometheus_client.core import Metric

from ...config.sections import Server
from ...config.settings import Config
from ...errors import Error
from ...relay.accounts import Accounts
from ...relay.feeder import Feeder
from ...relay.queued import QueueSupply
from ...relay.refusals import Reason
from ...relay.server import LdmServer
from ...runtime.address import Address
from ...runtime.listen import bound_address
from ...runtime.log import log
from ...runtime.problems import Area
from ...runtime.status import counted, single
from ...runtime.threads import in_thread
from ...sources.push import PushTarget
from ..node import Node
from ..part import Apply, NeedsRestart, Part, StopStep
from .intake import IntakePart
from .queue import QueuePart

_RETRY_SECONDS = 5.0
_SETTING = "server.listen"


class ServerPart(Part):
    stops_at = StopStep.SOURCES
    reloads = ("server",)

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._address = _address_of(node.config)
        self._server: LdmServer | None = None
        self._listener: socket.socket | None = None
        self._listening_on: Address | None = None
        self._is_port_in_use = False
        self._reloaded = asyncio.Event()

    async def open(self) -> None:
        node, settings = self.node, self.node.config.server
        if not settings or not self._address:
            return
        queue = node.part(QueuePart).queue
        assert queue is not None  # [server] turns it on
        self._server = LdmServer(settings, Feeder(QueueSupply(queue), Accounts(node.problems)), self._push_target)
        try:
            self._listener = node.sockets.open(self._address, _SETTING)
        except Error as error:
            if not settings.wait_for_port:
                raise
            self._report_port(error)

    async def run(self) -> None:
        if not self._server or not self._address:
            return
        while self._listener is None:
            # A port that is in use may be an LDM's. Trying by the clock would take it while that LDM restarts.
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._reloaded.wait(), None if self._is_port_in_use else _RETRY_SECONDS)
            self._reloaded.clear()
            try:
                self._listener = await in_thread("listen", self.node.sockets.open, self._address, _SETTING)
            except Error as error:
                self._report_port(error)
        self.node.problems.clear(Area.RELAY, _SETTING)
        self._listening_on = bound_address(self._listener)
        self._announce()
        await self._server.run(self._listener)

    def _report_port(self, error: Error) -> None:
        cause, _, cure = str(error).partition("; ")
        self._is_port_in_use = getattr(error.__context__, "errno", None) == errno.EADDRINUSE
        retry = "Then run `ldmingest reload`." if self._is_port_in_use else "The port is tried every few seconds."
        self.node.problems.report(
            Area.RELAY,
            _SETTING,
            what="No downstream can be fed, because the LDM port is not open.",
            cause=f"{cause[:1].upper()}{cause[1:]}.",
            cure=f"{cure[:1].upper()}{cure[1:]}. {retry}",
        )

    def _announce(self) -> None:
        config, address = self.node.config, str(self._listening_on)
        if not config.server or not self._listening_on:
            return
        self._show_as_source()
        if config.server.takes_pushes:
            log.info("taking pushed products", address=address)
        if config.server.feeds_downstreams:
            log.info("serving downstreams", address=address)

    def _show_as_source(self) -> None:
        """A node that is fed only by `insert` is ready once it listens, like one that is fed by pushes."""
        config = self.node.config
        if not config.server or not self._listening_on:
            return
        if config.server.takes_pushes or not (config.upstream or config.bucket):
            stats = self._push_target().stats
            stats.connected, stats.detail = True, f"listening on {self._listening_on}"
        else:
            self.node.stats.sources.pop("push", None)

    def _push_target(self) -> PushTarget:
        node = self.node
        intake, stats = node.part(IntakePart).intake, node.stats.source("push", "push")
        return PushTarget(intake, stats, node.config.limits.max_product_size)

    def prepare_reload(self, config: Config) -> Apply | None:
        if _address_of(config) != self._address:
            raise NeedsRestart(f"{_SETTING} has changed")
        if not self._server or not config.server:
            return None
        return partial(self._apply, self._server, config.server, has_changed=config.server != self.node.config.server)

    async def _apply(self, server: LdmServer, settings: Server, *, has_changed: bool) -> None:
        self._reloaded.set()
        if has_changed:
            await server.reconfigure(settings)
            self._announce()
        self._show_as_source()

    def status(self) -> dict[str, Any]:
        if not self._server:
            return {"server": None, "downstreams": []}
        feeder = self._server.feeder
        server = {
            "address": str(self._listening_on or self._address),
            "listening": self._listening_on is not None,
            "pushers": self._server.pushers,
            "refusals": self._server.refusals.status(),
        }
        return {"server": server, "downstreams": feeder.accounts.status(feeder.downstreams)}

    def metrics(self) -> Iterator[Metric]:
        if server := self._server:
            yield single("server_listening", "Whether the LDM port is open.", self._listening_on is not None)
            yield single("downstreams", "Downstreams that are subscribed now.", len(server.feeder.downstreams))
            text = "Connections and requests that the LDM port refused."
            yield counted("server_refusals_total", text, "reason", server.refusals.counts, " ".join(Reason))
            yield from server.feeder.accounts.metrics()


def _address_of(config: Config) -> Address | None:
    return config.server.listen if config.server else None
