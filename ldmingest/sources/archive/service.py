"""Backfill in the daemon: whether it runs, how far back, and its status."""

import asyncio
import contextlib
from dataclasses import dataclass
from typing import Annotated

from ...config.settings import Config
from ...ingest.imports import Imports
from ...ingest.intake import Intake
from ...runtime.clock import Clock
from ...runtime.problems import Area, Problems
from ...runtime.service import Apply, Service, StopStep, run_afresh_on
from ...runtime.status import NOT_IN_JSON, JsonName, Metric, Report, Status
from ...runtime.threads import in_thread
from ...store.retention import LEAST_AGE
from .backfill import Backfill
from .gaps import Gap
from .planner import BackfillLimits, BackfillPlanner, forget_gaps

#: For feeds that state none: a pipe, or hosts that push.
_USUAL_BACKLOG = 3600.0
_MOST_GAPS_SHOWN = 50


@dataclass(frozen=True, slots=True)
class GapStatus(Status):
    site: str
    after: str | None
    before: str | None
    volumes_missing: int


@dataclass(frozen=True, slots=True)
class BackfillStatus(Status):
    name: str
    max_age: float
    working_on: list[str]
    volumes: Annotated[
        dict[str, int], Metric("backfill_volumes_total", "Volumes that backfill tried to bring.", by="result")
    ]
    size: Annotated[int, JsonName("bytes"), Metric("backfill_bytes_total", "Bytes that backfill has brought.")]
    gap_count: Annotated[int, Metric("backfill_gaps", "Gaps about which the archive is still asked.")]
    volumes_awaited: Annotated[int, Metric("backfill_volumes_awaited", "Volumes missing in those gaps.")]
    gaps: list[GapStatus]
    requests: Annotated[
        dict[str, int], NOT_IN_JSON, Metric("archive_requests_total", "Requests to the archive bucket.", by="result")
    ]


class ArchiveSource(Service[Config]):
    stops_at = StopStep.SOURCES
    reloads = ("archive", "sites")

    def __init__(
        self, config: Config, intake: Intake, imports: Imports, clock: Clock, problems: Problems, *, simulated: bool
    ) -> None:
        self._config = config
        self._intake = intake
        self._imports = imports
        self._clock = clock
        self._problems = problems
        self._simulated = simulated
        self._backfill: Backfill | None = None
        self._is_set_up = False
        self._changed = asyncio.Event()

    async def open(self) -> None:
        config = self._config
        engine = self._intake.engine
        self._backfill = None
        self._is_set_up = True
        for problem in self._problems.current(Area.ARCHIVE):
            self._problems.withdraw(Area.ARCHIVE, problem.subject)
        # With a full disk this is tried again, or at worst done at the next start.
        with contextlib.suppress(OSError):
            if not config.archive.backfill or self._simulated or not config.assembly.enabled:
                await in_thread("archive", forget_gaps, engine.store)
                return
            self._backfill = Backfill(
                config.archive,
                BackfillPlanner(engine.store, _limits(config)),
                self._imports,
                clock=self._clock,
                gate=self._intake.gate,
                feeds=engine.stats,
                problems=self._problems,
                reads_all=config.assembly.verify == "full",
            )
            await self._backfill.scan_now()  # before the ledger forgets what came just before the last stop

    def prepare_reload(self, old: Config, new: Config) -> Apply | None:
        async def start_afresh() -> None:
            self._config = new
            self._is_set_up = False
            self._changed.set()

        return start_afresh if (new.archive, _limits(new)) != (old.archive, _limits(old)) else None

    async def run(self) -> None:
        await run_afresh_on(self._changed, self._work)

    async def _work(self) -> None:
        if not self._is_set_up:
            await self.open()
        if self._backfill:
            await self._backfill.run()

    def status(self) -> Report:
        if (backfill := self._backfill) is None:
            return {"backfill": None}
        gaps = backfill.scan.gaps
        newest = sorted(gaps, key=lambda gap: gap.after.stamp, reverse=True)[:_MOST_GAPS_SHOWN]
        status = BackfillStatus(
            name=backfill.bucket.name,
            max_age=_limits(self._config).max_age,
            working_on=sorted(backfill.busy),
            volumes=dict(backfill.results),
            size=backfill.fetched_bytes,
            gap_count=len(gaps),
            volumes_awaited=backfill.scan.volumes_missing,
            gaps=[_gap_status(gap) for gap in newest],
            requests=dict(backfill.bucket.requests),
        )
        return {"backfill": status}


def _limits(config: Config) -> BackfillLimits:
    backlogs = [upstream.backlog for upstream in config.upstream]
    backlogs += [config.bucket.backlog] if config.bucket and config.bucket.role == "source" else []
    return BackfillLimits(
        max_age=min(config.archive.max_age, config.retention.max_age or config.archive.max_age),
        backlog=max(backlogs, default=_USUAL_BACKLOG),
        ledger_age=max(config.retention.ledger_age, LEAST_AGE),
        sites=config.sites,
        extras=config.output.extras != "drop",
    )


def _gap_status(gap: Gap) -> GapStatus:
    after, before = (edge and f"{edge.time:%Y-%m-%dT%H:%M:%SZ}" for edge in (gap.after, gap.before))
    return GapStatus(gap.site, after, before, gap.volumes_missing)
