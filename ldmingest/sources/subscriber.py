"""Keeps one subscription alive: connects, resumes, and comes back after any failure."""

import asyncio
import hashlib
import random
import time
from typing import Protocol

from ..config.sections.upstream import Upstream
from ..errors import Error
from ..ingest.intake import Position
from ..ingest.stats import SourceStats
from ..ldm.downstream import Refused, Subscription
from ..ldm.feedtypes import format_feedtype
from ..ldm.messages import ProductClass, Spec
from ..ldm.product import Info, Product
from ..runtime.backoff import Backoff
from ..runtime.gate import Gate
from ..runtime.log import log
from ..store.ledger import ResumePoint
from .link import Link

_HANDSHAKE_SECONDS = 30.0
_HEALTHY_SECONDS = 60.0
_IDLE_SECONDS = 1.0


class Sink(Protocol):
    gate: Gate

    def deliver(self, product: Product, source: SourceStats, position: Position | None = None) -> None: ...

    def wants(self, info: Info) -> bool: ...

    def too_large(self, info: Info, source: SourceStats, position: Position | None = None) -> None: ...

    def pass_position(self, position: Position | None) -> None: ...


def describe_specs(specs: tuple[Spec, ...]) -> str:
    return ", ".join(f"{format_feedtype(spec.feedtype)} {spec.pattern}" for spec in specs)


class Subscriber:
    def __init__(
        self, upstream: Upstream, sites: tuple[str, ...], sink: Sink, stats: SourceStats, max_product: int
    ) -> None:
        self._upstream = upstream
        self._specs = upstream.specs(sites)
        self._sink = sink
        self._stats = stats
        self._max_product = max_product
        self._log = log.bind(upstream=stats.name)
        request = hashlib.sha256(describe_specs(self._specs).encode()).hexdigest()[:12]
        #: Its name in the ledger. Another request is another stream, with a place of its own.
        self.resume_name = f"ldm {upstream.address} {request}"
        self._signature: bytes | None = None
        self._heard: float | None = None

    def resume_from(self, point: ResumePoint | None) -> None:
        if point:
            self._signature, self._heard = point

    async def run(self, *, raise_refusal: bool = False) -> None:
        after_drop, after_refusal = Backoff(0.5, 30), Backoff(4, 300)
        stats = self._stats
        while True:
            await self._sink.gate.opened()
            began, products = time.monotonic(), stats.products
            try:
                await self._subscribe()
            except Error as error:
                refused = isinstance(error, Refused)
                if refused and raise_refusal:
                    raise
                if stats.connected and (stats.products > products or time.monotonic() - began > _HEALTHY_SECONDS):
                    after_drop.reset()
                    after_refusal.reset()
                delay = (after_refusal if refused else after_drop).next_delay()
                event = "refused" if refused else "disconnected" if stats.connected else "unreachable"
                self._log.warning(f"upstream {event}", reason=str(error), retry_in=round(delay, 1))
                stats.connected, stats.detail = False, str(error)
                await asyncio.sleep(delay)
                stats.reconnects += 1

    async def _subscribe(self) -> None:
        upstream = self._upstream
        session = Subscription(
            ProductClass(self._specs, (max(0, int(time.time() - upstream.backlog)), 0)),
            self,
            max_product=self._max_product,
            after=self._signature,
            alternate=upstream.mode == "alternate",
            xid=random.getrandbits(32),
        )
        link = Link(session, self._sink.gate, min(upstream.timeout, _HANDSHAKE_SECONDS))

        def on_input() -> None:
            if session.receiving:
                if not self._stats.connected:
                    link.timeout = upstream.timeout
                    self._announce(session.granted.specs)
                heard, self._heard = self._heard, time.time()
                if self._signature and self._heard - (heard or 0) > _IDLE_SECONDS:
                    self._sink.pass_position((self.resume_name, self._signature))  # a silent radar is no outage

        link.on_input = on_input
        await link.connect(upstream.address)
        await link.run()

    def _announce(self, granted: tuple[Spec, ...]) -> None:
        upstream = self._upstream
        self._stats.connected, self._stats.detail = True, upstream.mode
        self._log.info("upstream connected", mode=upstream.mode, request=describe_specs(granted))
        if granted != self._specs:
            self._log.warning(
                "the upstream allows only part of the request; ask it to ALLOW the rest",
                asked=describe_specs(self._specs),
            )
        if self._heard and (outage := time.time() - self._heard) > max(upstream.backlog, 1):
            self._log.warning(
                "the outage was longer than backlog, so its first part is not asked for and is lost",
                outage_seconds=round(outage),
                backlog_seconds=round(upstream.backlog),
            )

    def _reach(self, info: Info) -> Position:
        # Only the signature is kept: a product's own time may be anything.
        self._signature = info.signature
        return self.resume_name, info.signature

    def take(self, product: Product) -> None:
        self._sink.deliver(product, self._stats, self._reach(product.info))

    def wants(self, info: Info) -> bool:
        if self._sink.wants(info):
            return True
        self._stats.declined += 1
        self._stats.latency = max(0.0, time.time() - info.created)
        self._sink.pass_position(self._reach(info))
        return False

    def too_large(self, info: Info) -> None:
        # Resuming after it keeps one oversized product from blocking the feed for ever.
        self._sink.too_large(info, self._stats, self._reach(info))
