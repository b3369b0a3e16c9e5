"""Lets the ledger forget what is old, so that it stays bounded. Everything here blocks."""

from collections.abc import Callable

from ..runtime.clock import Clock
from .places import Store
from .retention import IN_PUBLICATION, PINNED

#: Rows outlive this at least, or a replay after a restart would not be recognised.
LEAST_AGE = 3600.0
_STEP = 2000


def prune_ledger(
    store: Store, clock: Clock, age: float, *, keep_stored: bool, is_stopping: Callable[[], bool] = lambda: False
) -> None:
    """Forget finished and lost volumes of that age. With `keep_stored`, not while we may still have their file."""
    age = max(age, LEAST_AGE)
    has_no_file = "custody IS NOT 'ours'"
    if keep_stored and store.data_dir_is_there():
        has_no_file += f" OR absent_since < {clock.now() - age}"
    volumes = f"stage IN ('whole', 'expired') AND NOT {IN_PUBLICATION} AND NOT {PINNED}"
    volumes += f" AND ({has_no_file})" if keep_stored else ""
    for table, stamp, condition in [("volumes", "finished", volumes), ("lost", "noticed", "TRUE")]:
        query = f"SELECT rowid FROM {table} WHERE {stamp} >= ? AND {stamp} < ? AND {condition} LIMIT {_STEP}"
        while not is_stopping() and (rows := _first_found(store, query, clock.older_than(age))):
            with store.ledger.database.write() as transaction:
                transaction.executemany(f"DELETE FROM {table} WHERE rowid = ?", rows)


def _first_found(store: Store, query: str, ranges: list[tuple[float, float]]) -> list[tuple[int]]:
    return next(filter(None, (store.ledger.database.read(query, stamps) for stamps in ranges)), [])
