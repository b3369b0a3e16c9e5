"""The files that retention looks after, and the rows that the ledger may forget."""

from collections.abc import Sequence
from typing import NamedTuple

from ...level2.keys import VolumeId
from ...level2.stations import SIMULATED_PREFIX
from .database import Database
from .outbox import UNDELIVERED
from .volumes import IDENTITY

_KEPT = "custody = 'ours' AND absent_since IS NULL"
_PARTS = """FROM volumes AS sibling WHERE (sibling.site, sibling.stamp, sibling.number, sibling.testbed)
    = (volumes.site, volumes.stamp, volumes.number, volumes.testbed)"""
#: Conditions on a row of `volumes`. Some file of its volume is on its way into the data directory.
_IN_PUBLICATION = f"EXISTS (SELECT 1 {_PARTS} AND (parked NOT NULL OR sibling.row IN (SELECT row FROM intents)))"
#: An output that reads files has yet to deliver an event of its volume.
_PINNED = f"EXISTS (SELECT 1 {_PARTS} AND EXISTS (SELECT 1 {UNDELIVERED} AND outbox.row = sibling.row AND reads_file))"


class KeptFile(NamedTuple):
    row: int
    path: str
    size: int
    finished: float


class Candidate(NamedTuple):
    volume: VolumeId
    file: KeptFile
    is_pinned: bool


class KeptFiles:
    def __init__(self, database: Database, *, only_simulated: bool = False) -> None:
        self._database = database
        self._kept = f"{_KEPT} AND site GLOB '{SIMULATED_PREFIX}*'" if only_simulated else _KEPT

    def total_size(self) -> int:
        return int(self._database.read(f"SELECT coalesce(sum(size), 0) FROM volumes WHERE {self._kept}")[0][0])

    def after_row(self, row: int, limit: int) -> list[tuple[KeptFile, str, bool]]:
        """Our files, each with its site and whether it is marked as absent."""
        query = "SELECT row, path, size, finished, site, absent_since FROM volumes WHERE row > ? AND +custody = 'ours'"
        found = self._database.read(f"{query} ORDER BY row LIMIT ?", (row, limit))
        return [(KeptFile(*file), site, absent_since is not None) for *file, site, absent_since in found]

    def oldest(self, after: tuple[float, int], before: float, limit: int, *, with_pins: bool) -> list[Candidate]:
        """`after` is a time of finishing and a row. Without `with_pins`, none is said to be pinned."""
        query = (
            f"SELECT site, stamp, number, testbed, row, path, size, finished, {_PINNED if with_pins else 0} "
            f"FROM volumes WHERE {self._kept} AND finished < ? AND (finished, row) > (?, ?) "
            "ORDER BY finished, row LIMIT ?"
        )
        found = self._database.read(query, (before, *after, limit))
        return [Candidate(VolumeId(*row[:4]), KeptFile(*row[4:8]), bool(row[8])) for row in found]

    def removable(self, volume: VolumeId, *, spare_pinned: bool) -> dict[KeptFile, bool]:
        """The volume's files, and whether each is pinned."""
        condition = f"{_KEPT} AND NOT {_IN_PUBLICATION}" + (f" AND NOT {_PINNED}" if spare_pinned else "")
        query = f"SELECT row, path, size, finished, {_PINNED} FROM volumes WHERE {IDENTITY} AND {condition}"
        return {KeptFile(*file): bool(is_pinned) for *file, is_pinned in self._database.read(query, volume)}

    def mark(
        self, removed: Sequence[KeptFile], absent: Sequence[KeptFile], back: Sequence[KeptFile], now: float
    ) -> None:
        """A row that has got another file meanwhile is left as it is."""
        changes = [("custody", "removed", removed), ("absent_since", now, absent), ("absent_since", None, back)]
        with self._database.write() as transaction:
            for column, value, files in changes:
                query = f"UPDATE volumes SET {column} = ? WHERE (row, path, size, finished) = (?, ?, ?, ?)"
                transaction.executemany(query, [(value, *file) for file in files])


def forget_volumes(
    database: Database, finished: tuple[float, float], limit: int, *, keep_present_since: float | None
) -> bool:
    """Forget some that were finished in that range, and return whether there were any.

    With `keep_present_since`, a row stays while its file is ours and has not been absent since before that time.
    """
    condition = f"stage IN ('whole', 'expired') AND NOT {_IN_PUBLICATION} AND NOT {_PINNED}"
    parameters = [*finished]
    if keep_present_since is not None:
        condition += " AND (custody IS NOT 'ours' OR absent_since < ?)"
        parameters.append(keep_present_since)
    return _forget(database, "volumes", f"finished >= ? AND finished < ? AND {condition}", parameters, limit)


def forget_losses(database: Database, noticed: tuple[float, float], limit: int) -> bool:
    return _forget(database, "lost", "noticed >= ? AND noticed < ?", noticed, limit)


def _forget(database: Database, table: str, condition: str, parameters: Sequence[float], limit: int) -> bool:
    if rows := database.read(f"SELECT rowid FROM {table} WHERE {condition} LIMIT {limit}", parameters):
        with database.write() as transaction:
            transaction.executemany(f"DELETE FROM {table} WHERE rowid = ?", rows)
    return bool(rows)
