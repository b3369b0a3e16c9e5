"""Counts each feed's products, once however many sources bring them, and reports a feed that is late or silent."""

import asyncio
import contextlib
from dataclasses import dataclass, field
from typing import Annotated

from ..config.requests import wishes_of
from ..config.sections import LATE_AFTER
from ..config.settings import Config
from ..ldm.feedtypes import ANY, name_feed, parse_feedtype
from ..ldm.product import Info
from ..runtime.clock import Clock
from ..runtime.commands import BRIEF_WATCH, own_command
from ..runtime.problems import Area, Problems, Trouble
from ..runtime.service import Apply, Service, StopStep
from ..runtime.status import NOT_IN_JSON, Histogram, JsonName, Label, Metric, Report, Status
from ..runtime.threads import in_thread
from ..runtime.units import say_duration, say_roughly
from ..runtime.waiting import wait_for_wake
from ..store.ledger.feeds import read_feeds, save_feeds
from .feed_health import FeedHealth, FeedState, Slot
from .intake import Intake
from .stats import latency_histogram

_LOOK_SECONDS = 5.0
_SAVE_SECONDS = 60.0
#: A product may carry any mask, and each would be a label. Those past the cap share this name.
_MOST_FEEDS = 64
_OTHER_FEEDS = "other"


@dataclass(frozen=True, slots=True)
class FeedStatus(Status):
    name: Annotated[str, Label("feed")]
    state: FeedState
    products: Annotated[int, Metric("feed_products_total", "Products of the feed, without duplicates.")]
    size: Annotated[int, JsonName("bytes"), Metric("feed_bytes_total", "Bytes of those products.")]
    products_per_minute: float
    bytes_per_second: float
    latency: float | None
    late_after: float
    last_product: Annotated[float, Metric("feed_last_product_timestamp_seconds", "When the feed's last product came.")]
    day: list[Slot]
    latencies: Annotated[Histogram, NOT_IN_JSON, Metric("feed_latency_seconds", "Arrival minus creation.")]

    @property
    def is_late(self) -> Annotated[bool, NOT_IN_JSON, Metric("feed_late", "1 while the feed is late.")]:
        return self.state is FeedState.LATE

    @property
    def is_silent(self) -> Annotated[bool, NOT_IN_JSON, Metric("feed_silent", "1 while the feed is silent.")]:
        return self.state is FeedState.SILENT


@dataclass(slots=True)
class _Feed:
    mask: int
    health: FeedHealth
    last_product: float
    latencies: Histogram = field(default_factory=latency_histogram)


