"""The ledger: a row for each volume and side file, and where each source resumes."""

import sqlite3
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..assembly.index import Index
from ..assembly.volume import PartId, Stage, WorkingVolume
from ..level2.keys import VolumeId
from ..level2.scan import Scan
from .database import Database

IDENTITY = "site = ? AND stamp = ? AND number = ? AND testbed = ?"


class Row(NamedTuple):
    """Assembly owns the columns up to `records`; publication owns `name` and the rest."""

    id: VolumeId
    part: str
    version: str
    name: str
    stage: str
    end_record: int | None
    joined_late: bool
    unwritten: bool
    first_arrival: float
    last_arrival: float
    scan: str | None
    records: bytes
    #: `complete`, `partial`, `repaired`, or `appended` for an extra inside its volume's file.
    outcome: str | None = None
    path: str | None = None
    size: int | None = None
    finished: float | None = None
    #: `ours` if we wrote the file, `found` if it was there already, `removed` after retention.
    custody: str | None = None
    row: int = 0

    @classmethod
    def of(cls, v: WorkingVolume) -> "Row":
        state = (v.stage.value, v.end, v.joined_late, v.unwritten, v.first_arrival, v.last_arrival)
        return cls(v.id, v.part, v.version, v.name, *state, v.scan.to_json() if v.scan else None, v.index.pack())

    @property
    def key(self) -> PartId:
        return self.id, self.part

    @property
    def has_whole_file(self) -> bool:
        return self.outcome not in (None, "partial")

    def volume(self) -> WorkingVolume:
        return WorkingVolume(
            self.id,
            self.part,
            self.version,
            self.name,
            Stage(self.stage),
            Index(self.records, self.end_record),
            self.end_record,
            joined_late=bool(self.joined_late),
            unwritten=bool(self.unwritten),
            scan=Scan.from_json(self.scan) if self.scan else None,
            first_arrival=self.first_arrival,
            last_arrival=self.last_arrival,
        )


class ResumePoint(NamedTuple):
    position: bytes
    #: When we took the product, by our own clock.
    heard: float


_COLUMNS = (*VolumeId._fields, *Row._fields[1:])
_SAVED = _COLUMNS[: _COLUMNS.index("outcome")]
_UPSERT = (
    f"INSERT INTO volumes ({', '.join(_SAVED)}) VALUES ({', '.join('?' * len(_SAVED))}) "
    "ON CONFLICT (site, stamp, number, testbed, part) DO UPDATE SET "
    + ", ".join(f"{column} = excluded.{column}" for column in _SAVED[_SAVED.index("stage") :])
)


class Ledger:
    def __init__(self, database: Database) -> None:
        self.database = database

    def select(self, clauses: str, parameters: Sequence[object] = ()) -> list[Row]:
        found = self.database.read(f"SELECT {', '.join(_COLUMNS)} FROM volumes {clauses}", parameters)
        return [Row(VolumeId(*values[:4]), *values[4:]) for values in found]

    def parts(self, volume: VolumeId) -> dict[str, Row]:
        return {row.part: row for row in self.select(f"WHERE {IDENTITY}", volume)}

    def active(self) -> list[Row]:
        return self.select("WHERE stage IN ('open', 'given_up') ORDER BY row")

    def name_is_taken(self, name: str, claimant: VolumeId) -> bool:
        query = f"SELECT 1 FROM volumes WHERE name = ? AND NOT ({IDENTITY}) LIMIT 1"
        return bool(self.database.read(query, (name, *claimant)))

    def newest_volumes(self) -> list[VolumeId]:
        return [VolumeId(*row) for row in self.database.read("SELECT site, stamp, number, testbed FROM radars")]

    def resume_point(self, source: str) -> ResumePoint | None:
        found = self.database.read("SELECT position, heard FROM resume WHERE source = ?", (source,))
        return ResumePoint(*found[0]) if found else None


def save_row(transaction: sqlite3.Connection, row: Row) -> int:
    """Write assembly's columns, and return the row's number."""
    transaction.execute(_UPSERT, (*row.id, *row[1 : len(_SAVED) - 3]))
    query = f"SELECT row FROM volumes WHERE {IDENTITY} AND part = ?"
    found: Any = transaction.execute(query, (*row.id, row.part)).fetchone()
    return int(found[0])


def save_newest(transaction: sqlite3.Connection, volume: VolumeId) -> None:
    transaction.execute("REPLACE INTO radars (site, stamp, number, testbed) VALUES (?, ?, ?, ?)", volume)


def save_resume_points(transaction: sqlite3.Connection, points: Mapping[str, ResumePoint]) -> None:
    transaction.executemany("REPLACE INTO resume VALUES (?, ?, ?)", [(s, *p) for s, p in points.items()])
