"""All the upstreams together: which of them are connected now, and how each is doing."""

import asyncio
import math
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated

from ...config.requests import requests_for
from ...config.sections import Mode, Upstream
from ...config.settings import Config
from ...ingest.feed_health import FeedState, Lateness
from ...ingest.stats import SourceStats, Stats
from ...ldm.feedtypes import NEXRAD2, say_feed
from ...runtime.clock import Clock
from ...runtime.log import log
from ...runtime.problems import Area, Problems, Trouble
from ...runtime.service import Apply, Service, StopStep
from ...runtime.status import NOT_IN_JSON, Label, Metric, Report, Status
from ...runtime.threads import in_thread
from ...runtime.units import say_count, say_duration
from ...runtime.waiting import wait_for_look
from ...store.ledger.volumes import ResumePoint
from .client import Sink, UpstreamClient
from .failover import Ailment, Failover, UpstreamHealth

#: How often an upstream is judged within the shortest of its limits, if the usual looks are too rare for that.
_LOOKS_PER_LIMIT = 20
_SHORTEST_LOOK_SECONDS = 0.25
_MOST_SITES_NAMED = 4
#: How long an upstream is late, or its radars are all silent, before that is a problem.
_PATIENCE_SECONDS = 900.0


@dataclass
class _Member:
    client: UpstreamClient
    health: UpstreamHealth
    failover: Failover | None
    task: asyncio.Task[None] | None = None
    products_seen: int = 0
    lateness: Lateness = field(default_factory=Lateness)
    changed_at: float = field(default_factory=time.time)


@dataclass(frozen=True, slots=True)
class StandbyStatus(Status):
    name: Annotated[str, Label("upstream")]
    active: bool
    reason: str
    since: float

    @property
    def is_idle(
        self,
    ) -> Annotated[bool, NOT_IN_JSON, Metric("upstream_standing_by", "1 while a standby is not needed.")]:
        return not self.active


