"""What the HTTP side may look at. It changes none of it."""

from dataclasses import dataclass

from ..ingest.engine import Engine
from ..ingest.health import DiskHealth
from ..outputs.delivery import OutputStats
from ..pqact.run.accounts import Accounts


@dataclass(slots=True)
class View:
    engine: Engine
    health: DiskHealth
    accounts: Accounts
    outputs: dict[str, OutputStats]
    started: float
    simulated: bool = False
    #: The longest that the event loop has been held up, in seconds.
    longest_stall: float = 0.0

    def not_ready(self) -> str | None:
        """Why not, or None if it is ready."""
        if self.health.trouble:
            return f"disk trouble: {self.health.trouble}"
        return None if self.engine.stats.is_fed else "no upstream is connected"

    def summary(self) -> str:
        """One line, for `systemctl status`."""
        stats = self.engine.stats
        up = sum(source.connected for source in stats.sources.values())
        volumes = ", ".join(f"{count} {kind}" for kind, count in stats.volume_totals().items())
        state = self.not_ready() or f"{up} of {len(stats.sources)} sources up"
        return f"{state}; volumes: {len(self.engine.assembler.open)} open, {volumes}"
