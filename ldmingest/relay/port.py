"""Opens the LDM port, waits for it if it must, and runs the server on it."""

import asyncio
import math
import socket
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from ..config.settings import Config
from ..errors import Error
from ..ingest.intake import Intake
from ..runtime.address import Address
from ..runtime.listen import Listeners, PortInUse, bound_address
from ..runtime.log import log
from ..runtime.problems import Area, Problems
from ..runtime.retry import Backoff, retry
from ..runtime.service import Apply, Handler, NeedsRestart, Payload, Service, StopStep
from ..runtime.status import NOT_IN_JSON, Metric, Report, Status
from ..runtime.threads import in_thread
from ..sources.push import PushTarget
from .accounts import DownstreamAccounts
from .feeder import Feeder
from .queued import QueueSupply
from .refusals import RefusalStatus
from .server import LdmServer

_RETRY_SECONDS = 5.0
_SETTING = "server.listen"


@dataclass(frozen=True, slots=True)
class PortStatus(Status):
    address: str
    listening: Annotated[bool, Metric("server_listening", "Whether the LDM port is open.")]
    pushers: list[str]
    refusals: list[RefusalStatus]
    downstreams: Annotated[int, NOT_IN_JSON, Metric("downstreams", "Downstreams that are subscribed now.")]
    refusal_counts: Annotated[
        dict[str, int],
        NOT_IN_JSON,
        Metric("server_refusals_total", "Connections and requests that the LDM port refused.", by="reason"),
    ]


class LdmPort(Service[Config]):
    stops_at = StopStep.SOURCES
    reloads = ("server",)

    def __init__(self, config: Config, intake: Intake, sockets: Listeners, problems: Problems) -> None:
        self._config = config
        self._intake = intake
        self._sockets = sockets
        self._problems = problems
        self._address = _address_of(config)
        self._server: LdmServer | None = None
        self._listener: socket.socket | None = None
        self._listening_on: Address | None = None
        self._reloaded = asyncio.Event()

    async def open(self) -> None:
        settings = self._config.server
        if not settings or not self._address:
            return
        assert self._intake.queue is not None  # [server] turns it on
        feeder = Feeder(QueueSupply(self._intake.queue), DownstreamAccounts(self._problems))
        self._server = LdmServer(settings, feeder, self._push_target)
        try:
            self._listener = await self._listen()
        except Error as error:
            if not settings.wait_for_port:
                raise
            self._report_port(error)

    async def _listen(self) -> socket.socket:
        return await in_thread("listen", self._sockets.open, self._address, _SETTING)  # the address may be a name

    async def run(self) -> None:
        if not self._server:
            return
        listener = self._listener or await retry(
            self._listen, Error, Backoff(_RETRY_SECONDS), self._report_port, self._reloaded
        )
        self._problems.clear(Area.RELAY, _SETTING)
        self._listening_on = bound_address(listener)
        self._announce()
        await self._server.run(listener)

    def _report_port(self, error: Error) -> float | None:
        """A port that is in use may be an LDM's. Trying by the clock would take it while that LDM restarts."""
        is_in_use = isinstance(error, PortInUse)
        cure = str(error.cure)
        then = (
            f"Then run `{self._problems.command('reload')}`." if is_in_use else "The port is tried every few seconds."
        )
        self._problems.report(
            Area.RELAY,
            _SETTING,
            what="No downstream can be fed, because the LDM port is not open.",
            cause=f"{error.cause[:1].upper()}{error.cause[1:]}.",
            cure=f"{cure[:1].upper()}{cure[1:]}. {then}",
        )
        return math.inf if is_in_use else None

    def _announce(self) -> None:
        settings = self._config.server
        if not settings or not self._listening_on:
            return
        self._show_as_source()
        if settings.takes_pushes:
            log.info("taking pushed products", address=str(self._listening_on))
        if settings.feeds_downstreams:
            log.info("serving downstreams", address=str(self._listening_on))

    def _show_as_source(self) -> None:
        """A node that is fed only by `insert` is ready once it listens, like one that is fed by pushes."""
        config = self._config
        if not config.server or not self._listening_on:
            return
        if config.server.takes_pushes or not (config.upstream or config.bucket):
            stats = self._push_target().stats
            stats.connected = True
            stats.detail = f"listening on {self._listening_on}"
        else:
            self._intake.engine.stats.sources.pop("push", None)

    def _push_target(self) -> PushTarget:
        stats = self._intake.engine.stats.source("push", "push")
        return PushTarget(self._intake, stats, self._config.limits.largest_record)

    def prepare_reload(self, old: Config, new: Config) -> Apply:
        if _address_of(new) != self._address:
            raise NeedsRestart(f"{_SETTING} has changed")

        async def apply() -> None:
            self._config = new
            self._reloaded.set()
            if self._server and new.server and new.server != old.server:
                await self._server.reconfigure(new.server)
                self._announce()
            self._show_as_source()

        return apply

    def handlers(self) -> Mapping[str, Handler]:
        async def tell_standings(request: dict[str, Any], _payload: Payload) -> dict[str, Any]:
            queue = self._intake.queue
            found = await queue.cursor(request["product"]).read(1) if queue and self._server else []
            standings = [
                {"host": each.peer.host, "request": each.described, "standing": each.standing(product, product.seq)}
                for product in found
                if product.seq == request["product"] and self._server
                for each in self._server.feeder.downstreams
            ]
            return {"downstreams": standings}

        return {"downstreams at": tell_standings}

    def status(self) -> Report:
        if not (server := self._server):
            return {"server": None, "downstreams": []}
        feeder = server.feeder
        port = PortStatus(
            address=str(self._listening_on or self._address),
            listening=self._listening_on is not None,
            pushers=server.pushers,
            refusals=server.refusals.status(),
            downstreams=len(feeder.downstreams),
            refusal_counts=dict(server.refusals.counts),
        )
        return {"server": port, **feeder.accounts.status(feeder.downstreams)}


def _address_of(config: Config) -> Address | None:
    return config.server.listen if config.server else None
