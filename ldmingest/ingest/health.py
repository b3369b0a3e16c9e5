"""Disk trouble: while any is reported, reading pauses and the daemon is not ready."""

from ..runtime.gate import Gate
from ..runtime.log import log


class DiskHealth:
    def __init__(self, gate: Gate) -> None:
        self._gate = gate
        self._troubles: dict[str, str] = {}

    @property
    def trouble(self) -> str | None:
        return next(iter(self._troubles.values()), None)

    def report(self, who: str, trouble: str | None) -> None:
        """`who` has this trouble, or with None no longer has any. One line is logged for each episode."""
        before = self.trouble
        if trouble is None:
            self._troubles.pop(who, None)
        else:
            self._troubles[who] = trouble
        if trouble and not before:
            log.error("disk trouble: reading is paused, and resumes by itself once it is cured", detail=trouble)
        elif before and not self._troubles:
            log.info("disk trouble is over: reading again")
        self._gate.hold("disk", bool(self._troubles))
