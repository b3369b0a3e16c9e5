"""The ledger as users see it, in `ldmingest volumes`, `/api/volumes` and the page. Everything here blocks."""

import os
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from ..level2.keys import VolumeId, to_stamp
from .events import Event, EventKind, ExtraEvent, LostEvent, VolumeEvent, describe_loss, describe_volume
from .ledger.volumes import Custody, Ledger, Outcome, Row

#: In place of an outcome: records are still coming, or the file waits for a folder that cannot be written.
OPEN, WAITING = "open", "waiting"
#: How far from its estimate a lost volume is still taken to lie, when volumes are chosen by time.
_ESTIMATE_SLACK = timedelta(minutes=30)

Entry = dict[str, Any]
_AT_ONCE = 200


def iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


class _Where:
    def __init__(self, condition: str, sites: tuple[str, ...]) -> None:
        self.text = f"WHERE {condition}"
        self.parameters: list[object] = [*sites]
        if sites:
            self.text += f" AND site IN ({', '.join('?' * len(sites))})"

    def between(
        self, since: datetime | None, until: datetime | None, first: str = "stamp", last: str = "stamp"
    ) -> None:
        for time, condition in ((since, f"{last} >= ?"), (until, f"{first} <= ?")):
            if time:
                self.text += f" AND {condition}"
                self.parameters.append(to_stamp(time))


def finished_volumes(
    ledger: Ledger,
    *,
    sites: tuple[str, ...] = (),
    since: datetime | None = None,
    until: datetime | None = None,
    partial: bool = False,
    limit: int | None = None,
    data_dir: str | None = None,
) -> list[Entry]:
    """The most recently finished first. With `data_dir`, it looks whether each file is still there."""
    where = _Where("finished IS NOT NULL AND part = ''" + (" AND outcome = 'partial'" if partial else ""), sites)
    where.between(since, until)
    rows = ledger.select(f"{where.text} ORDER BY finished DESC, row DESC LIMIT ?", [*where.parameters, limit or -1])
    return [_describe(row, data_dir) for row in rows]


def unfinished_volumes(
    ledger: Ledger,
    *,
    sites: tuple[str, ...] = (),
    since: datetime | None = None,
    until: datetime | None = None,
    limit: int | None = None,
) -> list[Entry]:
    """Those that have no file yet, as of the last checkpoint. The most recently heard first."""
    without_file = "SELECT row FROM volumes WHERE stage IN ('open', 'given_up') "
    without_file += "UNION SELECT row FROM volumes WHERE parked IS NOT NULL"
    where = _Where(f"row IN ({without_file}) AND finished IS NULL AND part = ''", sites)
    where.between(since, until)
    rows = ledger.select(f"{where.text} ORDER BY last_arrival DESC LIMIT ?", [*where.parameters, limit or -1])
    return [_describe(row, None) for row in rows]


def lost_volumes(
    ledger: Ledger,
    *,
    sites: tuple[str, ...] = (),
    since: datetime | None = None,
    until: datetime | None = None,
    limit: int | None = None,
) -> list[Entry]:
    """Those of which nothing came, the most recently noticed first. `time` is an estimate."""
    where = _Where("TRUE", sites)
    where.between(since, until, first="after_stamp", last="before_stamp")
    where.between(since and _shifted(since, -_ESTIMATE_SLACK), until and _shifted(until, _ESTIMATE_SLACK))
    found = ledger.database.read(
        f"SELECT site, stamp, number, testbed, after_stamp, before_stamp, noticed FROM lost {where.text} "
        "ORDER BY noticed DESC, stamp DESC LIMIT ?",
        [*where.parameters, limit or -1],
    )
    return [
        describe_loss(VolumeId(*volume), after, before)
        | {"outcome": EventKind.LOST.value, "path": None, "size": 0, "records": 0, "noticed": iso(noticed)}
        for *volume, after, before, noticed in found
    ]


def _shifted(time: datetime, by: timedelta) -> datetime | None:
    try:
        return time + by
    except OverflowError:
        return None


def count_lost(ledger: Ledger, noticed_since: float) -> dict[str, int]:
    """By site."""
    query = "SELECT site, count(*) FROM lost WHERE noticed >= ? GROUP BY site"
    return dict(ledger.database.read(query, (noticed_since,)))


def timeline(ledger: Ledger, site: str, since: datetime, data_dir: str | None = None) -> list[Entry]:
    """Every volume of one radar, whatever became of it, in order of time."""
    entries = [
        *finished_volumes(ledger, sites=(site,), since=since, data_dir=data_dir),
        *unfinished_volumes(ledger, sites=(site,), since=since),
        *lost_volumes(ledger, sites=(site,), since=since),
    ]
    return sorted(entries, key=lambda entry: entry["time"])


def latest_volumes(ledger: Ledger) -> dict[str, Row]:
    """For each site that a feed has brought, its newest volume that has had a file."""
    latest: dict[str, Row] = {}
    clauses = "WHERE site = ? AND stamp <= ? AND part = '' AND finished IS NOT NULL ORDER BY stamp DESC LIMIT 1"
    for newest in sorted(ledger.newest_volumes()):
        latest |= {row.id.site: row for row in ledger.select(clauses, (newest.site, newest.stamp))}
    return latest


def _describe(row: Row, data_dir: str | None) -> Entry:
    volume = row.volume()
    has_holes = row.outcome in (Outcome.PARTIAL, None)
    return describe_volume(row.id, row.version) | {
        "outcome": row.outcome.value if row.outcome else OPEN if row.parked is None else WAITING,
        "path": row.path or row.name,
        "size": volume.index.size if row.size is None else row.size,
        "removed": row.custody is Custody.REMOVED,
        "absent": _is_absent(row, data_dir),
        "waiting_since": None if row.parked is None else iso(row.parked),
        "records": len(volume.index),
        "missing": volume.index.holes() if has_holes else [],
        "end_missing": has_holes and volume.end is None,
        "joined_late": has_holes and volume.lacks_excused_start,
        "first_arrival": iso(row.first_arrival),
        "last_arrival": iso(row.last_arrival),
        "finished": None if row.finished is None else iso(row.finished),
        "scan_pattern": volume.scan and volume.scan.pattern,
        "sweeps_missing": volume.scan and (volume.scan.lacking() if has_holes else []),
        "sources": volume.sources,
        "imported": volume.imported,
    }


def _is_absent(row: Row, data_dir: str | None) -> bool | None:
    """None if it is not known."""
    if row.path is None or data_dir is None:
        return True if row.custody is Custody.REMOVED else None
    try:
        os.lstat(f"{data_dir}/{row.path}")
    except (FileNotFoundError, NotADirectoryError):
        return True
    except OSError:
        return None
    return False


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