class Upstreams(Service[Config]):
    stops_at = StopStep.SOURCES
    reloads = ("upstream", "sites")

    def __init__(
        self,
        config: Config,
        sink: Sink,
        stats: Stats,
        clock: Clock,
        problems: Problems,
        resume_point: Callable[[str], ResumePoint | None],
        *,
        raise_refusal: bool = False,
    ) -> None:
        """`resume_point` blocks. With `raise_refusal`, an upstream's refusal ends `run`."""
        self._first_config = config
        self._sink = sink
        self._stats = stats
        self._clock = clock
        self._problems = problems
        self._resume_point = resume_point
        self._raise_refusal = raise_refusal
        self._members: list[_Member] = []
        self._wake = asyncio.Event()
        self._changing = asyncio.Lock()

    async def open(self) -> None:
        await self.use(self._first_config.upstream, self._first_config.sites)

    def prepare_reload(self, old: Config, new: Config) -> Apply:
        return partial(self.use, new.upstream, new.sites)

    async def use(self, upstreams: Sequence[Upstream], sites: tuple[str, ...]) -> None:
        """Make these the upstreams. A link whose settings and request are unchanged stays up."""
        for site in sites:
            self._stats.site(site)  # so that a radar which is never heard has metrics too
        wanted = {(upstream, tuple(requests_for(upstream, sites))): upstream for upstream in upstreams}
        had = {(m.client.upstream, tuple(m.client.requests)): m for m in self._members}
        async with self._changing:  # or a standby would find nothing before it, and take over
            # First, because a new link would be an equal request beside the old one.
            await self._disconnect([member for key, member in had.items() if key not in wanted])
            self._members = [
                had.get(key) or await self._new_member(upstream, sites) for key, upstream in wanted.items()
            ]
        names = {upstream.name for upstream in upstreams}
        for name in {member.health.name for member in had.values()} - names:
            self._stats.sources.pop(name, None)
        self._problems.keep_only(Area.UPSTREAM, names)
        self._wake.set()

    async def _new_member(self, upstream: Upstream, sites: tuple[str, ...]) -> _Member:
        failover = Failover(upstream.failover_after, upstream.hold_down) if upstream.mode is Mode.STANDBY else None
        stats = self._stats.source(upstream.name, "ldm")
        if stats.request not in (None, _request_of(upstream, sites)) and not sites:  # the name has passed to another
            stats = self._stats.sources[upstream.name] = SourceStats(upstream.name, "ldm")
        limit = self._first_config.limits.largest_record
        client = UpstreamClient(upstream, sites, self._sink, stats, limit, self._clock, rewrites_origin=True)
        client.on_change = self._wake.set
        await in_thread("state", client.resume_from, self._resume_point)
        stats.host = _host_of(upstream)
        stats.request = _request_of(upstream, sites)
        stats.has_delivered_before = client.has_place
        return _Member(client, UpstreamHealth(upstream.name), failover, products_seen=_products(client))

    async def run(self) -> None:
        looked = time.monotonic()
        try:
            while True:
                async with self._changing:
                    now = time.monotonic()
                    for place, member in enumerate(self._members):
                        self._observe(member, now, now - looked)
                        self._steer(member, self._members[:place], now)
                        self._report(member, now)
                looked = now
                await wait_for_look(self._wake, self._seconds_between_looks())
        finally:
            await self._disconnect(self._members)

    def _seconds_between_looks(self) -> float:
        limits = [member.client.upstream.late_after for member in self._members]
        for standby in (member.client.upstream for member in self._members if member.failover):
            limits += [standby.failover_after, standby.hold_down]
        return max(_SHORTEST_LOOK_SECONDS, min(filter(None, limits), default=math.inf) / _LOOKS_PER_LIMIT)

    async def _disconnect(self, members: Sequence[_Member]) -> None:
        await asyncio.gather(*(m.task for m in members if m.task and m.task.cancel()), return_exceptions=True)

    def _observe(self, member: _Member, now: float, elapsed: float) -> None:
        client = member.client
        if member.task and member.task.done():
            member.task.result()
        if not self._sink.gate.is_open:
            member.health.excuse(elapsed)
        products = member.products_seen
        member.products_seen = _products(client)
        # With one of several connections down, some radars are not coming.
        has_news = member.products_seen > products and client.is_whole
        if has_news:
            member.lateness.judge(now, client.stats.latency or 0.0, client.upstream.late_after)
        is_late = member.lateness.state is not FeedState.OK
        member.health.observe(now, is_connected=client.is_whole, has_news=has_news, is_late=is_late)

    def _steer(self, member: _Member, before: Sequence[_Member], now: float) -> None:
        client = member.client
        failover = member.failover
        earlier = [other for other in before if other.client.upstream.feed & client.upstream.feed]
        is_wanted = failover is None or failover.decide([other.health for other in earlier], now)
        if is_wanted and member.task is None:
            since = min((other.client.reached for other in earlier), default=0.0) if failover else 0.0
            member.task = asyncio.create_task(client.run(since=since, raise_refusal=self._raise_refusal))
            member.task.add_done_callback(lambda _: self._wake.set())
            member.health.begin(now)
            member.changed_at = time.time()
            if failover:
                log.warning("a standby takes over", upstream=member.health.name, detail=failover.reason)
        elif failover and not is_wanted:
            if member.task:
                member.task.cancel()
                member.task = None
                member.health.in_use_since = None
                member.changed_at = time.time()
                log.info("a standby lets go", upstream=member.health.name, detail=failover.reason)
            client.stats.detail = f"standing by: {failover.reason}"

    def _report(self, member: _Member, now: float) -> None:
        name = member.health.name
        if member.task and (trouble := member.client.trouble or self._ailing(member, now)):
            self._problems.report(Area.UPSTREAM, name, what=trouble.what, cause=trouble.cause, cure=trouble.cure)
        else:
            self._problems.clear(Area.UPSTREAM, name)

    def _ailing(self, member: _Member, now: float) -> Trouble | None:
        upstream = member.client.upstream
        health = member.health
        waits = [m.client.upstream.failover_after for m in self._members if m.failover and m.failover.is_active]
        ailment = health.ailment(now, min([_PATIENCE_SECONDS, *waits]))
        if ailment is Ailment.LATE and member.lateness.state is FeedState.LATE:
            return Trouble(
                health.name,
                f"The upstream {member.client.stats.title} is late.",
                f"its last product was {say_duration(member.client.stats.latency or 0)} old when it came",
                "Check this machine's clock and the link's bandwidth, or ask for fewer sites.",
            )
        # Other feeds, and patterns of the user's own, may well be quiet for hours.
        if ailment is Ailment.SILENT and (waits or (upstream.feed & NEXRAD2 and upstream.pattern == ".*")):
            return Trouble(
                health.name,
                f"The upstream {member.client.stats.title} is connected, but sends nothing.",
                f"no product has come for {say_duration(now - health.heard)}",
                "Check that this machine's clock is right, and ask the upstream's operator whether it has the data.",
            )
        return None

    def standbys(self) -> list[StandbyStatus]:
        return [
            StandbyStatus(member.health.name, member.failover.is_active, member.failover.reason, member.changed_at)
            for member in self._members
            if member.failover
        ]

    def status(self) -> Report:
        return {"standbys": self.standbys()}


def _host_of(upstream: Upstream) -> str:
    return re.sub("#[0-9]+$", "", upstream.name)


def _request_of(upstream: Upstream, sites: tuple[str, ...]) -> str:
    is_narrowed = sites and upstream.feed & NEXRAD2 and upstream.pattern == ".*"
    radars = ", ".join(sites) if len(sites) <= _MOST_SITES_NAMED else say_count(len(sites), "radar")
    return f"{say_feed(upstream.feed)} {radars if is_narrowed else upstream.pattern}"


def _products(client: UpstreamClient) -> int:
    return client.stats.products + client.stats.declined
