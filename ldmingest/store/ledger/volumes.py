"""A row for each volume and side file, and where each source resumes."""

import json
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from enum import StrEnum
from operator import attrgetter
from typing import Any, NamedTuple

from ...level2.assembly.index import RecordIndex
from ...level2.assembly.volume import FileId, Stage, WorkingVolume
from ...level2.keys import VolumeId, to_stamp
from ...level2.scan import Scan
from ..events import EventKind, ExtraEvent, FileEvent, VolumeEvent
from .database import Database, Transaction

IDENTITY = "site = ? AND stamp = ? AND number = ? AND testbed = ?"

_STEP = 2000
# It hops from each site to the next, where DISTINCT would walk every row.
_SITES = """
    WITH RECURSIVE sites(name) AS (
        SELECT MIN(site) FROM volumes
        UNION ALL SELECT (SELECT MIN(site) FROM volumes WHERE site > sites.name) FROM sites WHERE name IS NOT NULL
    )
    SELECT name FROM sites WHERE name IS NOT NULL
"""


class Outcome(StrEnum):
    """What was published. The values are part of the stored format."""

    COMPLETE = "complete"
    PARTIAL = "partial"
    REPAIRED = "repaired"
    APPENDED = "appended"  # an extra inside its volume's file


class FileOwner(StrEnum):
    """Whose the file is. The values are part of the stored format."""

    OURS = "ours"  # we wrote it
    FOUND = "found"  # it was there already, so retention leaves it alone
    REMOVED = "removed"  # by retention


class Row(NamedTuple):
    id: VolumeId
    #: The column `part`.
    file_kind: str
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
    custody: FileOwner | None = None
    #: Since when its file has been waiting in the spool, because it could not be published.
    parked: float | None = None
    row: int = 0

    @classmethod
    def of(cls, volume: WorkingVolume) -> "Row":
        return cls(
            id=volume.id,
            file_kind=volume.file_kind,
            version=volume.version,
            name=volume.name,
            stage=volume.stage,
            end_record=volume.end,
            joined_late=volume.joined_late,
            unwritten=volume.unwritten,
            first_arrival=volume.first_arrival,
            last_arrival=volume.last_arrival,
            scan=volume.scan.to_json(is_brief=volume.stage is Stage.WHOLE and not volume.scan.spoilt)
            if volume.scan
            else None,
            records=volume.index.pack(),
            sources=json.dumps(volume.sources) if volume.sources else None,
            imported=volume.imported,
        )

    @property
    def key(self) -> FileId:
        return self.id, self.file_kind

    @property
    def has_whole_file(self) -> bool:
        return self.outcome not in (None, Outcome.PARTIAL)

    def volume(self) -> WorkingVolume:
        return WorkingVolume(
            self.id,
            self.file_kind,
            self.version,
            self.name,
            self.stage,
            RecordIndex(self.records, self.end_record),
            self.end_record,
            joined_late=bool(self.joined_late),
            unwritten=bool(self.unwritten),
            scan=Scan.from_json(self.scan) if self.scan else None,
            sources=json.loads(self.sources) if self.sources else {},
            imported=bool(self.imported),
            first_arrival=self.first_arrival,
            last_arrival=self.last_arrival,
        )

    def event(self) -> FileEvent:
        """The one that announced its file."""
        file = (self.id, self.version, str(self.path), self.size or 0)
        if self.file_kind:
            return ExtraEvent(EventKind.EXTRA, *file, self.file_kind)
        volume = self.volume()
        event = VolumeEvent(EventKind(str(self.outcome)), *file, len(volume.index), health=volume.health)
        return event.with_holes_of(volume) if self.outcome is Outcome.PARTIAL else event


class ResumePoint(NamedTuple):
    position: bytes
    #: When we took the product, by our own clock.
    heard: float


class Selection(NamedTuple):
    """Which volumes someone asks about. Both times are included."""

    sites: tuple[str, ...] = ()
    since: datetime | None = None
    until: datetime | None = None
    limit: int | None = None

    def has(self, volume: VolumeId) -> bool:
        is_in_time = (self.since or volume.time) <= volume.time <= (self.until or volume.time)
        return is_in_time and (not self.sites or volume.site in self.sites)

    def as_sql(self, first: str = "stamp", last: str = "stamp") -> tuple[str, list[object]]:
        """A condition and its parameters, for rows that last from the column `first` to the column `last`."""
        conditions = [f"site IN ({', '.join('?' * len(self.sites))})" if self.sites else "TRUE"]
        parameters: list[object] = [*self.sites]
        for time, condition in ((self.since, f"{last} >= ?"), (self.until, f"{first} <= ?")):
            if time:
                conditions.append(condition)
                parameters.append(to_stamp(time))
        return " AND ".join(conditions), parameters


