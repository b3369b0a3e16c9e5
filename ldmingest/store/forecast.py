"""Works out when a disk will be full. It does no I/O and is told the time."""

import math
from collections import deque
from typing import NamedTuple

from .retention import Limits

_WINDOW_SECONDS = 86_400.0
_SAMPLE_SECONDS = 600.0
#: A rate is taken over at least this long. Other programs write in bursts, so theirs takes longer to believe.
_LEAST_SECONDS_OURS, _LEAST_SECONDS_OTHERS = 60.0, 6 * 3600.0


class Sample(NamedTuple):
    #: In steady time.
    time: float
    #: Bytes in use on the disk, without the working files, which come and go.
    used: int
    #: Bytes of volumes that we have written to it, and that retention has removed from it, so far.
    written: int = 0
    removed: int = 0


class Forecast:
    def __init__(self) -> None:
        self._past: deque[Sample] = deque()
        self._last = Sample(0.0, 0)

    def add(self, sample: Sample) -> None:
        self._last = sample
        if not self._past or sample.time - self._past[-1].time >= _SAMPLE_SECONDS:
            self._past.append(sample)
        while sample.time - self._past[0].time > _WINDOW_SECONDS:
            self._past.popleft()

    def rates(self, head_start: float = 0.0) -> tuple[float, float]:
        """How fast our volumes, and all else, take up room, in bytes a second and before retention.

        `head_start` is how far back the first volumes reached, since a backlog comes much faster than it was scanned.
        """
        first, last = self._past[0], self._last
        seconds = last.time - first.time
        ours = last.written - first.written
        others = last.used - first.used - ours + last.removed - first.removed
        if others < 0:  # someone moves our files away
            ours, others = max(0, ours + others), 0
        covered = min(seconds + head_start, _WINDOW_SECONDS)
        return ours / max(covered, _LEAST_SECONDS_OURS), others / max(seconds, _LEAST_SECONDS_OTHERS)


def seconds_left(free: int, ours: float, others: float, limits: Limits, kept: int) -> float:
    """Until the disk is full at those rates; infinite if it never is. `kept` is the size of our files now."""
    ceiling = min(limits.max_size or math.inf, ours * limits.max_age if limits.max_age else math.inf)
    growth = max(0.0, ceiling - kept) if ours else 0.0
    if ours and (soon := free / (ours + others)) * ours <= growth:
        return soon
    return (free - growth) / others if others else math.inf
