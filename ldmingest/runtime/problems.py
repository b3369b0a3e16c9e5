"""The one register of current problems. `status`, the page and the metrics all read it."""

import threading
import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from .commands import own_command
from .log import log
from .secrets import redact
from .status import Status

_MAX_PER_AREA = 500
NOTICE_SECONDS = 3600.0


class Area(StrEnum):
    """Where a problem lies, the gravest first. The value is the metric's label."""

    DISK = "disk"  # the state directory, or the data directory as a whole
    CONFIG = "config"
    CLOCK = "clock"
    UPSTREAM = "upstream"
    FEED = "feed"
    BUCKET = "bucket"
    FOLDER = "folder"  # one folder in the data directory
    QUEUE = "queue"
    INSERT = "insert"  # products that were inserted, and have not reached the queue
    PQACT = "pqact"
    EXEC = "exec"
    RELAY = "relay"
    OUTPUT = "output"
    RETENTION = "retention"
    ARCHIVE = "archive"
    SCOUR = "scour"
    RTSTATS = "rtstats"
    RADAR = "radar"
    WEB = "web"
    LOG = "log"


class Trouble(NamedTuple):
    """A problem in words, before it is reported."""

    subject: str
    what: str
    cause: str
    cure: str


@dataclass(frozen=True, slots=True)
class Problem(Status):
    area: Area
    #: Which one it is within its area: an upstream's name, a folder, an entry.
    subject: str
    what: str
    cause: str
    cure: str
    since: float
    #: Nothing is read while it lasts, so the daemon is not ready.
    pauses_reading: bool = False


class Problems:
    """Any thread may use it. It logs one line when a problem begins and one when it ends."""

    def __init__(self, wall: Callable[[], float] = time.time, monotonic: Callable[[], float] = time.monotonic) -> None:
        #: Builds a command for a cure, from its name and flags. A daemon adds those that lead to itself.
        self.command: Callable[..., str] = own_command
        self._wall = wall
        self._monotonic = monotonic
        self._lock = threading.Lock()
        #: When each notice ends.
        self._notices: dict[tuple[Area, str], float] = {}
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

    def notice(self, area: Area, subject: str, *, what: str, cause: str, cure: str) -> None:
        """Report what is over as soon as it has happened, such as a loss. It stays for an hour, whatever follows."""
        self.report(area, subject, what=what, cause=cause, cure=cure)
        with self._lock:
            if subject in self._by_area[area]:
                self._notices[area, subject] = self._monotonic() + NOTICE_SECONDS

    def withdraw(self, area: Area, subject: str) -> None:
        """End a notice early, because what it told of has been made good."""
        with self._lock:
            self._notices.pop((area, subject), None)
        self.clear(area, subject)

    def has(self, area: Area, subject: str) -> bool:
        self._end_notices()
        return subject in self._by_area[area]

    def _end_notices(self) -> None:
        with self._lock:
            now = self._monotonic()
            ended = [key for key, until in self._notices.items() if until <= now]
            for key in ended:
                del self._notices[key]
        for area, subject in ended:
            self.clear(area, subject)

    def clear(self, area: Area, subject: str) -> None:
        """Cheap when there is no such problem, so call it after every success. It leaves a notice alone."""
        if subject not in self._by_area[area] or (area, subject) in self._notices:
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

    def show_only(self, area: Area, troubles: Iterable[Trouble]) -> None:
        """Make these the area's problems."""
        by_subject = {trouble.subject: trouble for trouble in troubles}
        self.keep_only(area, by_subject)
        for subject, what, cause, cure in by_subject.values():
            self.report(area, subject, what=what, cause=cause, cure=cure)

    def current(self, area: Area | None = None) -> list[Problem]:
        """The gravest first."""
        self._end_notices()
        with self._lock:
            found = [problem for each in ([area] if area else Area) for problem in self._by_area[each].values()]
        return sorted(found, key=lambda problem: not problem.pauses_reading)
