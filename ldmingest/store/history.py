"""The ledger as users see it, in `ldmingest volumes`, `/api/volumes` and the page. Everything here blocks."""

import math
import os
from dataclasses import asdict
from datetime import datetime
from typing import Any, NamedTuple

from ..runtime.units import iso
from .events import Event, describe_loss, describe_volume
from .ledger.losses import find_losses, losses_noticed
from .ledger.volumes import FileOwner, Ledger, Outcome, Row, Selection

#: In place of an outcome: records are still coming, or the file waits for a folder that cannot be written.
OPEN = "open"
WAITING = "waiting"

Entry = dict[str, Any]
_AT_ONCE = 200


def finished_volumes(
    ledger: Ledger,
    selection: Selection,
    *,
    partial: bool = False,
    data_dir: str | None = None,
    finished_since: float = 0.0,
) -> list[Entry]:
    """The most recently finished first. With `data_dir`, it looks whether each file is still there."""
    return [_describe(row, data_dir) for row in ledger.finished(selection, only_partial=partial, since=finished_since)]


def unfinished_volumes(ledger: Ledger, selection: Selection) -> list[Entry]:
    """Those that have no file yet, as of the last checkpoint. The most recently heard first."""
    return [_describe(row, None) for row in ledger.unfinished(selection)]


def lost_volumes(ledger: Ledger, selection: Selection, *, noticed_since: float = 0.0) -> list[Entry]:
    """Those of which nothing came, the most recently noticed first. `time` is an estimate."""
    return [
        describe_loss(event.volume, event.after, event.before)
        | {"outcome": event.kind.value, "path": None, "size": 0, "records": 0, "noticed": iso(noticed)}
        for event, noticed in find_losses(ledger, selection, noticed_since)
    ]


def timeline(ledger: Ledger, site: str, since: datetime, until: datetime | None = None) -> list[Entry]:
    """Every volume of one radar, whatever became of it, in order of time."""
    selection = Selection((site,), since, until)
    entries = [
        *finished_volumes(ledger, selection),
        *unfinished_volumes(ledger, selection),
        *lost_volumes(ledger, selection),
    ]
    return sorted(entries, key=lambda entry: entry["time"])


def _describe(row: Row, data_dir: str | None) -> Entry:
    volume = row.volume()
    has_holes = row.outcome in (Outcome.PARTIAL, None)
    return describe_volume(row.id, row.version) | {
        "outcome": row.outcome.value if row.outcome else OPEN if row.parked is None else WAITING,
        "path": row.path or row.name,
        "size": volume.index.size if row.size is None else row.size,
        "removed": row.custody is FileOwner.REMOVED,
        "absent": _is_absent(row, data_dir),
        "waiting_since": None if row.parked is None else iso(row.parked),
        "records": len(volume.index),
        "missing": volume.holes if has_holes else [],
        "end_missing": has_holes and volume.lacks_end,
        "joined_late": has_holes and volume.lacks_excused_start,
        "first_arrival": iso(row.first_arrival),
        "last_arrival": iso(row.last_arrival),
        "finished": None if row.finished is None else iso(row.finished),
        "scan_pattern": volume.scan and volume.scan.pattern,
        "sweeps_missing": volume.sweeps_missing if has_holes else volume.scan and [],
        "health": volume.health and asdict(volume.health),
        "sources": volume.sources,
        "imported": volume.imported,
    }


def _is_absent(row: Row, data_dir: str | None) -> bool | None:
    """None if it is not known."""
    if row.path is None or data_dir is None:
        return True if row.custody is FileOwner.REMOVED else None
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
    rows = ledger.announced_after(time, row, _AT_ONCE)
    files = [Announced(found.event(), found.finished or 0.0, found.row) for found in rows]
    until = files[-1].time if len(files) == _AT_ONCE else math.inf
    losses = [Announced(event, noticed, 0) for event, noticed in losses_noticed(ledger, time, until)]
    return sorted([*files, *losses], key=lambda announced: (announced.time, announced.row))
