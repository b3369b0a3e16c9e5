"""Holds back Level II records that come early, so that entries see each volume in record order."""

import json
from bisect import insort
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from ...level2.keys import EXTRA_KINDS, Kind, parse_key
from .jobs import Source

_AFTER_END = {Kind.MODEL: 1 << 40, Kind.LTR: 1 << 41}
_MAX_VOLUMES = 5000  # about two hours of the national feed
_MAX_EARLY = 10_000


class _Early(NamedTuple):
    place: int
    kind: str
    source: Source


@dataclass(slots=True)
class _Turns:
    #: None until the first round after a start.
    heard: float | None
    reached: int = 0
    has_ended: bool = False
    early: list[_Early] = field(default_factory=list)


class Sequencer:
    def __init__(self, saved: list[tuple[str, str]]) -> None:
        #: The least recently heard first.
        self._volumes: dict[str, _Turns] = {}
        for volume, text in saved:
            reached, has_ended, early = json.loads(text)
            self._volumes[volume] = _Turns(None, reached, has_ended, list(map(_Early._make, early)))
        self._with_early = {volume: turns for volume, turns in self._volumes.items() if turns.early}
        self._changed: dict[str, _Turns | None] = {}

    def take(
        self, source: Source, identifier: str, now: float, had_turn: Callable[[str, int | str], bool]
    ) -> list[Source]:
        """The products whose turn has come. `had_turn` knows of the records that an earlier release handed over."""
        key = parse_key(identifier)
        if key is None:
            return [source]
        volume = "/".join(map(str, key.volume))
        turns = self._volumes.pop(volume) if volume in self._volumes else _Turns(now)
        self._volumes[volume] = turns
        turns.heard = now
        if key.kind in EXTRA_KINDS:
            turns.has_ended = turns.has_ended or had_turn(volume, "E")
        elif key.number > turns.reached + 1 and had_turn(volume, key.number - 1):
            turns.reached = key.number - 1
        insort(turns.early, _Early(_AFTER_END.get(key.kind, 0) + key.number, key.kind, source), key=lambda e: e.place)
        due = self._release(volume, over_holes=len(turns.early) > _MAX_EARLY)
        if len(self._volumes) > _MAX_VOLUMES:
            oldest = next(iter(self._volumes))
            due += self._release(oldest, over_holes=True)
            del self._volumes[oldest]
            self._changed[oldest] = None
        return due

    def overdue(self, heard_before: float, now: float) -> list[Source]:
        volumes = []
        for volume, turns in self._with_early.items():
            if turns.heard is None:
                turns.heard = now
            if turns.heard <= heard_before:
                volumes.append(volume)
        return [source for volume in volumes for source in self._release(volume, over_holes=True)]

    def _release(self, volume: str, *, over_holes: bool) -> list[Source]:
        turns = self._changed[volume] = self._with_early[volume] = self._volumes[volume]
        due: list[Source] = []
        while turns.early:
            place, kind, source = turns.early[0]
            if not over_holes and not (turns.has_ended if kind in EXTRA_KINDS else place <= turns.reached + 1):
                return due
            if kind not in EXTRA_KINDS:
                turns.reached = max(turns.reached, place)
                turns.has_ended = turns.has_ended or kind == Kind.END
            due.append(source)
            del turns.early[0]
        del self._with_early[volume]
        return due

    @property
    def has_early(self) -> bool:
        return bool(self._with_early)

    def early_products(self) -> list[int]:
        return [e.source for turns in self._with_early.values() for e in turns.early if isinstance(e.source, int)]

    def take_changes(self) -> dict[str, str | None]:
        changed = self._changed
        self._changed = {}
        return {
            name: json.dumps([turns.reached, turns.has_ended, turns.early]) if turns else None
            for name, turns in changed.items()
        }
