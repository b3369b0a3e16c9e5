"""Lost volumes: those of which nothing came, found by the gaps in each radar's numbers.

The search works from the ledger alone and saves how far it got with what it found, so a crash neither hides a loss nor
names one twice.
"""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from ...level2.assembly.radars import HIGHEST_NUMBER, numbers_between
from ...level2.keys import UNKNOWN_VERSION, VolumeId, to_stamp
from ..events import EventKind, LostEvent
from .database import Transaction
from .volumes import IDENTITY, Ledger, Selection

_OF_RADAR = "site = ? AND testbed = ?"
_INSERT = (
    "INSERT OR IGNORE INTO lost (site, stamp, number, testbed, after_stamp, before_stamp, noticed) "
    "VALUES (?, ?, ?, ?, ?, ?, ?)"
)


#: How far from its estimate a lost volume is still taken to lie, when volumes are chosen by time.
_ESTIMATE_SLACK = timedelta(minutes=30)


class Loss(NamedTuple):
    event: LostEvent
    noticed: float


class _Seen(NamedTuple):
    volume: VolumeId
    first_arrival: float
    imported: bool = False


def declare_losses(transaction: Transaction, through: VolumeId, wall: float) -> list[LostEvent]:
    """Give a row to each volume that is missing between the end of this radar's last search and `through`."""
    run = _unsearched(transaction, through)
    events = []
    for earlier, later in pairwise(run):
        if numbers := numbers_between(earlier.volume, later.volume):
            came = _numbers_out_of_place(transaction, earlier, later)
            for event in _spread(numbers, earlier.volume, later.volume):
                if event.volume.number not in came and _insert(transaction, event, wall):
                    events.append(event)
    if run:
        last = run[-1].volume
        query = f"UPDATE radars SET checked_stamp = ?, checked_number = ? WHERE {_OF_RADAR}"
        transaction.execute(query, (last.stamp, last.number, last.site, last.testbed))
    return events


def _unsearched(transaction: Transaction, through: VolumeId) -> list[_Seen]:
    """The volumes in order of time, from the last that was searched."""
    site, testbed = radar = through.site, through.testbed
    saved = transaction.execute(f"SELECT checked_stamp, checked_number FROM radars WHERE {_OF_RADAR}", radar).fetchone()
    checked = VolumeId(site, saved[0], saved[1], testbed) if saved and saved[0] else None
    if checked and checked > through:  # it had a time in the future
        return [_seen(transaction, through)]
    found = transaction.execute(
        f"SELECT stamp, number, first_arrival, imported FROM volumes WHERE {_OF_RADAR} AND part = '' "
        "AND stamp BETWEEN ? AND ? ORDER BY stamp, number",
        (*radar, checked.stamp if checked else "", through.stamp),
    )
    run = [_seen(transaction, checked)] if checked else []
    for stamp, number, first_arrival, imported in found:
        volume = VolumeId(site, stamp, number, testbed)
        # What was fetched of the past does not mean that we have been listening since then.
        if volume <= through and (volume > run[-1].volume if run else not imported):
            run.append(_Seen(volume, first_arrival, imported))
    return run


def _seen(transaction: Transaction, volume: VolumeId) -> _Seen:
    query = f"SELECT first_arrival FROM volumes WHERE {IDENTITY} AND part = ''"
    found = transaction.execute(query, volume).fetchone()
    return _Seen(volume, found[0] if found else -math.inf)


def _numbers_out_of_place(transaction: Transaction, earlier: _Seen, later: _Seen) -> set[int]:
    """Of volumes that came between the two with a wrong time, or that share a second with one of them."""
    site, stamp, _, testbed = earlier.volume
    until = -math.inf if earlier.imported or later.imported else later.first_arrival
    found = transaction.execute(
        f"SELECT number FROM volumes WHERE {_OF_RADAR} AND part = '' "
        "AND (stamp IN (?, ?) OR NOT imported AND first_arrival BETWEEN ? AND ?)",
        (site, testbed, stamp, later.volume.stamp, earlier.first_arrival, until),
    )
    return {number for (number,) in found}


