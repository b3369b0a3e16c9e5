"""What the HTTP side may look at. It changes none of it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from prometheus_client.core import Metric

from ..config.settings import Config
from ..ingest.engine import Engine
from ..ingest.health import DiskHealth
from ..runtime.clock import Clock
from ..runtime.problems import Problems
from ..runtime.units import say_count


class Reporter(Protocol):
    """A part of the daemon, as far as it tells of itself."""

    def status(self) -> dict[str, Any]: ...

    def metrics(self) -> Iterable[Metric]: ...


class Daemon(Protocol):
    config: Config
    problems: Problems
    clock: Clock
    started: float
    simulated: bool
    longest_stall: float

    @property
    def parts(self) -> Sequence[Reporter]: ...


@dataclass(slots=True)
class View:
    engine: Engine
    health: DiskHealth
    daemon: Daemon

    def follows(self, site: str) -> bool:
        """A radar that has been taken out of `sites` is not shown, and raises no problem or alert."""
        sites = self.daemon.config.sites
        return not sites or site in sites

    def not_ready(self) -> str | None:
        """Why not, or None if it is ready."""
        for problem in self.daemon.problems.current():
            if problem.pauses_reading:
                return f"disk trouble: {problem.cause}"
        if self.health.trouble:
            return f"disk trouble: {self.health.trouble}"
        return None if self.engine.stats.is_fed else "no upstream is connected"

    def summary(self) -> str:
        """One line, for `systemctl status`."""
        stats = self.engine.stats
        up = sum(source.connected for source in stats.sources.values())
        volumes = ", ".join(f"{count} {kind}" for kind, count in stats.volume_totals().items())
        state = self.not_ready() or f"{up} of {len(stats.sources)} sources up"
        if problems := self.daemon.problems.current():
            state += f"; {say_count(len(problems), 'problem')} (see ldmingest status)"
        return f"{state}; volumes: {len(self.engine.assembler.open)} open, {volumes}"