class Feeds(Service[Config]):
    stops_at = StopStep.OUTPUTS

    def __init__(self, config: Config, intake: Intake, clock: Clock, problems: Problems, *, is_piped: bool) -> None:
        self._intake = intake
        self._database = intake.engine.store.ledger.database
        self._clock = clock
        self._problems = problems
        self._is_piped = is_piped
        self._feeds: dict[str, _Feed] = {}
        self._by_mask: dict[int, _Feed] = {}
        self._saved_products = 0
        self._changed = asyncio.Event()
        self._use(config)
        intake.observers.append(self._count)

    def _use(self, config: Config) -> None:
        self._upstreams = config.upstream
        #: What only inserts bring has neither a latency nor a habit to keep to.
        self._watched = ANY if self._is_piped else 0
        for wish in wishes_of(config):
            self._watched |= wish.feed
        self._changed.set()

    def prepare_reload(self, old: Config, new: Config) -> Apply:
        async def apply() -> None:
            self._use(new)

        return apply

    async def open(self) -> None:
        now = self._clock.now()
        for name, history in (await in_thread("state", read_feeds, self._database)).items():
            health = FeedHealth.from_json(history, now)
            mask = 0 if name == _OTHER_FEEDS else parse_feedtype(name)
            self._feeds[name] = _Feed(mask, health, self._clock.wall() - (now - health.heard))

    def _count(self, info: Info, wall: float) -> None:
        feed = self._by_mask.get(info.feedtype) or self._find(info.feedtype, wall)
        latency = max(0.0, wall - info.created)
        health = feed.health
        health.products += 1
        health.size += info.size
        health.samples.append(latency)
        feed.latencies.add(latency)
        feed.last_product = wall

    def _find(self, mask: int, wall: float) -> _Feed:
        name = name_feed(mask)
        if name not in self._feeds and len(self._feeds) >= _MOST_FEEDS:
            name = _OTHER_FEEDS
        if name not in self._feeds:
            self._feeds[name] = _Feed(0 if name == _OTHER_FEEDS else mask, FeedHealth(self._clock.now()), wall)
        if len(self._by_mask) < 2 * _MOST_FEEDS:
            self._by_mask[mask] = self._feeds[name]
        return self._feeds[name]

    def _late_after(self, mask: int) -> float:
        return min((each.late_after for each in self._upstreams if each.feed & mask), default=LATE_AFTER)

    def _silent_after(self, mask: int) -> float:
        stated = [each.silent_after for each in self._upstreams if each.feed & mask and each.silent_after]
        return min(stated, default=self._late_after(mask))

    def _could_come(self, mask: int) -> bool:
        """An upstream that is down is a problem of its own, and so is a disk that pauses reading."""
        sources = self._intake.engine.stats.sources
        asked = [sources[each.name] for each in self._upstreams if each.feed & mask and each.name in sources]
        return self._intake.gate.is_open and (not asked or any(source.connected for source in asked))

    async def run(self) -> None:
        looked_at = saved_at = self._clock.now()
        while True:
            await wait_for_wake(self._changed, min(_LOOK_SECONDS, max(0.1, self._late_after(ANY) / 4)))
            now = self._clock.now()
            self._look(now, min(now - looked_at, 2 * _LOOK_SECONDS))  # more means that we were suspended
            looked_at = now
            if now - saved_at >= _SAVE_SECONDS and self._products() != self._saved_products:
                saved_at = now
                await self._save()

    def _look(self, now: float, elapsed: float) -> None:
        for name, feed in list(self._feeds.items()):
            listened = elapsed * self._could_come(feed.mask)
            feed.health.look(now, listened, self._late_after(feed.mask), self._silent_after(feed.mask))
            if feed.health.is_forgotten(now):
                del self._feeds[name]
                self._by_mask.clear()
        self._problems.show_only(Area.FEED, filter(None, map(self._trouble, self._feeds)))

    def _state(self, feed: _Feed) -> FeedState:
        return feed.health.state if feed.mask & self._watched else FeedState.OK

    def _trouble(self, name: str) -> Trouble | None:
        health = self._feeds[name].health
        state = self._state(self._feeds[name])
        if state is FeedState.LATE:
            return Trouble(
                name,
                f"The feed {name} is late.",
                f"its products are {say_roughly(health.latency or 0)} old when they come",
                "Check this machine's clock and the link's bandwidth. A large feed comes faster when it is split "
                "among several requests. If it is this late at the source, raise late_after in its [[upstream]].",
            )
        if state is FeedState.SILENT:
            asked = [each.address for each in self._upstreams if each.feed & self._feeds[name].mask]
            watch = f"; `{own_command('watch', str(asked[0]), '--feed', name, *BRIEF_WATCH)}` tells" if asked else ""
            return Trouble(
                name,
                f"The feed {name} has gone silent.",
                f"nothing has come for {say_roughly(self._clock.now() - health.heard)}, "
                f"and it usually pauses for at most {say_duration(round(health.usual_pause))}",
                f"Find out whether its source still has the feed{watch}. "
                "If such pauses are usual, raise silent_after in its [[upstream]].",
            )
        return None

    def _products(self) -> int:
        return sum(feed.health.products for feed in self._feeds.values())

    async def _save(self) -> None:
        self._saved_products = self._products()
        histories = {name: feed.health.to_json() for name, feed in self._feeds.items()}
        with contextlib.suppress(OSError):  # others report the disk, and only a chart is lost
            await in_thread("state", save_feeds, self._database, histories)

    async def finish(self, hurry: asyncio.Event) -> None:
        if self._feeds:
            self._look(self._clock.now(), 0.0)
            await self._save()

    def status(self) -> Report:
        return {"feeds": [self._status_of(name, feed) for name, feed in sorted(self._feeds.items())]}

    def _status_of(self, name: str, feed: _Feed) -> FeedStatus:
        now = self._clock.now()
        health = feed.health
        products, size = health.rate(now)
        return FeedStatus(
            name=name,
            state=self._state(feed),
            products=health.products,
            size=health.size,
            products_per_minute=round(60 * products, 1),
            bytes_per_second=round(size),
            latency=health.latency,
            late_after=self._late_after(feed.mask),
            last_product=feed.last_product,
            day=health.day(now),
            latencies=feed.latencies,
        )
