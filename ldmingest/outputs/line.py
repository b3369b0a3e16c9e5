"""The events that wait for one output, and whose turn is next. It does no I/O."""

from collections import Counter, deque
from dataclasses import replace
from itertools import count

from ..store.events import Event, SweepEvent, VolumeEvent

#: An event with its number in the outbox.
Numbered = tuple[int, Event]
#: A volume that is so far ahead of the next may have a wrong date, and must not shut out all that follow.
_WILD_SECONDS = 86_400.0


class Line:
    def __init__(self) -> None:
        #: By site, the oldest first.
        self._waiting: dict[str, deque[Numbered]] = {}
        self._running: Counter[str] = Counter()
        self._served_at: dict[str, int] = {}
        self._turns = count(1)
        #: By site and class of event: the newest that has been let in, and how many older ones have come since.
        self._newest: dict[tuple[str, type], tuple[tuple[float, int], int]] = {}

    def __bool__(self) -> bool:
        return bool(self._waiting)

    @property
    def running(self) -> int:
        return self._running.total()

    def add(self, sequence: int, event: Event, *, only_newest: bool) -> Numbered | None:
        """Return the one that is left out for a newer one, which may be this one."""
        site = event.volume.site
        rival = None
        if only_newest and isinstance(event, VolumeEvent | SweepEvent):
            newest, passed = self._newest.get((site, type(event)), ((0.0, 0), 0))
            if _newness(event) < newest and newest[0] - _newness(event)[0] < _WILD_SECONDS:
                self._newest[site, type(event)] = (newest, passed + 1)
                return sequence, event
            self._newest[site, type(event)] = (_newness(event), 0)
            if rival := next((each for each in self._waiting.get(site, ()) if type(each[1]) is type(event)), None):
                self._waiting[site].remove(rival)
                passed += rival[1].passed + 1
            event = replace(event, passed=passed)
        self._waiting.setdefault(site, deque()).append((sequence, event))
        return rival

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


def _newness(event: Event) -> tuple[float, int]:
    """By when it was scanned, since a volume that is repaired comes after later ones."""
    return event.volume.time.timestamp(), event.sweep if isinstance(event, SweepEvent) else 0
