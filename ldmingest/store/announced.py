"""Events of the past, made again from the ledger for a listener that was away."""

from typing import NamedTuple

from ..level2.keys import VolumeId
from .events import Event, EventKind, ExtraEvent, LostEvent, VolumeEvent
from .ledger import Ledger, Outcome, Row

_AT_ONCE = 200


class Announced(NamedTuple):
    event: Event
    time: float
    row: int


def announced_since(ledger: Ledger, time: float, row: int) -> list[Announced]:
    """The next files after that place, oldest first, with the volumes that were found lost among them. It blocks."""
    clauses = "WHERE (finished, row) > (?, ?) AND finished IS NOT NULL AND custody = 'ours' ORDER BY finished, row"
    rows = ledger.select(f"{clauses} LIMIT {_AT_ONCE}", (time, row))
    files = [Announced(_event_of(found), found.finished or 0.0, found.row) for found in rows]
    query = "SELECT site, stamp, number, testbed, after_stamp, before_stamp, noticed FROM lost WHERE noticed > ?"
    until = files[-1].time if len(files) == _AT_ONCE else float("inf")
    losses = [
        Announced(LostEvent(EventKind.LOST, VolumeId(*volume), "", after, before), noticed, 0)
        for *volume, after, before, noticed in ledger.database.read(f"{query} AND noticed <= ?", (time, until))
    ]
    return sorted([*files, *losses], key=lambda announced: (announced.time, announced.row))


def _event_of(row: Row) -> Event:
    path, size, volume = str(row.path), row.size or 0, row.volume()
    if row.part:
        return ExtraEvent(EventKind.EXTRA, row.id, row.version, path, size, row.part)
    whole = (EventKind(str(row.outcome)), row.id, row.version, path, size, len(volume.index))
    if row.outcome is not Outcome.PARTIAL:
        return VolumeEvent(*whole)
    holes = tuple(volume.index.holes())
    return VolumeEvent(*whole, holes, volume.end is None, volume.lacks_excused_start, volume.missing)
