"""Runs the rules of a scour.conf in rounds, and keeps the accounts and the problems."""

import asyncio
from dataclasses import dataclass, field
from typing import Annotated

from ...config.settings import Config
from ...runtime.clock import Clock
from ...runtime.hangs import FolderCalls, FolderHangs
from ...runtime.log import log
from ...runtime.problems import Area, Problems
from ...runtime.service import Apply, Service
from ...runtime.status import NOT_IN_JSON, Metric, Report, Status
from ...runtime.textfile import summarize
from ...runtime.units import say_count, say_duration, say_size
from ...runtime.waiting import wait_for_wake
from .conf import Rule, ScourConf, read_scour_conf
from .walk import Pass, Tally, how_to_obey

PATIENCE_SECONDS = 60.0


@dataclass(slots=True)
class Totals:
    rounds: int = 0
    removed_files: int = 0
    removed_bytes: int = 0
    failures: int = 0
    #: When the last round ended, by the wall clock.
    last_round: float | None = None
    last_tallies: dict[Rule, Tally] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class RuleStatus(Status):
    line: int
    directory: str
    max_age: float
    pattern: str
    missing: bool
    examined: int
    removed_files: int
    removed_bytes: int
    error: str | None


@dataclass(frozen=True, slots=True)
class ScourStatus(Status):
    file: str
    interval: float
    rounds: int
    last_round: float | None
    removed_files: Annotated[int, Metric("scour_removed_files_total", "Files that scour has removed.")]
    removed_bytes: Annotated[int, Metric("scour_removed_bytes_total", "The size of the files that scour has removed.")]
    failures: Annotated[int, Metric("scour_failures_total", "Files and folders that scour could not remove or read.")]
    rules: list[RuleStatus]

    @property
    def last_round_or_zero(
        self,
    ) -> Annotated[float, NOT_IN_JSON, Metric("scour_last_round_timestamp_seconds", "When scour last ended a round.")]:
        return self.last_round or 0


def load_scour(config: Config) -> ScourConf | None:
    """Raises ConfigError."""
    return read_scour_conf(config.scour, config) if config.scour else None


class Rounds(Service[Config]):
    reloads = ("scour",)

    def __init__(self, clock: Clock, problems: Problems) -> None:
        self.totals = Totals()
        self._clock = clock
        self._problems = problems
        self._conf: ScourConf | None = None
        self._changed = asyncio.Event()
        self._pass: Pass | None = None
        self._calls = FolderCalls("scour", PATIENCE_SECONDS)

    def use(self, conf: ScourConf | None) -> None:
        """A changed file takes effect at once, even in the middle of a round."""
        if conf == self._conf:
            return
        self._conf = conf
        self._changed.set()
        if self._pass:
            self._pass.stopped.set()
        self.totals.last_tallies = {}
        self._problems.keep_only(Area.SCOUR, ())
        if conf and conf.skipped:
            self._problems.report(
                Area.SCOUR,
                str(conf.settings.file),
                what=f"scour skips {say_count(len(conf.skipped), 'line')} of {conf.settings.file}",
                cause=summarize(conf.skipped)[0],
                cure=f"Mend the file and reload. `{self._problems.command('check')}` names each such line.",
            )

    def prepare_reload(self, old: Config, new: Config) -> Apply:
        conf = load_scour(new)

        async def apply() -> list[str]:
            is_edited = conf != self._conf and old.scour == new.scour
            self.use(conf)
            return [f"the rules of {conf.settings.file.name}"] if conf and is_edited else []

        return apply

    async def make_room(self) -> None:
        if self._conf:
            await self.run_round(self._conf)

    async def run(self) -> None:
        while True:
            self._changed.clear()
            if conf := self._conf:
                await self.run_round(conf)
            await wait_for_wake(self._changed, conf.settings.interval if conf else None)

    async def run_round(self, conf: ScourConf) -> None:
        totals = self.totals
        before = (totals.removed_files, totals.removed_bytes)
        for rule in conf.rules:
            tally = await self._apply(rule, conf)
            totals.removed_files += tally.removed
            totals.removed_bytes += tally.removed_bytes
            totals.failures += tally.failures
            if conf is not self._conf:
                return
            self._report(rule, conf, tally)
            totals.last_tallies[rule] = tally
        totals.rounds += 1
        totals.last_round = self._clock.wall()
        log.info("scoured", removed=totals.removed_files - before[0], freed=say_size(totals.removed_bytes - before[1]))

    async def _apply(self, rule: Rule, conf: ScourConf) -> Tally:
        """A directory that does not answer keeps its thread, and is passed over until that has come back."""
        self._pass = current = Pass(rule, conf, self._clock.age)
        try:
            await self._calls.run(str(rule.directory), current.run, progress=lambda: current.tally.examined)
        except FolderHangs:
            current.tally.failures += 1
            current.tally.first_failure = f"it has not answered for {say_duration(PATIENCE_SECONDS)} or more"
        finally:
            current.stopped.set()
        return current.tally

    def _report(self, rule: Rule, conf: ScourConf, tally: Tally) -> None:
        where = f"{conf.settings.file}:{rule.line}"
        # At the first look it may be that pqact has just not made it yet.
        stays_missing = tally.is_missing and self.totals.last_tallies.get(rule, Tally()).is_missing
        if tally.first_failure:
            cause = tally.first_failure + (f" (and {tally.failures - 1:,} more)" if tally.failures > 1 else "")
            cure = "See that its disk is there and that this user may write to it; under systemd add ReadWritePaths=."
        elif stays_missing:
            cause = "the directory does not exist"
            cure = f"Mount or create it, or take out {where} and reload."
        elif tally.excluded_above:
            cause = f"it lies below {tally.excluded_above}, which is excluded"
            cure = f"Either {how_to_obey(rule)}, or take out {where}. Then reload."
        elif tally.is_protected:
            cause = "it lies in a state directory or in an excluded one"
            cure = f"Take out {where} and reload."
        else:
            self._problems.clear(Area.SCOUR, where)
            return
        self._problems.report(Area.SCOUR, where, what=f"scour cannot clean {rule.directory}", cause=cause, cure=cure)

    def status(self) -> Report:
        if not self._conf:
            return {"scour": None}
        totals = self.totals
        status = ScourStatus(
            file=str(self._conf.settings.file),
            interval=self._conf.settings.interval,
            rounds=totals.rounds,
            last_round=totals.last_round,
            removed_files=totals.removed_files,
            removed_bytes=totals.removed_bytes,
            failures=totals.failures,
            rules=[_rule_status(rule, totals.last_tallies.get(rule, Tally())) for rule in self._conf.rules],
        )
        return {"scour": status}


def _rule_status(rule: Rule, tally: Tally) -> RuleStatus:
    return RuleStatus(
        line=rule.line,
        directory=str(rule.directory),
        max_age=rule.max_age,
        pattern=rule.glob,
        missing=tally.is_missing,
        examined=tally.examined,
        removed_files=tally.removed,
        removed_bytes=tally.removed_bytes,
        error=tally.first_failure,
    )