def _spread(numbers: Sequence[int], earlier: VolumeId, later: VolumeId) -> Iterator[LostEvent]:
    """The volumes with these numbers, evenly over the time between the two."""
    step = (later.time - earlier.time) / (len(numbers) + 1)
    for place, number in enumerate(numbers, 1):
        volume = earlier._replace(stamp=to_stamp(earlier.time + place * step), number=number)
        yield LostEvent(EventKind.LOST, volume, UNKNOWN_VERSION, earlier.stamp, later.stamp)


def _insert(transaction: Transaction, event: LostEvent, wall: float) -> bool:
    return bool(transaction.execute(_INSERT, (*event.volume, event.after, event.before, wall)).rowcount)


def strike_loss(transaction: Transaction, volume: VolumeId) -> bool:
    """A volume has come. If it was lost, remove that row and narrow the times of its lost neighbours."""
    radar = (volume.site, volume.testbed)
    gap = transaction.execute(
        f"SELECT after_stamp, before_stamp FROM lost WHERE {_OF_RADAR} AND before_stamp >= ? AND after_stamp <= ? "
        "AND number = ?",
        (*radar, volume.stamp, volume.stamp, volume.number),
    ).fetchone()
    if gap is None:
        return False
    in_gap = f"{_OF_RADAR} AND after_stamp = ? AND before_stamp = ?"
    noticed = dict(transaction.execute(f"SELECT number, noticed FROM lost WHERE {in_gap}", (*radar, *gap)))
    transaction.execute(f"DELETE FROM lost WHERE {in_gap}", (*radar, *gap))
    numbers = _in_turn(list(noticed))
    place = numbers.index(volume.number)
    after, before = (volume._replace(stamp=stamp) for stamp in gap)
    for event in (*_spread(numbers[:place], after, volume), *_spread(numbers[place + 1 :], volume, before)):
        _insert(transaction, event, noticed[event.volume.number])
    return True


def _in_turn(numbers: list[int]) -> list[int]:
    """The numbers of one gap as the radar used them: it may run from 999 on to 1."""
    numbers = sorted(numbers)
    steps = [later - earlier for earlier, later in pairwise([numbers[-1] - HIGHEST_NUMBER, *numbers])]
    first = steps.index(max(steps))
    return numbers[first:] + numbers[:first]


def find_losses(ledger: Ledger, selection: Selection, noticed_since: float = 0.0) -> list[Loss]:
    """The most recently noticed first."""
    in_gap, gap_parameters = selection.as_sql(first="after_stamp", last="before_stamp")
    widened = Selection((), _shifted(selection.since, -_ESTIMATE_SLACK), _shifted(selection.until, _ESTIMATE_SLACK))
    near, near_parameters = widened.as_sql()
    clauses = f"WHERE noticed >= ? AND {in_gap} AND {near} ORDER BY noticed DESC, stamp DESC LIMIT ?"
    return _select(ledger, clauses, [noticed_since, *gap_parameters, *near_parameters, selection.limit or -1])


def losses_noticed(ledger: Ledger, after: float, until: float) -> list[Loss]:
    return _select(ledger, "WHERE noticed > ? AND noticed <= ?", (after, until))


def count_lost(ledger: Ledger, noticed_since: float) -> dict[str, int]:
    """By site."""
    query = "SELECT site, count(*) FROM lost WHERE noticed >= ? GROUP BY site"
    return dict(ledger.database.read(query, (noticed_since,)))


def _select(ledger: Ledger, clauses: str, parameters: Sequence[object]) -> list[Loss]:
    query = f"SELECT site, stamp, number, testbed, after_stamp, before_stamp, noticed FROM lost {clauses}"
    return [
        Loss(LostEvent(EventKind.LOST, VolumeId(*volume), "", after, before), noticed)
        for *volume, after, before, noticed in ledger.database.read(query, parameters)
    ]


def _shifted(time: datetime | None, by: timedelta) -> datetime | None:
    try:
        return time and time + by
    except OverflowError:
        return None
