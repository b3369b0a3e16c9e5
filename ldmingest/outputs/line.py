"""The events that wait for one output, and whose turn is next. It does no I/O."""

from collections import Counter, deque
from dataclasses import replace
from itertools import count

from ..store.events import Event, SweepEvent, VolumeEvent

#: An event with its number in the outbox.
Numbered = tuple[int, Event]


class Line:
    def __init__(self) -> None:
        #: By site, the oldest first.
        self._waiting: dict[str, deque[Numbered]] = {}
        self._running: Counter[str] = Counter()
        self._served_at: dict[str, int] = {}
        self._turns = count(1)

    def __bool__(self) -> bool:
        return bool(self._waiting)

    @property
    def running(self) -> int:
        return self._running.total()

    def add(self, sequence: int, event: Event, *, only_newest: bool) -> Numbered | None:
        """Return the one that is left out for a newer one, which may be this one."""
        waiting = self._waiting.setdefault(event.volume.site, deque())
        rivals = (each for each in waiting if type(each[1]) is type(event))
        if not (only_newest and isinstance(event, VolumeEvent | SweepEvent) and (rival := next(rivals, None))):
            waiting.append((sequence, event))
            return None
        waiting.remove(rival)
        older, newer = sorted([rival, (sequence, event)], key=_newness)
        waiting.append((newer[0], replace(newer[1], passed=rival[1].passed + 1)))
        return older

    def take(self, *, by_turns: bool) -> Numbered:
        """By turns, the radar with the fewest under way goes first, and of those the one that has waited longest."""
        if by_turns:
            site = min(self._waiting, key=lambda site: (self._running[site], self._served_at.get(site, 0)))
        else:
            site = min(self._waiting, key=lambda site: self._waiting[site][0][0])
        taken = self._waiting[site].popleft()
        if not self._waiting[site]:
            del self._waiting[site]
        self._running[site] += 1
        self._served_at[site] = next(self._turns)
        return taken

    def note_done(self, event: Event) -> None:
        self._running -= Counter([event.volume.site])
        if not self._waiting:
            self._served_at.clear()


def _newness(numbered: Numbered) -> tuple[str, int, int]:
    """By when it was scanned, since a volume that is repaired comes after later ones."""
    sequence, event = numbered
    return event.volume.stamp, event.sweep if isinstance(event, SweepEvent) else 0, sequence
