"""Events that wait in the ledger until every output has delivered them."""

import sqlite3
from collections.abc import Collection, Mapping

from .database import Database
from .events import Event


def post(transaction: sqlite3.Connection, row: int, event: Event) -> None:
    query = "INSERT INTO outbox (row, kind, body) VALUES (?, ?, ?)"
    transaction.execute(query, (row, event.kind, event.to_json()))


class Outbox:
    """Each output has a cursor: the last event that it, and all before it, has dealt with.

    `settled` holds those that it has dealt with beyond its cursor, and those that it gave up.
    """

    def __init__(self, database: Database) -> None:
        self._database = database

    def enrol(self, outputs: Collection[str]) -> dict[str, int]:
        """Make these the only outputs and return their cursors. A new one starts with what still waits."""
        with self._database.write() as transaction:
            saved = dict(transaction.execute("SELECT output, sequence FROM cursors"))
            dropped = [sequence for output, sequence in saved.items() if output not in outputs]
            # An output whose settings were corrected has a new name, and should still catch up.
            start = min(dropped, default=self.newest())
            cursors = {output: saved.get(output, start) for output in outputs}
            transaction.execute("DELETE FROM cursors")
            transaction.executemany("INSERT INTO cursors VALUES (?, ?)", cursors.items())
            _forget_delivered(transaction)
        return cursors

    def newest(self) -> int:
        return int(self._database.read("SELECT coalesce(max(sequence), 0) FROM outbox")[0][0])

    def between(
        self, output: str, after: int, through: int, kinds: Collection[str], limit: int
    ) -> list[tuple[int, Event]]:
        query = f"SELECT sequence, body FROM outbox WHERE {_waiting(kinds)} ORDER BY sequence LIMIT ?"
        found = self._database.read(query, (after, through, *kinds, output, limit))
        return [(sequence, Event.from_json(body)) for sequence, body in found]

    def count(self, output: str, after: int, through: int, kinds: Collection[str]) -> int:
        query = f"SELECT count(*) FROM outbox WHERE {_waiting(kinds)}"
        return int(self._database.read(query, (after, through, *kinds, output))[0][0])

    def was_dropped(self, output: str, sequence: int) -> bool:
        query = "SELECT 1 FROM settled WHERE sequence = ? AND output = ? AND dropped"
        return bool(self._database.read(query, (sequence, output)))

    def advance(self, output: str, cursor: int, dropped: Mapping[int, bool]) -> None:
        """`dropped` has the events dealt with since the last call, and whether each was given up."""
        settled = [(sequence, output, lost) for sequence, lost in dropped.items() if lost or sequence > cursor]
        with self._database.write() as transaction:
            transaction.execute("UPDATE cursors SET sequence = ? WHERE output = ?", (cursor, output))
            transaction.executemany("REPLACE INTO settled VALUES (?, ?, ?)", settled)
            _forget_delivered(transaction)


def _waiting(kinds: Collection[str]) -> str:
    return (
        f"sequence > ? AND sequence <= ? AND kind IN ({', '.join('?' * len(kinds))}) "
        "AND NOT EXISTS (SELECT 1 FROM settled WHERE sequence = outbox.sequence AND output = ?)"
    )


def _forget_delivered(transaction: sqlite3.Connection) -> None:
    for table in ("outbox", "settled"):
        transaction.execute(
            f"DELETE FROM {table} WHERE sequence <= coalesce((SELECT min(sequence) FROM cursors), 1e18)"
        )