def _column(field: str) -> str:
    return "part" if field == "file_kind" else field


_FIELDS = (*VolumeId._fields, *(name for name in Row._fields if name != "id"))
_COLUMNS = tuple(map(_column, _FIELDS))
_SET_ONCE = ("file_kind", "version", "name")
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
_saved_values = attrgetter(*_SAVED)
_UPSERT = (
    f"INSERT INTO volumes ({', '.join(map(_column, VolumeId._fields + _SAVED))}) "
    f"VALUES ({', '.join('?' * len(VolumeId._fields + _SAVED))}) "
    "ON CONFLICT (site, stamp, number, testbed, part) DO UPDATE SET "
    + ", ".join(f"{column} = excluded.{column}" for column in _SET_AGAIN)
)


def _read_row(values: Sequence[Any]) -> Row:
    columns = dict(zip(_FIELDS, values, strict=True))
    volume = VolumeId(*map(columns.pop, VolumeId._fields))
    for name, kind in (("stage", Stage), ("outcome", Outcome), ("custody", FileOwner)):
        columns[name] = columns[name] and kind(columns[name])
    return Row(volume, **columns)


class Ledger:
    def __init__(self, database: Database) -> None:
        self.database = database

    def _select(self, clauses: str, parameters: Sequence[object] = ()) -> list[Row]:
        found = self.database.read(f"SELECT {', '.join(_COLUMNS)} FROM volumes {clauses}", parameters)
        return [_read_row(values) for values in found]

    def rows_of(self, volume: VolumeId) -> dict[str, Row]:
        return {row.file_kind: row for row in self._select(f"WHERE {IDENTITY}", volume)}

    def active(self) -> list[Row]:
        return self._select("WHERE stage IN ('open', 'given_up') ORDER BY row")

    def parked(self) -> list[Row]:
        return self._select("WHERE parked IS NOT NULL ORDER BY row")

    def finished(self, selection: Selection, *, only_partial: bool = False, since: float = 0.0) -> list[Row]:
        """Volumes that have had a file, the most recently finished first."""
        chosen, parameters = selection.as_sql()
        chosen += " AND outcome = 'partial'" if only_partial else ""
        clauses = f"WHERE finished >= ? AND part = '' AND {chosen} ORDER BY finished DESC, row DESC LIMIT ?"
        return self._select(clauses, [since, *parameters, selection.limit or -1])

    def unfinished(self, selection: Selection) -> list[Row]:
        """Volumes that have no file yet, the most recently heard first."""
        chosen, parameters = selection.as_sql()
        without_file = "SELECT row FROM volumes WHERE stage IN ('open', 'given_up') "
        without_file += "UNION SELECT row FROM volumes WHERE parked IS NOT NULL"
        clauses = f"WHERE row IN ({without_file}) AND finished IS NULL AND part = '' AND {chosen}"
        return self._select(f"{clauses} ORDER BY last_arrival DESC LIMIT ?", [*parameters, selection.limit or -1])

    def announced_after(self, finished: float, row: int, limit: int) -> list[Row]:
        """Our own files, in the order in which they appeared."""
        clauses = "WHERE (finished, row) > (?, ?) AND finished IS NOT NULL AND custody = 'ours'"
        return self._select(f"{clauses} ORDER BY finished, row LIMIT ?", (finished, row, limit))

    def with_files_since(self, since: datetime | None) -> Iterator[Row]:
        """Volumes and side files from that time on, a step at a time."""
        clauses = f"WHERE row > ? AND stamp >= ? AND path IS NOT NULL ORDER BY row LIMIT {_STEP}"
        last = 0
        while rows := self._select(clauses, (last, to_stamp(since) if since else "")):
            yield from rows
            last = rows[-1].row

    def newest_of(self, site: str, limit: int, *, first: str = "", last: str = "9" * 14) -> list[Row]:
        """One radar's volumes between two times, the newest first."""
        clauses = "WHERE site = ? AND stamp BETWEEN ? AND ? AND part = '' ORDER BY stamp DESC, row DESC LIMIT ?"
        return self._select(clauses, (site, first, last, limit))

    def newest_finished(self) -> dict[str, Row]:
        """For each site that a feed has brought, its newest volume that has had a file."""
        latest: dict[str, Row] = {}
        clauses = "WHERE site = ? AND stamp <= ? AND part = '' AND finished IS NOT NULL ORDER BY stamp DESC LIMIT 1"
        for newest in sorted(self.newest_volumes()):
            latest |= {row.id.site: row for row in self._select(clauses, (newest.site, newest.stamp))}
        return latest

    def between(self, site: str, first: str, last: str) -> list[Row]:
        """One radar's volumes and side files between two times, in the order in which they came."""
        return self._select("WHERE site = ? AND stamp BETWEEN ? AND ? ORDER BY row", (site, first, last))

    def last_begun(self) -> Row | None:
        return next(iter(self._select("WHERE part = '' ORDER BY row DESC LIMIT 1")), None)

    def sites(self) -> list[str]:
        return [site for (site,) in self.database.read(_SITES)]

    def paths(self) -> set[str]:
        return {path for (path,) in self.database.read("SELECT path FROM volumes WHERE path IS NOT NULL")}

    def own_paths_among(self, paths: Sequence[str]) -> set[str]:
        """Those that are files of ours. Only names have an index, and a whole volume's path is its name."""
        query = "SELECT path FROM volumes WHERE {} IN (SELECT value FROM json_each(?)) AND custody = 'ours'"
        found = {path for (path,) in self.database.read(query.format("name"), (json.dumps(paths),))}
        if others := [path for path in paths if path not in found]:
            found |= {path for (path,) in self.database.read(query.format("path"), (json.dumps(others),))}
        return found.intersection(paths)

    def has_assembled(self) -> bool:
        return bool(self.database.read("SELECT 1 FROM volumes UNION ALL SELECT 1 FROM radars LIMIT 1"))

    def has_consumers(self) -> bool:
        """Whether an output or a pqact table keeps its place here."""
        query = "SELECT 1 FROM cursors UNION ALL SELECT 1 FROM pqact_tables UNION ALL SELECT 1 FROM acted LIMIT 1"
        return bool(self.database.read(query))

    def has_name(self, name: str) -> bool:
        return bool(self.database.read("SELECT 1 FROM volumes WHERE name = ? LIMIT 1", (name,)))

    def name_is_taken(self, name: str, claimant: VolumeId) -> bool:
        # A fetched side file has no header, so the number in its row may be a guess.
        query = f"SELECT 1 FROM volumes WHERE name = ? AND NOT ({IDENTITY}) AND NOT (imported AND part != '') LIMIT 1"
        return bool(self.database.read(query, (name, *claimant)))

    def newest_volumes(self) -> list[VolumeId]:
        return [VolumeId(*row) for row in self.database.read("SELECT site, stamp, number, testbed FROM radars")]

    def resume_point(self, source: str) -> ResumePoint | None:
        found = self.database.read("SELECT position, heard FROM resume WHERE source = ?", (source,))
        return ResumePoint(*found[0]) if found else None

    def last_heard(self) -> float | None:
        """When the last of the resume points was saved."""
        heard: float | None = self.database.read("SELECT max(heard) FROM resume")[0][0]
        return heard

    def mount_point(self, data_dir: str) -> str | None:
        """Where the data directory's file system was mounted when we last saw it."""
        found = self.database.read("SELECT mount_point FROM data_mount WHERE data_dir = ?", (data_dir,))
        return found[0][0] if found else None

    def save_mount_point(self, data_dir: str, point: str) -> None:
        with self.database.write() as transaction:
            transaction.execute("DELETE FROM data_mount")
            transaction.execute("INSERT INTO data_mount VALUES (?, ?)", (data_dir, point))


def save_row(transaction: Transaction, row: Row) -> int:
    """Write assembly's columns, and return the row's number."""
    transaction.execute(_UPSERT, (*row.id, *_saved_values(row)))
    query = f"SELECT row FROM volumes WHERE {IDENTITY} AND part = ?"
    found: Any = transaction.execute(query, (*row.id, row.file_kind)).fetchone()
    return int(found[0])


def save_newest(transaction: Transaction, volume: VolumeId) -> None:
    transaction.execute(
        "INSERT INTO radars (site, stamp, number, testbed) VALUES (?, ?, ?, ?) "
        "ON CONFLICT (site, testbed) DO UPDATE SET stamp = excluded.stamp, number = excluded.number",
        volume,
    )


def save_resume_points(transaction: Transaction, points: Mapping[str, ResumePoint]) -> None:
    transaction.executemany("REPLACE INTO resume VALUES (?, ?, ?)", [(s, *p) for s, p in points.items()])
