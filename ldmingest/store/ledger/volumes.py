"""The ledger: a row for each volume and side file, and where each source resumes."""

import json
import sqlite3
from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import Any, NamedTuple

from ...level2.assembly.index import Index
from ...level2.assembly.volume import PartId, Stage, WorkingVolume
from ...level2.keys import VolumeId
from ...level2.scan import Scan
from .database import Database

IDENTITY = "site = ? AND stamp = ? AND number = ? AND testbed = ?"


class Outcome(StrEnum):
    """What was published. The values are part of the stored format."""

    COMPLETE = "complete"
    PARTIAL = "partial"
    REPAIRED = "repaired"
    APPENDED = "appended"  # an extra inside its volume's file


class Custody(StrEnum):
    """Whose the file is. The values are part of the stored format."""

    OURS = "ours"  # we wrote it
    FOUND = "found"  # it was there already, so retention leaves it alone
    REMOVED = "removed"  # by retention


class Row(NamedTuple):
    id: VolumeId
    part: str
    version: str
    name: str
    stage: Stage
    end_record: int | None
    joined_late: bool
    unwritten: bool
    first_arrival: float
    last_arrival: float
    scan: str | None
    records: bytes
    #: JSON: how many records each source delivered first.
    sources: str | None = None
    #: It was fetched as one file, and did not come from a feed.
    imported: bool = False
    # Assembly sets the columns above. Publication sets those below, and may change `name`.
    outcome: Outcome | None = None
    path: str | None = None
    size: int | None = None
    finished: float | None = None
    custody: Custody | None = None
    #: Since when its file has been waiting in the spool, because it could not be published.
    parked: float | None = None
    row: int = 0

    @classmethod
    def of(cls, volume: WorkingVolume) -> "Row":
        return cls(
            id=volume.id,
            part=volume.part,
            version=volume.version,
            name=volume.name,
            stage=volume.stage,
            end_record=volume.end,
            joined_late=volume.joined_late,
            unwritten=volume.unwritten,
            first_arrival=volume.first_arrival,
            last_arrival=volume.last_arrival,
            scan=volume.scan.to_json() if volume.scan else None,
            records=volume.index.pack(),
            sources=json.dumps(volume.sources) if volume.sources else None,
            imported=volume.imported,
        )

    @property
    def key(self) -> PartId:
        return self.id, self.part

    @property
    def has_whole_file(self) -> bool:
        return self.outcome not in (None, Outcome.PARTIAL)

    def volume(self) -> WorkingVolume:
        return WorkingVolume(
            self.id,
            self.part,
            self.version,
            self.name,
            self.stage,
            Index(self.records, self.end_record),
            self.end_record,
            joined_late=bool(self.joined_late),
            unwritten=bool(self.unwritten),
            scan=Scan.from_json(self.scan) if self.scan else None,
            sources=json.loads(self.sources) if self.sources else {},
            imported=bool(self.imported),
            first_arrival=self.first_arrival,
            last_arrival=self.last_arrival,
        )


class ResumePoint(NamedTuple):
    position: bytes
    #: When we took the product, by our own clock.
    heard: float


_COLUMNS = (*VolumeId._fields, *(name for name in Row._fields if name != "id"))
_SET_ONCE = ("part", "version", "name")
_SET_AGAIN = (
    "stage",
    "end_record",
    "joined_late",
    "unwritten",
    "first_arrival",
    "last_arrival",
    "scan",
    "records",
    "sources",
    "imported",
)
_SAVED = (*_SET_ONCE, *_SET_AGAIN)
_UPSERT = (
    f"INSERT INTO volumes ({', '.join(VolumeId._fields + _SAVED)}) "
    f"VALUES ({', '.join('?' * len(VolumeId._fields + _SAVED))}) "
    "ON CONFLICT (site, stamp, number, testbed, part) DO UPDATE SET "
    + ", ".join(f"{column} = excluded.{column}" for column in _SET_AGAIN)
)


def _read_row(values: Sequence[Any]) -> Row:
    columns = dict(zip(_COLUMNS, values, strict=True))
    volume = VolumeId(*map(columns.pop, VolumeId._fields))
    for name, kind in (("stage", Stage), ("outcome", Outcome), ("custody", Custody)):
        columns[name] = columns[name] and kind(columns[name])
    return Row(volume, **columns)


class Ledger:
    def __init__(self, database: Database) -> None:
        self.database = database

    def select(self, clauses: str, parameters: Sequence[object] = ()) -> list[Row]:
        found = self.database.read(f"SELECT {', '.join(_COLUMNS)} FROM volumes {clauses}", parameters)
        return [_read_row(values) for values in found]

    def parts(self, volume: VolumeId) -> dict[str, Row]:
        return {row.part: row for row in self.select(f"WHERE {IDENTITY}", volume)}

    def active(self) -> list[Row]:
        return self.select("WHERE stage IN ('open', 'given_up') ORDER BY row")

    def parked(self) -> list[Row]:
        return self.select("WHERE parked IS NOT NULL ORDER BY row")

    def name_is_taken(self, name: str, claimant: VolumeId) -> bool:
        # A fetched side file has no header, so the number in its row may be a guess.
        query = f"SELECT 1 FROM volumes WHERE name = ? AND NOT ({IDENTITY}) AND NOT (imported AND part != '') LIMIT 1"
        return bool(self.database.read(query, (name, *claimant)))

    def newest_volumes(self) -> list[VolumeId]:
        return [VolumeId(*row) for row in self.database.read("SELECT site, stamp, number, testbed FROM radars")]

    def resume_point(self, source: str) -> ResumePoint | None:
        found = self.database.read("SELECT position, heard FROM resume WHERE source = ?", (source,))
        return ResumePoint(*found[0]) if found else None


def save_row(transaction: sqlite3.Connection, row: Row) -> int:
    """Write assembly's columns, and return the row's number."""
    transaction.execute(_UPSERT, (*row.id, *(getattr(row, column) for column in _SAVED)))
    query = f"SELECT row FROM volumes WHERE {IDENTITY} AND part = ?"
    found: Any = transaction.execute(query, (*row.id, row.part)).fetchone()
    return int(found[0])


def save_newest(transaction: sqlite3.Connection, volume: VolumeId) -> None:
    transaction.execute(
        "INSERT INTO radars (site, stamp, number, testbed) VALUES (?, ?, ?, ?) "
        "ON CONFLICT (site, testbed) DO UPDATE SET stamp = excluded.stamp, number = excluded.number",
        volume,
    )


def save_resume_points(transaction: sqlite3.Connection, points: Mapping[str, ResumePoint]) -> None:
    transaction.executemany("REPLACE INTO resume VALUES (?, ?, ?)", [(s, *p) for s, p in points.items()])
