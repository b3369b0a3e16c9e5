"""Tells ages that do not jump when the wall clock does, and notices when it does.

Steady time starts out equal to the wall clock, and then runs on the machine's uptime, which cannot be set. Stamp your
own records with `now()` and compare them with `now()`. For a timestamp that was taken from the wall clock, such as a
file's modification time or a time in the ledger, ask `age`: the clock remembers how the wall clock stood when.
"""

import contextlib
import itertools
import json
import math
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

#: A smaller difference between the two clocks is not yet a step.
STEP_SECONDS = 2.0
#: Only the wall clock can say how long the machine was off, and it is least to be trusted just after a boot.
LONGEST_REBOOT = 600.0
_MAX_ERAS = 100
#: A crash cuts an era short at its last save, so timestamps up to this long after its end still belong to it.
_UNSAVED_SECONDS = 86_400.0


class ClockStep(NamedTuple):
    #: Negative if the wall clock went back.
    seconds: float
    #: When it was noticed, in steady time.
    at: float


class _Era(NamedTuple):
    """A stretch of steady time during which the wall clock was `skew` seconds ahead of it."""

    start: float
    end: float
    skew: float
    #: A reboot ended it, so it may have gone on for a while after its last save.
    is_cut_short: bool = False


class Span(NamedTuple):
    """The wall-clock timestamps from `start` up to `end`, among which a lower timestamp is never the younger."""

    start: float
    end: float
    skew: float
    #: In steady time. No timestamp of the span was taken after this.
    latest: float = math.inf

    def steady(self, timestamp: float) -> float:
        return min(timestamp - self.skew, self.latest)


