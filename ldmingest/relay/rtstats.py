"""Statistics of what arrives, in the form that Unidata's collector reads from LDM's `rtstats`."""

import asyncio
import contextlib
import hashlib
import random
import re
import socket
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Annotated, NamedTuple

from ..config.sections import Rtstats
from ..config.settings import Config
from ..errors import Error
from ..ingest.intake import Intake
from ..ldm.feedtypes import name_feed, parse_feedtype
from ..ldm.messages import Spec
from ..ldm.posix import Selector
from ..ldm.product import Info, Product
from ..runtime.problems import Area, Problems
from ..runtime.service import Apply, Service, run_afresh_on
from ..runtime.status import Metric, Report, Status
from ..runtime.threads import in_thread
from ..sources.push_client import PushClient
from ..version import __version__

_MAX_BINS = 4000
_MAX_ORIGIN = 63
EXP = parse_feedtype("EXP")
#: Collectors pick reports by an identifier like that of the LDM release whose form they have.
_IDENTIFIER = "rtstats-6.15.0"
#: A collector compares versions part by part, and fails on one that does not begin with a number.
_SOFTWARE = f"{__version__}-ldmingest"
_SEQUENCE_WRAP = 1000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_TIMEOUT_SECONDS = 25.0
#: As in LDM, a round comes up to this share of the interval late, so that all sites do not report at once.
_SPREAD = 0.5


class BinKey(NamedTuple):
    hour: int
    feedtype: int
    origin: str


@dataclass(slots=True)
class Bin:
    products: int = 0
    size: int = 0
    #: Of the last product.
    created: int = 0
    inserted: float = 0.0
    latency: float = 0.0
    latency_sum: float = 0.0
    greatest_latency: float = 0.0
    #: When the product with the greatest latency was created.
    slowest_created: int = 0
    #: What `products` was in the last report that went out.
    reported: int = 0


