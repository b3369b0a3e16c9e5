"""Keeps the subscription to one upstream alive: connects, resumes, and comes back after any failure."""

import asyncio
import math
import random
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from ...config.requests import Request, requests_for
from ...config.sections import Mode, Upstream
from ...errors import Error, Refused
from ...ingest.intake import Position
from ...ingest.stats import SourceStats
from ...ldm.downstream import Subscription
from ...ldm.messages import ProductClass, describe_specs
from ...ldm.product import Inflow, Info, Product, received_from
from ...runtime.clock import Clock
from ...runtime.gate import Gate
from ...runtime.log import log
from ...runtime.problems import Trouble
from ...runtime.retry import Backoff, retry
from ...store.ledger.volumes import ResumePoint
from .link import ClosedByPeer, Link
from .requests import PEACE_SECONDS, YIELD_SECONDS, Rivalry, resume_name

_HANDSHAKE_SECONDS = 30.0
_HEALTHY_SECONDS = 60.0
_IDLE_SECONDS = 1.0
#: Products do not come in the order of their creation, so a standby asks from this much earlier.
_OVERLAP_SECONDS = 60.0


class Sink(Protocol):
    gate: Gate

    def deliver(self, product: Product, source: SourceStats, position: Position | None = None) -> None: ...

    def stream(self, info: Info, source: SourceStats, reach: Callable[[], Position]) -> Inflow | None: ...

    def wants(self, info: Info, source: SourceStats) -> bool: ...

    def too_large(self, info: Info, source: SourceStats, position: Position | None = None) -> None: ...

    def pass_position(self, position: Position | None) -> None: ...


class _ClockWentBack(Error):
    """The request's start may lie in the future, so that the upstream would send nothing."""


@dataclass
class UpstreamClient:
    upstream: Upstream
    sites: tuple[str, ...]
    sink: Sink
    stats: SourceStats
    max_product: int
    clock: Clock = field(default_factory=Clock)
    #: A node adds its upstream to each product's origin, as LDM does.
    rewrites_origin: bool = False
    #: Called when a link has come up or gone down.
    on_change: Callable[[], None] = lambda: None

    def __post_init__(self) -> None:
        self.requests = requests_for(self.upstream, self.sites)
        self._since = 0.0
        self._connections = [_Connection(self, request) for request in self.requests]

    def resume_from(self, saved: Callable[[str], ResumePoint | None]) -> None:
        for connection in self._connections:
            if point := saved(connection.resume_name):
                connection.signature, connection.heard = point

    async def run(self, *, since: float = 0.0, raise_refusal: bool = False) -> None:
        """Until cancelled. It asks for nothing that was created before `since`, nor more than `backlog` ago."""
        self._since = since
        try:
            async with asyncio.TaskGroup() as group:
                for connection in self._connections:
                    group.create_task(connection.run(since, raise_refusal))
        except* Refused as refusals:
            raise refusals.exceptions[0] from None

    @property
    def has_place(self) -> bool:
        """Whether a product has ever come by this request."""
        return any(connection.signature for connection in self._connections)

    @property
    def is_whole(self) -> bool:
        """Every one of its connections is up."""
        return all(connection.is_up for connection in self._connections)

    @property
    def trouble(self) -> Trouble | None:
        return next(filter(None, (connection.trouble for connection in self._connections)), None)

    @property
    def reached(self) -> float:
        """Whatever was created before this time has come: through it, or before it was needed. 0 if unknown."""
        oldest = min(min(connection.oldest_recent) for connection in self._connections)
        return max(self._since, 0.0 if oldest == math.inf else oldest - _OVERLAP_SECONDS)

    def show_links(self, detail: str) -> None:
        self.stats.connected = any(connection.is_up for connection in self._connections)
        self.stats.detail = detail
        self.on_change()


