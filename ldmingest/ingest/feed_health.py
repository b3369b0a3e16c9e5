"""One feed's rate, latency and habit, and whether it is late or silent. It is told the time, which never steps."""

import json
from collections import deque
from enum import StrEnum
from statistics import median_low
from typing import NamedTuple

SLOT_SECONDS = 1800
SLOTS = 48
_DAY = 86_400
_HABIT_DAYS = 8
_RATE_SECONDS = 300.0
_SAMPLES = 64
#: For how long its products must have been old before that is judged.
_PATIENCE_SECONDS = 30.0
#: How fast the latency changes, in seconds a second, while a backlog shrinks, and while one burst is worked off.
_GAINING = -0.1
_STANDING_STILL = 0.5
#: A feed has a habit once it has come at this many looks.
_LEAST_LOOKS = 10
_PAUSES_FOR_SILENCE = 3


class FeedState(StrEnum):
    OK = "ok"
    CATCHING_UP = "catching up"
    LATE = "late"
    SILENT = "silent"


class Slot(NamedTuple):
    """Half an hour of a feed."""

    products: int = 0
    size: int = 0
    #: The worst, leaving out the time in which it was catching up.
    latency: float | None = None


class _Look(NamedTuple):
    at: float
    products: int
    size: int


class Lateness:
    """Tells products that stay old from a backlog that is being worked off."""

    def __init__(self) -> None:
        self.state = FeedState.OK
        self.latency: float | None = None
        #: The time and the latency of the latest looks, of those since the last that was in time.
        self._looks: deque[tuple[float, float]] = deque()
        #: Of all those, the first and the one with the least latency.
        self._first = self._best = (0.0, 0.0)

    def judge(self, now: float, latency: float, late_after: float) -> None:
        looks = self._looks
        self.latency = latency
        if latency <= late_after:
            looks.clear()
            self.state = FeedState.OK
            return
        if not looks:
            self._first = self._best = (now, latency)
        if latency < self._best[1]:
            self._best = (now, latency)
        looks.append((now, latency))
        patience = min(_PATIENCE_SECONDS, late_after)
        while len(looks) > 1 and looks[1][0] <= now - patience:
            looks.popleft()
        then, latency_then = looks[0]
        slope = (latency - latency_then) / (now - then) if now - then >= patience else _GAINING
        is_stalled = _GAINING < slope < _STANDING_STILL or (slope > 0 and now - self._first[0] >= late_after)
        is_late = (is_stalled or self.state is FeedState.LATE) and not self._is_gaining(now, latency, late_after)
        self.state = FeedState.LATE if is_late else FeedState.CATCHING_UP

    def _is_gaining(self, now: float, latency: float, late_after: float) -> bool:
        """On the whole. A backlog has bursts in it, and the requests of a split feed each go at their own pace."""
        began, first_latency = self._first
        has_gained = first_latency - latency > max(late_after / 3, -_GAINING * (now - began))
        return has_gained and now - self._best[0] < 3 * late_after


