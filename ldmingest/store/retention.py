"""Removes old files, and old rows of the ledger. It works from the ledger and never walks the tree."""

import contextlib
import os
import posixpath
import stat
from collections.abc import Callable
from dataclasses import dataclass, field

from ..errors import describe
from ..runtime.log import log
from .ledger import Row
from .places import Store

_STEP = 200
# No output still needs any part of the volume, and none of it is being replaced.
_UNCLAIMED = """NOT EXISTS (
    SELECT 1 FROM volumes AS sibling
    WHERE (sibling.site, sibling.stamp, sibling.number, sibling.testbed)
        = (volumes.site, volumes.stamp, volumes.number, volumes.testbed)
    AND (sibling.row IN (SELECT row FROM intents) OR EXISTS (SELECT 1 FROM outbox WHERE row = sibling.row))
)"""


@dataclass(slots=True)
class Purge:
    files: int = 0
    size: int = 0
    #: The total size of our files afterwards.
    kept: int = 0
    sites: set[str] = field(default_factory=set)


def find_absent(store: Store, stopping: Callable[[], bool]) -> dict[int, int]:
    """The row and size of each file of ours that the user has moved away."""
    query = "SELECT row, path, size FROM volumes WHERE row > ? AND +custody = 'ours' ORDER BY row LIMIT 2000"
    absent: dict[int, int] = {}
    last = 0
    while not stopping() and (rows := store.ledger.database.read(query, (last,))):
        absent |= {row: size for row, path, size in rows if store.disk.size(store.in_data(path)) is None}
        last = rows[-1][0]
    return absent


def purge(
    store: Store,
    wall: float,
    max_age: float | None,
    max_size: int | None,
    absent: dict[int, int],
    stopping: Callable[[], bool],
) -> Purge:
    """Remove our files, oldest first, until none is too old and together they are small enough."""
    database = store.ledger.database
    written = database.read("SELECT coalesce(sum(size), 0) FROM volumes WHERE custody = 'ours'")[0][0]
    result = Purge(kept=written - sum(absent.values()))

    def is_due(row: Row) -> bool:
        too_old = max_age is not None and (row.finished or 0) <= wall - max_age
        return too_old or (max_size is not None and result.kept > max_size)

    position = (-1.0, 0)
    while not stopping():
        clauses = f"WHERE custody = 'ours' AND (finished, row) > (?, ?) AND {_UNCLAIMED} ORDER BY finished, row"
        oldest = store.ledger.select(f"{clauses} LIMIT {_STEP}", position)
        if not oldest or not is_due(oldest[0]):
            break
        position = (oldest[-1].finished or 0, oldest[-1].row)
        removed: set[int] = set()
        with store.tree_lock:
            for row in oldest:
                if is_due(row):
                    # Read again under the lock: it may have been repaired since.
                    parts = [p for p in store.ledger.parts(row.id).values() if p.row not in removed]
                    if any(part == row for part in parts):
                        gone = [p.row for p in parts if p.custody == "ours" and _remove(store, p, result)]
                        removed.update(gone)
                        result.kept += sum(absent.pop(number, 0) for number in gone)  # never counted
            # Files first and the ledger after, since on a full disk only that order makes room.
            with database.write() as transaction:
                transaction.executemany("UPDATE volumes SET custody = 'removed' WHERE row = ?", zip(removed))
    return result


def _remove(store: Store, row: Row, result: Purge) -> bool:
    path = store.in_data(str(row.path))
    try:
        found = os.lstat(path)
        if stat.S_ISREG(found.st_mode) and found.st_size == row.size:  # else it is someone else's by now
            os.unlink(path)
            result.files += 1
            result.size += found.st_size
    except (FileNotFoundError, NotADirectoryError):
        pass
    except OSError as error:
        log.warning("retention cannot remove a file", detail=describe(error))
        return False
    result.kept -= row.size or 0
    result.sites.add(row.id.site)
    with contextlib.suppress(OSError):  # the first folder that is not empty ends it
        folder = posixpath.dirname(str(row.path))
        while folder:
            os.rmdir(store.in_data(folder))
            folder = posixpath.dirname(folder)
    return True


def prune_ledger(store: Store, before: float, *, keep_stored: bool, stopping: Callable[[], bool]) -> None:
    """Forget volumes finished before that time; with `keep_stored`, only once their file is removed."""
    query = (
        "SELECT row FROM volumes WHERE finished < ? AND stage IN ('whole', 'expired') "
        f"AND NOT (? AND custody IS 'ours') AND {_UNCLAIMED} LIMIT 2000"
    )
    while not stopping() and (rows := store.ledger.database.read(query, (before, keep_stored))):
        with store.ledger.database.write() as transaction:
            transaction.executemany("DELETE FROM volumes WHERE row = ?", rows)
