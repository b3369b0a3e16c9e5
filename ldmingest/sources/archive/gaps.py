"""The stretches of a radar's time in which a volume may be missing, and when to ask the archive about them.

A gap lies between two volumes that need nothing more. Each such volume that turns up inside a gap splits it, and a
piece whose ends follow each other directly is dropped. The last gap of a radar has no end: it is the time since its
newest volume. So a lost volume, a partial one and an outage are all the same thing, and what has once been outside
every gap is never fetched, whatever becomes of its file.

There is no I/O here, and no clock.
"""

from collections.abc import Collection, Iterable
from datetime import UTC, datetime
from itertools import pairwise
from typing import NamedTuple

from ...level2.assembly.radars import numbers_between
from ...level2.keys import VolumeId, to_stamp

#: No scan pattern takes longer. Beyond it, neighbouring numbers may belong to different rounds of numbering.
LONGEST_VOLUME = 900.0
_SHORTEST_WAIT = 3.0
_LONGEST_WAIT = 3600.0


def stamp_at(seconds: float) -> str:
    return to_stamp(datetime.fromtimestamp(max(seconds, 0), UTC))


class Edge(NamedTuple):
    """The volume at one end of a gap."""

    stamp: str
    #: None if it is not known.
    number: int | None = None

    @property
    def time(self) -> datetime:
        return VolumeId("", self.stamp, 0).time


class Gap(NamedTuple):
    site: str
    after: Edge
    #: None for the time since the radar's newest volume.
    before: Edge | None = None

    def holds(self, stamp: str) -> bool:
        return self.after.stamp < stamp and (self.before is None or stamp < self.before.stamp)

    @property
    def is_empty(self) -> bool:
        if self.before is None:
            return False
        seconds = (self.before.time - self.after.time).total_seconds()
        is_next = self.after.number is not None and self.before.number == self.after.number % 999 + 1
        return seconds <= 1 or (is_next and seconds <= LONGEST_VOLUME)

    @property
    def volumes_missing(self) -> int:
        """As far as the numbers tell."""
        if self.before is None or self.after.number is None or self.before.number is None:
            return 0
        first = (self.after.stamp, self.after.number)
        last = (self.before.stamp, self.before.number)
        return len(numbers_between(VolumeId(self.site, *first), VolumeId(self.site, *last)))

    def split(self, volumes: Iterable[Edge]) -> list["Gap"]:
        """What is left of it, given these volumes."""
        inside = sorted((edge for edge in volumes if self.holds(edge.stamp)), key=lambda e: (e.stamp, e.number or 0))
        if not inside:
            return [self]
        pieces = [Gap(self.site, *ends) for ends in pairwise([self.after, *inside])]
        return [gap for gap in (*pieces, Gap(self.site, inside[-1], self.before)) if not gap.is_empty]

    def within(self, oldest: str, newest: str) -> "Gap | None":
        """The part that is worth asking about: after `oldest` and, if it has no end, before `newest`."""
        after = self.after if self.after.stamp >= oldest else Edge(oldest)
        part = Gap(self.site, after, self.before or Edge(newest))
        return None if part.is_empty else part


class Schedule:
    """A gap is asked about soon, and then at intervals that grow with the time for which it has been waiting."""

    def __init__(self) -> None:
        self._noticed: dict[Gap, float] = {}
        self._due: dict[Gap, float] = {}

    def due(self, gaps: Collection[Gap], now: float) -> list[Gap]:
        """`gaps` are all that there are. The longest overdue comes first."""
        self._noticed = {gap: self._noticed.get(gap, now) for gap in gaps}
        self._due = {gap: self._due.get(gap, now + _SHORTEST_WAIT) for gap in gaps}
        return sorted((gap for gap in gaps if self._due[gap] <= now), key=self._due.__getitem__)

    def asked(self, gap: Gap, now: float) -> None:
        if gap in self._due:
            self._due[gap] = now + min(max((now - self._noticed[gap]) / 2, _SHORTEST_WAIT), _LONGEST_WAIT)