class FeedHealth:
    def __init__(self, now: float) -> None:
        self.products = self.size = 0
        #: Those of the latest products. A few wrong clocks at the sources do not move their median.
        self.samples: deque[float] = deque(maxlen=_SAMPLES)
        self.state = FeedState.OK
        #: For how long nothing has come although it could have.
        self.quiet = 0.0
        #: When a product last came.
        self.heard = now
        self._latency: float | None = None
        self._looks = deque([_Look(now, 0, 0)])
        self._lateness = Lateness()
        self._slots: dict[int, Slot] = {}
        #: The longest of each day.
        self._pauses: dict[int, float] = {}
        self._looks_with_news = 0
        self._span = 0.0

    @property
    def latency(self) -> float | None:
        if self.samples:
            return median_low(self.samples)
        return self._lateness.latency if self.state is FeedState.CATCHING_UP else self._latency

    def rate(self, now: float) -> tuple[float, float]:
        """Products and bytes a second, over the last five minutes."""
        first = self._looks[0]
        seconds = max(now - first.at, 60.0)
        return (self.products - first.products) / seconds, (self.size - first.size) / seconds

    def day(self, now: float) -> list[Slot]:
        """The oldest first. The last is the half hour that has begun."""
        last = int(now // SLOT_SECONDS)
        slots = [self._slots.get(number, Slot()) for number in range(last - SLOTS + 1, last + 1)]
        slots[-1] = self._with_news(slots[-1])
        return slots

    def _with_news(self, slot: Slot) -> Slot:
        last = self._looks[-1]
        return Slot(slot.products + self.products - last.products, slot.size + self.size - last.size, slot.latency)

    @property
    def usual_pause(self) -> float:
        """The longest that it makes. Once several days are known, one outage at the source is no habit."""
        longest = sorted(self._pauses.values(), reverse=True)
        return longest[1] if len(longest) > 2 else max(longest, default=0.0)

    def look(self, now: float, listened: float, late_after: float, silent_after: float) -> None:
        """`listened` is for how much of the time since the last look a product could have come."""
        has_news = self.products > self._looks[-1].products
        self.quiet += listened
        number = int(now // SLOT_SECONDS)
        slot = self._with_news(self._slots.get(number, Slot()))
        if has_news:
            self._note_pause(now)
            self._judge_latency(now, median_low(self.samples), late_after)
            self.samples.clear()
            if self.state is not FeedState.CATCHING_UP:
                slot = slot._replace(latency=round(max(slot.latency or 0.0, self._latency or 0.0), 1))
            self._slots = {n: each for n, each in self._slots.items() if n > number - SLOTS} | {number: slot}
        elif self._has_habit(late_after) and self.quiet > max(silent_after, _PAUSES_FOR_SILENCE * self.usual_pause):
            self.state = FeedState.SILENT
        elif self.state is FeedState.CATCHING_UP and self.quiet > min(_PATIENCE_SECONDS, late_after):
            self.state = FeedState.OK
        elif self.state is FeedState.LATE and self.quiet > max(late_after, self._latency or 0.0):
            self.state = FeedState.OK  # all that was behind has come, as at the end of a burst
        self._looks.append(_Look(now, self.products, self.size))
        while len(self._looks) > 2 and self._looks[0].at < now - _RATE_SECONDS:
            self._looks.popleft()

    def _has_habit(self, late_after: float) -> bool:
        return self._looks_with_news >= _LEAST_LOOKS and self._span >= 2 * late_after

    def _note_pause(self, now: float) -> None:
        today = int(now // _DAY)
        self._pauses = {day: pause for day, pause in self._pauses.items() if day > today - _HABIT_DAYS}
        self._pauses[today] = max(self._pauses.get(today, 0.0), self.quiet)
        self._looks_with_news += 1
        self._span += self.quiet
        self.quiet = 0.0
        self.heard = now

    def _judge_latency(self, now: float, latency: float, late_after: float) -> None:
        self._lateness.judge(now, latency, late_after)
        self.state = self._lateness.state
        if self.state is not FeedState.CATCHING_UP:
            self._latency = latency

    def is_forgotten(self, now: float) -> bool:
        return now - self.heard > _HABIT_DAYS * _DAY

    def to_json(self) -> str:
        """The stored form."""
        habit = {"pauses": list(self._pauses.items()), "looks": self._looks_with_news, "span": self._span}
        return json.dumps({"slots": list(self._slots.items()), "heard": self.heard, "quiet": self.quiet, **habit})

    @classmethod
    def from_json(cls, text: str, now: float) -> "FeedHealth":
        saved = json.loads(text)
        health = cls(now)
        health._slots = {number: Slot(*slot) for number, slot in saved["slots"]}
        health._pauses = dict(saved["pauses"])
        health._looks_with_news = saved["looks"]
        health._span = saved["span"]
        health.heard = min(saved["heard"], now)
        health.quiet = saved["quiet"]
        return health
