"""The one register of current problems. `status`, the page and the metrics all read it."""

import threading
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from .log import log
from .secrets import redact

_MAX_PER_AREA = 500


class Area(StrEnum):
    """Where a problem lies, the gravest first. The value is the metric's label."""

    DISK = "disk"  # the state directory, or the data directory as a whole
    CONFIG = "config"
    CLOCK = "clock"
    UPSTREAM = "upstream"
    BUCKET = "bucket"
    FOLDER = "folder"  # one folder in the data directory
    QUEUE = "queue"
    PQACT = "pqact"
    RELAY = "relay"
    OUTPUT = "output"
    RETENTION = "retention"
    ARCHIVE = "archive"
    SCOUR = "scour"
    RTSTATS = "rtstats"
    RADAR = "radar"
    WEB = "web"
    LOG = "log"


@dataclass(frozen=True, slots=True)
class Problem:
    area: Area
    #: Which one it is within its area: an upstream's name, a folder, an entry.
    subject: str
    what: str
    cause: str
    cure: str
    since: float
    #: Nothing is read while it lasts, so the daemon is not ready.
    pauses_reading: bool = False

    def public(self) -> dict[str, Any]:
        return {
            "area": self.area.value,
            "subject": self.subject,
            "what": self.what,
            "since": self.since,
            "cause": self.cause,
            "cure": self.cure,
            "pauses_reading": self.pauses_reading,
        }


class Problems:
    """Any thread may use it. It logs one line when a problem begins and one when it ends."""

    def __init__(self, wall: Callable[[], float] = time.time) -> None:
        self._wall = wall
        self._lock = threading.Lock()
        self._by_area: dict[Area, dict[str, Problem]] = {area: {} for area in Area}

    def report(
        self, area: Area, subject: str, *, what: str, cause: str, cure: str, pauses_reading: bool = False
    ) -> None:
        """Reporting it again changes its words and keeps its start. Holding the gate is up to the caller."""
        with self._lock:
            known = self._by_area[area]
            before = known.get(subject)
            if before is None and len(known) >= _MAX_PER_AREA:
                return
            since = before.since if before else self._wall()
            known[subject] = Problem(area, subject, redact(what), redact(cause), redact(cure), since, pauses_reading)
        if before is None:
            write = log.error if pauses_reading else log.warning
            write("problem", what=what, cause=cause, cure=cure, area=area.value, subject=subject)

    def clear(self, area: Area, subject: str) -> None:
        """Cheap when there is no such problem, so call it after every success."""
        if subject not in self._by_area[area]:
            return
        with self._lock:
            ended = self._by_area[area].pop(subject, None)
        if ended:
            log.info("problem is over", what=ended.what, area=area.value, subject=subject)

    def keep_only(self, area: Area, subjects: Collection[str]) -> None:
        """Clear the area's other problems, as when their subjects have left the configuration."""
        for problem in self.current(area):
            if problem.subject not in subjects:
                self.clear(area, problem.subject)

    def current(self, area: Area | None = None) -> list[Problem]:
        """The gravest first."""
        with self._lock:
            found = [problem for each in ([area] if area else Area) for problem in self._by_area[each].values()]
        return sorted(found, key=lambda problem: not problem.pauses_reading)