class _Connection:
    def __init__(self, client: UpstreamClient, request: Request) -> None:
        self.resume_name = resume_name(client.upstream, request)
        self.signature: bytes | None = None
        self.heard: float | None = None
        self.is_up = False
        self.trouble: Trouble | None = None
        #: The earliest creation time in this minute of products, and in the one before.
        self.oldest_recent = [math.inf, math.inf]
        self._client = client
        self._request = request
        self._upstream = client.upstream
        self._sink = client.sink
        self._stats = client.stats
        self._log = log.bind(upstream=self._stats.name)
        self._granted_at = self._minute_began = 0.0
        self._has_rival = False

    async def run(self, since: float, raise_refusal: bool) -> None:
        after_drop = Backoff(0.5, 30)
        after_refusal = Backoff(4, 300)
        rivalry = Rivalry()
        signature = self.signature
        has_failed = False

        async def attempt() -> None:
            nonlocal signature
            self._stats.reconnects += has_failed
            await self._sink.gate.opened()
            signature = self.signature
            await self._subscribe(since)

        def choose_delay(error: Error) -> float:
            nonlocal has_failed
            if isinstance(error, Refused) and raise_refusal:
                raise error
            has_failed = True
            age = time.monotonic() - self._granted_at
            if self.is_up and (self.signature != signature or age > _HEALTHY_SECONDS):
                after_drop.reset()
                after_refusal.reset()
            if self.is_up and isinstance(error, ClosedByPeer):
                self._has_rival = rivalry.closed_in_good_order(age)
            else:
                self._has_rival = False
                rivalry.ended_otherwise()
            backoff = after_refusal if isinstance(error, Refused) else after_drop
            delay = YIELD_SECONDS if self._has_rival else backoff.next_delay()
            self._record_disconnect(error, delay)
            return delay

        try:
            while True:
                await retry(attempt, Error, after_drop, choose_delay)
        finally:
            self.is_up = False
            self.trouble = None
            self._client.show_links("not connected")

    def _record_disconnect(self, error: Error, delay: float) -> None:
        name = self._stats.name
        reason = str(error)
        if self._has_rival:
            self.trouble = self._rival_trouble()
            reason = f"{self.trouble.cause}; {self.trouble.cure}"
        elif not self.is_up:  # a link that comes straight back is no problem
            cure = error.cure or "check the network and the upstream; the daemon keeps trying"
            self.trouble = Trouble(
                name,
                f"The upstream {self._stats.title} is not feeding us.",
                error.cause,
                f"{cure[0].upper()}{cure[1:]}.",
            )
        event = "refused" if isinstance(error, Refused) else "disconnected" if self.is_up else "unreachable"
        self._log.warning(f"upstream {event}", reason=reason, retry_in=round(delay, 1))
        self.is_up = False
        self._client.show_links(reason)

    def _rival_trouble(self) -> Trouble:
        pattern = self._request[0].pattern
        return Trouble(
            self._stats.name,
            f"The upstream {self._stats.title} keeps ending our link, so data comes a minute late.",
            "another subscriber at this address, such as an LDM behind the same NAT, seems to make an equal request, "
            "and an LDM ends the older of the two",
            f'Make the two requests differ by extra parentheses in one pattern, as in pattern = "({pattern})".',
        )

    async def _subscribe(self, since: float) -> None:
        upstream = self._upstream
        clock = self._client.clock
        clock.check()
        steps_seen = clock.step_count
        now = time.time()
        start = max(0.0, now - upstream.backlog, since if since < now else 0.0)
        session = Subscription(
            ProductClass(self._request, (int(start), 0)),
            self,
            max_product=self._client.max_product,
            after=self.signature,
            alternate=upstream.mode is Mode.ALTERNATE,
            xid=random.getrandbits(32),
            streamer=self._stream,
        )
        link = Link(session, self._sink.gate, min(upstream.timeout, _HANDSHAKE_SECONDS))

        def on_input() -> None:
            if session.receiving:
                if not self.is_up:
                    link.timeout = upstream.timeout
                    self._announce(session.granted.specs, is_standby=upstream.mode is Mode.STANDBY)
                heard = self.heard
                self.heard = time.time()
                if self.signature and self.heard - (heard or 0) > _IDLE_SECONDS:
                    self._sink.pass_position((self.resume_name, self.signature))  # a silent radar is no outage

        def on_look() -> None:
            clock.check()
            if clock.step_count != steps_seen and clock.last_step and clock.last_step.seconds < 0:
                raise _ClockWentBack("our clock was set back, so the request is made again")
            self._pass_time(time.monotonic())

        link.on_input = on_input
        link.on_look = on_look
        await link.connect(upstream.address)
        await link.run()

    def _pass_time(self, now: float) -> None:
        if now - self._minute_began >= 60 and self.oldest_recent[0] < math.inf:
            self._minute_began = now
            self.oldest_recent = [math.inf, self.oldest_recent[0]]
        if self._has_rival and self.is_up and now - self._granted_at >= PEACE_SECONDS:
            self._has_rival = False
            self.trouble = None

    def _announce(self, granted: Request, *, is_standby: bool) -> None:
        upstream = self._upstream
        asked = describe_specs(self._request)
        self.is_up = True
        self._granted_at = time.monotonic()
        self._client.show_links(upstream.mode.value)
        self._log.info("upstream connected", mode=upstream.mode.value, request=describe_specs(granted))
        self.trouble = self.trouble if self._has_rival else None
        if granted != self._request:
            self._log.warning("the upstream allows only part of the request; ask it to ALLOW the rest", asked=asked)
            self.trouble = Trouble(
                self._stats.name,
                f"The upstream {self._stats.title} sends only part of what we ask for.",
                f"it allows {describe_specs(granted)}, and we ask for {asked}",
                "Ask its operator to ALLOW the rest, or ask only for the feeds that it allows.",
            )
        if self.heard and not is_standby and (outage := time.time() - self.heard) > max(upstream.backlog, 1):
            self._log.warning(
                "the outage was longer than backlog, so its first part is not asked for and is lost",
                outage_seconds=round(outage),
                backlog_seconds=round(upstream.backlog),
            )

    def _reach(self, info: Info) -> Position:
        # Only the signature is saved: a product's own time may be anything.
        self.signature = info.signature
        self.oldest_recent[0] = min(self.oldest_recent[0], info.seconds)
        return self.resume_name, info.signature

    def take(self, product: Product) -> None:
        if self._client.rewrites_origin:
            product = received_from(product, self._upstream.address.host)
        self._sink.deliver(product, self._stats, self._reach(product.info))

    def _stream(self, info: Info) -> Inflow | None:
        if self._client.rewrites_origin:
            info = received_from(Product(info, b""), self._upstream.address.host).info
        return self._sink.stream(info, self._stats, lambda: self._reach(info))

    def wants(self, info: Info) -> bool:
        if self._sink.wants(info, self._stats):
            return True
        self._stats.declined += 1
        self._stats.latency = max(0.0, time.time() - info.created)
        self._sink.pass_position(self._reach(info))
        return False

    def too_large(self, info: Info) -> None:
        # Resuming after it keeps one oversized product from blocking the feed for ever.
        self._sink.too_large(info, self._stats, self._reach(info))
