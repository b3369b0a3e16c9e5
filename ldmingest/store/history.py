"""Finished volumes as users see them, in `ldmingest volumes` and `/api/volumes`."""

from datetime import UTC, datetime
from typing import Any

from ..level2.keys import to_stamp
from .events import describe_volume
from .ledger import Ledger, Row


def iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def finished_volumes(
    ledger: Ledger,
    *,
    sites: tuple[str, ...] = (),
    since: datetime | None = None,
    partial: bool = False,
    limit: int | None = None,
) -> list[dict[str, Any]]:
    """The most recently finished first."""
    clauses = "WHERE finished IS NOT NULL AND part = ''"
    parameters: list[object] = [*sites]
    if sites:
        clauses += f" AND site IN ({', '.join('?' * len(sites))})"
    if since:
        clauses += " AND stamp >= ?"
        parameters.append(to_stamp(since))
    if partial:
        clauses += " AND outcome = 'partial'"
    rows = ledger.select(f"{clauses} ORDER BY finished DESC, row DESC LIMIT ?", [*parameters, limit or -1])
    return [_describe(row) for row in rows]


def _describe(row: Row) -> dict[str, Any]:
    volume = row.volume()
    partial = row.outcome == "partial"
    return describe_volume(row.id, row.version) | {
        "outcome": row.outcome,
        "path": row.path,
        "size": row.size,
        "removed": row.custody == "removed",
        "records": len(volume.index),
        "missing": volume.index.holes() if partial else [],
        "end_missing": partial and volume.end is None,
        "joined_late": partial and volume.lacks_excused_start,
        "first_arrival": iso(row.first_arrival),
        "last_arrival": iso(row.last_arrival),
        "finished": iso(row.finished or 0),
        "scan_pattern": volume.scan and volume.scan.pattern,
        "sweeps_missing": volume.scan and (volume.scan.lacking() if partial else []),
    }