def _uptime() -> float:
    """Unlike time.monotonic(), this goes on while the machine sleeps."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def _boot_id() -> str | None:
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return None


class Clock:
    """Any thread may use it. Listeners are called by `check`, which the daemon runs on its event loop."""

    def __init__(
        self,
        wall: Callable[[], float] = lambda: time.time(),  # noqa: PLW0108 - a test may replace time.time later
        uptime: Callable[[], float] = _uptime,
        boot_id: Callable[[], str | None] = _boot_id,
    ) -> None:
        self.listeners: list[Callable[[ClockStep], None]] = []
        self.step_count = 0
        self.last_step: ClockStep | None = None
        self._wall = wall
        self._uptime = uptime
        self._boot = boot_id()
        self._lock = threading.RLock()
        self._unannounced: list[ClockStep] = []
        wall_now, uptime_now = self._read()
        self._origin = wall_now - uptime_now
        self._eras = [_Era(wall_now, wall_now, 0.0)]
        #: In steady time, when we first ran after the last reboot. None if we know of none.
        self._rebooted: float | None = None

    def now(self) -> float:
        """Steady time. It never steps, and goes on from where it was after a restart."""
        return self._origin + self._uptime()

    def wall(self) -> float:
        return self._wall()

    def age(self, timestamp: float) -> float:
        """How long ago the wall clock read `timestamp`. If it did so twice, the later time counts."""
        with self._lock:
            self._observe()
            return self._eras[-1].end - self._span_of(timestamp).steady(timestamp)

    def spans(self) -> list[Span]:
        """All wall-clock timestamps, from the oldest to the youngest. It is one span until the clock has stepped."""
        with self._lock:
            self._observe()
            if len(self._eras) == 1:
                return [Span(-math.inf, math.inf, self._eras[0].skew)]
            ranges = list(map(_timestamps, self._eras))
            edges = sorted(
                {-math.inf, math.inf, *itertools.chain(*ranges), *(end + _UNSAVED_SECONDS for _, end in ranges)}
            )
            spans = [self._span_of(start)._replace(start=start, end=end) for start, end in itertools.pairwise(edges)]
        return sorted(spans, key=lambda span: span.steady(span.start))

    def older_than(self, age: float) -> list[tuple[float, float]]:
        """The ranges of wall-clock timestamps that have that age by now, each from its start up to its end."""
        then = self.now() - age
        ranges = [(s.start, s.end if s.latest <= then else min(s.end, then + s.skew)) for s in self.spans()]
        return [(start, end) for start, end in ranges if start < end]

    def check(self) -> list[ClockStep]:
        """Look for a step now, and tell the listeners of each that was noticed since the last call."""
        with self._lock:
            self._observe()
            steps = self._unannounced
            self._unannounced = []
        for step, listener in itertools.product(steps, self.listeners):
            listener(step)
        return steps

    def to_json(self) -> str:
        """The stored form."""
        with self._lock:
            self._observe()
            return json.dumps(
                {"boot": self._boot, "origin": self._origin, "eras": self._eras, "rebooted": self._rebooted}
            )

    def restore(self, text: str) -> None:
        """Go on from an earlier run, before anything is stamped. Raises ValueError for text that is not ours."""
        try:
            saved = json.loads(text)
            eras = [_Era(float(era[0]), float(era[1]), float(era[2]), any(era[3:])) for era in saved["eras"]]
            boot = saved["boot"]
            origin = float(saved["origin"])
            last = eras[-1]
            rebooted = None if saved.get("rebooted") is None else float(saved["rebooted"])
        except (KeyError, IndexError, TypeError) as error:
            raise ValueError("it is not a saved clock") from error
        with self._lock:
            wall, uptime = self._read()
            away = wall - last.skew - last.end
            is_same_boot = boot is not None and boot == self._boot and origin + uptime >= last.end
            self._origin = origin if is_same_boot else last.end + min(max(away, 0.0), LONGEST_REBOOT) - uptime
            self._eras = eras
            self._observe(is_step=is_same_boot or away < 0, is_reboot=not is_same_boot)
            self._rebooted = rebooted if is_same_boot else self._eras[-1].end

    def _read(self) -> tuple[float, float]:
        """Both clocks at one instant, even if this thread is put aside between the two."""
        while True:
            before = self._uptime()
            wall = self._wall()
            after = self._uptime()
            if after - before < STEP_SECONDS / 4:
                return wall, after

    def _observe(self, *, is_step: bool = True, is_reboot: bool = False) -> None:
        wall, uptime = self._read()
        now = self._origin + uptime
        era = self._eras[-1]
        self._eras[-1] = era._replace(end=now)
        moved = wall - now - era.skew
        if abs(moved) < STEP_SECONDS:
            return
        self._eras[-1] = era._replace(end=now, is_cut_short=is_reboot)
        # It happened at some time since the last look, so both eras cover all of that time.
        self._eras = [*self._eras[1 - _MAX_ERAS :], _Era(era.end, now, wall - now)]
        if is_step:
            self.step_count += 1
            self.last_step = ClockStep(moved, now)
            self._unannounced = [*self._unannounced[-_MAX_ERAS:], self.last_step]

    def _span_of(self, timestamp: float) -> Span:
        """Whenever there is a doubt, it makes the timestamp the younger."""
        ranges = [(*_timestamps(era), era) for era in self._eras]
        if covering := [era for start, end, era in ranges if start <= timestamp < end]:
            return self._unsaved_span(timestamp, after=covering[-1]) or Span(
                timestamp, timestamp, min(e.skew for e in covering)
            )
        # The wall clock never read this while we watched: it is from before our time, or from a stretch it skipped.
        first_start, _, first = ranges[0]
        below_end, below = max(((end, era) for _, end, era in ranges if end <= timestamp), default=(-math.inf, first))
        if below_end + _UNSAVED_SECONDS <= timestamp < first_start:
            below = first
        if unsaved := self._unsaved_span(timestamp, after=below):
            return unsaved
        above = min(((start, era.start) for start, _, era in ranges if start > timestamp), default=(0.0, math.inf))
        latest = max(above[1], below.end)
        if self._rebooted is not None and below.end <= self._rebooted and timestamp < below_end + _UNSAVED_SECONDS:
            # A reboot lost the time since the last save, but what was stamped in that time came before the reboot.
            latest = min(latest, self._rebooted)
        return Span(timestamp, timestamp, below.skew, latest)

    def _unsaved_span(self, timestamp: float, after: _Era) -> Span | None:
        """A later era than `after` may have reached the timestamp too, between its last save and a reboot."""
        cut_short = [era for era in self._eras[self._eras.index(after) + 1 :] if era.is_cut_short]
        skews = [
            era.skew for era in cut_short if _timestamps(era)[1] <= timestamp < _timestamps(era)[1] + _UNSAVED_SECONDS
        ]
        return Span(timestamp, timestamp, min(skews), self._rebooted) if skews and self._rebooted is not None else None


def _timestamps(era: _Era) -> tuple[float, float]:
    return era.start + era.skew - STEP_SECONDS, era.end + era.skew + STEP_SECONDS