class Bins:
    def __init__(self) -> None:
        # From the one that changed longest ago.
        self._bins: dict[BinKey, Bin] = {}

    def add(self, info: Info, inserted: float) -> None:
        key = BinKey(info.seconds // 3600, info.feedtype, info.origin[:_MAX_ORIGIN])
        found = self._bins[key] = self._bins.pop(key) if key in self._bins else Bin()
        if len(self._bins) > _MAX_BINS:
            del self._bins[next(iter(self._bins))]
        latency = round(inserted - info.created, 6)
        found.products += 1
        found.size += info.size
        found.created = info.seconds
        found.inserted = inserted
        found.latency = latency
        found.latency_sum += latency
        if latency > found.greatest_latency:
            found.greatest_latency = latency
            found.slowest_created = info.seconds

    def changed(self) -> dict[BinKey, Bin]:
        """Copies of those that have not been reported as they are now, in LDM's order."""
        keys = [key for key, found in self._bins.items() if found.products != found.reported]
        keys.sort(key=lambda key: (-key.hour, key.feedtype, key.origin.lower()))
        return {key: replace(self._bins[key]) for key in keys}

    def note_reported(self, copies: dict[BinKey, Bin]) -> None:
        for key, copy in copies.items():
            if found := self._bins.get(key):
                found.reported = copy.products


def _word(text: str) -> str:
    """The collector splits the line at blanks, and an origin is whatever the sender made it."""
    return re.sub("[^!-~]", "_", text) or "unknown"


def _stamp(seconds: float) -> str:
    return f"{_EPOCH + timedelta(seconds=int(seconds)):%Y%m%d%H%M%S}"


def report(key: BinKey, totals: Bin, hostname: str, sequence: int, now: float) -> Product:
    host = _word(hostname)[:64]
    feed = name_feed(key.feedtype)[:10]
    origin = _word(key.origin)
    line = (
        f"{_stamp(totals.created)} {_stamp(totals.inserted)} {host:>32} {feed:>7} {origin:>32} "
        f"{totals.products:12} {totals.size:12} {totals.latency:.8g} {totals.latency_sum / totals.products:10.2f} "
        f"{totals.greatest_latency:4.0f}@{_stamp(totals.slowest_created)[-4:]} {_SOFTWARE:>20.20}\n"
    ).encode()
    signature = hashlib.md5(line, usedforsecurity=False).digest()
    identifier = f"{_IDENTIFIER}/{host}/{feed}/{origin}"
    created = (int(now), int(now % 1 * 1e6))
    return Product(Info(*created, signature, host, EXP, sequence % _SEQUENCE_WRAP, identifier, len(line)), line)


def _send(settings: Rtstats, changed: dict[BinKey, Bin], sequence: int) -> None:
    """One round. Like LDM it dials even with nothing to say, which shows early whether the collector will have us."""
    hostname = settings.hostname or socket.getfqdn()
    with contextlib.closing(PushClient(settings.address, EXP, _TIMEOUT_SECONDS)) as client:
        numbered = enumerate(changed.items(), sequence)
        taken = sum(client.push(report(*item, hostname, number, time.time())) for number, item in numbered)
    if changed and not taken:
        raise Error("the collector does not accept products named rtstats; check the address")


@dataclass(slots=True)
class CollectorStatus(Status):
    address: str
    reports: int = 0
    failures: int = 0
    last_success: float | None = None


@dataclass(frozen=True, slots=True)
class RtstatsStatus(Status):
    #: These two are the first collector's.
    address: str
    last_success: float | None
    reports: Annotated[int, Metric("rtstats_reports_total", "Lines of statistics sent to collectors.")]
    failures: Annotated[int, Metric("rtstats_failures_total", "Rounds that did not reach their collector.")]
    collectors: list[CollectorStatus]


class _Collector:
    """Whatever goes wrong with it is a problem, and disturbs nothing else."""

    def __init__(self, settings: Rtstats, subject: str, problems: Problems) -> None:
        self.subject = subject
        self._problems = problems
        self._bins = Bins()
        self.status = CollectorStatus("")
        self.use(settings)

    def use(self, settings: Rtstats) -> None:
        self._settings = settings
        self._selector = Selector([Spec(settings.feed, settings.pattern)])
        self.status.address = str(settings.address)

    def count(self, info: Info, inserted: float) -> None:
        if self._selector.selects(info):
            self._bins.add(info, inserted)

    async def run(self) -> None:
        while True:
            await self._round(self._settings)
            await asyncio.sleep(self._settings.interval * random.uniform(1, 1 + _SPREAD))

    async def _round(self, settings: Rtstats) -> None:
        changed = self._bins.changed()
        try:
            await in_thread("rtstats", _send, settings, changed, self.status.reports)
        except (Error, OSError, UnicodeError) as error:
            self.status.failures += 1
            self._problems.report(
                Area.RTSTATS,
                self.subject,
                what=f"Statistics do not reach the collector {settings.address}",
                cause=str(error),
                cure="Check address under [rtstats]. The totals are kept and sent later, and no data is affected.",
            )
        else:
            self._bins.note_reported(changed)
            self.status.reports += len(changed)
            self.status.last_success = time.time()
            self._problems.clear(Area.RTSTATS, self.subject)


class RtstatsReporter(Service[Config]):
    reloads = ("rtstats",)

    def __init__(self, settings: Sequence[Rtstats], intake: Intake, problems: Problems) -> None:
        self._observers = intake.observers
        self._problems = problems
        self._changed = asyncio.Event()
        self._collectors: list[_Collector] = []
        self._use(settings)

    def _use(self, settings: Sequence[Rtstats]) -> None:
        """A collector keeps its totals for as long as its place in the list is filled."""
        collectors = self._collectors
        for collector, its_settings in zip(collectors, settings, strict=False):
            collector.use(its_settings)
        while len(collectors) > len(settings):
            self._observers.remove(collectors.pop().count)
        for added in settings[len(collectors) :]:
            subject = f"collector {len(collectors) + 1}" if collectors else "collector"
            collectors.append(_Collector(added, subject, self._problems))
            self._observers.append(collectors[-1].count)

    async def run(self) -> None:
        await run_afresh_on(self._changed, self._report_to_all)

    async def _report_to_all(self) -> None:
        self._problems.keep_only(Area.RTSTATS, [collector.subject for collector in self._collectors])
        async with asyncio.TaskGroup() as tasks:
            for collector in self._collectors:
                tasks.create_task(collector.run())

    def prepare_reload(self, old: Config, new: Config) -> Apply | None:
        async def apply() -> None:
            self._use(new.rtstats)
            self._changed.set()

        return apply if new.rtstats != old.rtstats else None

    def status(self) -> Report:
        each = [collector.status for collector in self._collectors]
        if not each:
            return {"rtstats": None}
        reports = sum(status.reports for status in each)
        failures = sum(status.failures for status in each)
        return {"rtstats": RtstatsStatus(each[0].address, each[0].last_success, reports, failures, each)}
