"""What the HTTP side may look at. It changes none of it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from ..config.requests import may_get_radar, wishes_of
from ..config.settings import Config
from ..ingest.engine import Engine
from ..ldm.feedtypes import NEXRAD2
from ..runtime.clock import Clock
from ..runtime.problems import Problems
from ..runtime.status import Report, as_json
from ..runtime.units import say_count


@dataclass(slots=True)
class View:
    #: The one in force.
    config: Config
    engine: Engine
    problems: Problems
    clock: Clock
    #: What all services tell of themselves.
    report: Callable[[], Report]
    simulated: bool = False
    started: float = field(default_factory=time.time)

    def follows(self, site: str) -> bool:
        """A radar that has been taken out of `sites` is not shown, and raises no problem or alert."""
        return not self.config.sites or site in self.config.sites

    def has_radar(self) -> bool:
        """A request for every feed may well bring none, so only one that is meant for radars counts beforehand."""
        if not self.config.assembly.enabled:
            return False
        return bool(self.engine.stats.sites or self.engine.assembler.open) or _is_meant_for_radar(self.config)

    def not_ready(self) -> str | None:
        """Why not, or None if it is ready."""
        for problem in self.problems.current():
            if problem.pauses_reading:
                return f"disk trouble: {problem.cause}"
        return None if self.engine.stats.is_fed else "no upstream is connected"

    def summary(self) -> str:
        """One line, for `systemctl status`."""
        stats = self.engine.stats
        up = sum(source.connected for source in stats.sources.values())
        volumes = ", ".join(f"{count} {kind}" for kind, count in as_json(stats.volume_totals()).items())
        state = self.not_ready() or f"{up} of {len(stats.sources)} sources up"
        if problems := self.problems.current():
            state += f"; {say_count(len(problems), 'problem')} (see ldmingest status)"
        return f"{state}; volumes: {len(self.engine.assembler.open)} open, {volumes}" if self.has_radar() else state


def _is_meant_for_radar(config: Config) -> bool:
    wishes = wishes_of(config)
    if not wishes:
        return not config.pqact
    return any(wish.feed == NEXRAD2 for wish in wishes) and may_get_radar(config)
