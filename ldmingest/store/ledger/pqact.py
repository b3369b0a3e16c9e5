"""The journal of pqact: each table's entries, its place in the queue, and its unfinished and failed work."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from .database import Database, Transaction

#: A job's number, its lane, its steps as JSON, and its offsets as JSON if it has any yet.
JobRow = tuple[int, str, str, str | None]
#: A statement whose first parameter is the table's id, and the rows to run it with.
JournalChange = tuple[str, Sequence[Sequence[object]]]
_TABLES = ("pqact_tables", "pqact_jobs", "pqact_paths", "pqact_volumes", "pqact_entries", "pqact_failures")


class SavedTable(NamedTuple):
    """A row of `pqact_tables`."""

    id: int
    description: str
    queue: str
    position: int
    last_job: int
    released: int
    orphaned: int
    is_running: bool


class SavedEntry(NamedTuple):
    """A row of `pqact_entries`."""

    number: int
    line: int
    text: str
    added: int
    edited: int


class FailedProduct(NamedTuple):
    """A row of `pqact_failures`."""

    product: int
    entry: int
    at: float
    cause: str | None
    is_dismissed: bool = False


class FailureCount(NamedTuple):
    """Of one entry, with the last failure."""

    waiting: int
    dismissed: int
    at: float
    cause: str | None


class TableRows:
    """Those of one table."""

    def __init__(self, database: Database, table: int) -> None:
        self._database = database
        self._id = table

    def commit(self, changes: Sequence[JournalChange], durable: bool) -> None:
        with self._database.write(durable=durable) as transaction:
            for statement, rows in changes:
                transaction.executemany(statement, [(self._id, *row) for row in rows])

    def jobs(self, after: int, limit: int, lane: str | None) -> list[JobRow]:
        query = "SELECT number, lane, body, offsets FROM pqact_jobs WHERE id = ? AND number > ?"
        query += f"{' AND lane = ?' if lane else ''} ORDER BY number LIMIT {limit}"
        return self._database.read(query, (self._id, after, *([lane] if lane else [])))

    def jobs_among(self, numbers: list[int]) -> list[int]:
        return [number for (number,) in self._select("number FROM pqact_jobs", "number", numbers)]

    def waits_naming(self, paths: set[str], before: int) -> dict[str, int]:
        """For each lane, its last `EXEC -wait` before that job whose arguments name one of the paths."""
        what = "lane, max(number) FROM pqact_paths INDEXED BY pqact_paths_by_path"
        return dict(self._select(what, "path", list(paths), f"AND number < {before} GROUP BY lane"))

    def volumes(self) -> list[tuple[str, str]]:
        return self._database.read("SELECT volume, turns FROM pqact_volumes WHERE id = ? ORDER BY rowid", (self._id,))

    def entries(self) -> list[SavedEntry]:
        query = "SELECT entry, line, text, added, edited FROM pqact_entries WHERE id = ? ORDER BY NOT line, line, entry"
        return list(map(SavedEntry._make, self._database.read(query, (self._id,))))

    def failures(self, start: int = 0, end: int = 1 << 62) -> list[FailedProduct]:
        """Between two positions in the queue, the oldest first."""
        query = "SELECT product, entry, at, cause, is_dismissed FROM pqact_failures "
        query += "WHERE id = ? AND product >= ? AND product < ? ORDER BY product"
        return list(map(FailedProduct._make, self._database.read(query, (self._id, start, end))))

    def failures_of(self, products: list[int]) -> set[tuple[int, int]]:
        """Each is a product and an entry."""
        return set(map(tuple, self._select("product, entry FROM pqact_failures", "product", products)))

    def count_failures(self, end: int = 1 << 62) -> dict[int, FailureCount]:
        query = "SELECT entry, sum(NOT is_dismissed), sum(is_dismissed), max(at), cause FROM pqact_failures "
        rows = self._database.read(f"{query} WHERE id = ? AND product < ? GROUP BY entry", (self._id, end))
        return {entry: FailureCount(*rest) for entry, *rest in rows}

    def jobs_mentioning(self, product: int) -> list[JobRow]:
        query = "SELECT number, lane, body, offsets FROM pqact_jobs WHERE id = ? AND instr(body, ?)"
        return self._database.read(query, (self._id, f", {product}, "))

    def mentions(self, text: str) -> bool:
        """Whether any unfinished job or early record holds the text."""
        query = "SELECT 1 FROM pqact_volumes WHERE id = ?1 AND instr(turns, ?2) UNION ALL "
        query += "SELECT 1 FROM pqact_jobs WHERE id = ?1 AND instr(body, ?2) LIMIT 1"
        return bool(self._database.read(query, (self._id, text)))

    def _select(self, what: str, column: str, values: Sequence[object], rest: str = "") -> list[Any]:
        query = f"SELECT {what} WHERE id = ? AND {column} IN (SELECT value FROM json_each(?)) {rest}"
        return self._database.read(query, (self._id, json.dumps(values)))


def saved_tables(transaction: Transaction) -> list[SavedTable]:
    return [SavedTable(*row) for row in transaction.execute("SELECT * FROM pqact_tables")]


def read_tables(database: Database) -> list[SavedTable]:
    """Those that have run."""
    if database.format_version() < 2:
        return []
    return [SavedTable(*row) for row in database.read("SELECT * FROM pqact_tables WHERE description != ''")]


def table_files(database: Database) -> list[str]:
    return [json.loads(table.description)["file"] for table in read_tables(database)]


def add_table(transaction: Transaction, queue: str, position: int) -> int:
    insert = "INSERT INTO pqact_tables (description, queue, position) VALUES ('', ?, ?)"
    return transaction.execute(insert, (queue, position)).lastrowid or 0


def describe_table(transaction: Transaction, table: int, description: str) -> None:
    update = "UPDATE pqact_tables SET description = ?1 WHERE id = ?2 AND description != ?1"
    transaction.execute(update, (description, table))


def move_to_queue(transaction: Transaction, table: int, queue: str) -> None:
    """Its earlier queue was lost, so it begins at the start of this one."""
    update = "UPDATE pqact_tables SET queue = ?, position = 0, orphaned = last_job WHERE id = ?"
    transaction.execute(update, (queue, table))
    transaction.execute("UPDATE pqact_entries SET added = 0, edited = 0 WHERE id = ?", (table,))
    for name in ("pqact_volumes", "pqact_failures"):
        transaction.execute(f"DELETE FROM {name} WHERE id = ?", (table,))


def count_jobs(transaction: Transaction, table: int) -> int:
    found: Any = transaction.execute("SELECT count(*) FROM pqact_jobs WHERE id = ?", (table,)).fetchone()
    return int(found[0])


def forget_all_tables(transaction: Transaction) -> None:
    for name in (*_TABLES, "acted"):
        transaction.execute(f"DELETE FROM {name}")


def insert_jobs(jobs: list[tuple[int, str, str]], paths: list[tuple[int, str, str]]) -> list[JournalChange]:
    """Each is a job's number and lane, with its steps or with a path that it names."""
    return [
        ("INSERT INTO pqact_jobs VALUES (?, ?, ?, ?, NULL)", jobs),
        ("INSERT INTO pqact_paths VALUES (?, ?, ?, ?)", paths),
    ]


def set_offsets(job: int, offsets: Mapping[str, list[int]]) -> JournalChange:
    return "UPDATE pqact_jobs SET offsets = ?3 WHERE id = ?1 AND number = ?2", [(job, json.dumps(offsets))]


def set_fields(**fields: object) -> JournalChange:
    assignments = "".join(f", {name} = ?" for name in fields)
    return f"UPDATE pqact_tables SET id = ?1{assignments} WHERE id = ?1", [list(fields.values())]


def forget_jobs(numbers: list[int]) -> list[JournalChange]:
    rows = [(number,) for number in numbers]
    return [(f"DELETE FROM {name} WHERE id = ? AND number = ?", rows) for name in ("pqact_jobs", "pqact_paths")]


def set_volumes(volumes: Mapping[str, str | None]) -> list[JournalChange]:
    return [
        ("DELETE FROM pqact_volumes WHERE id = ? AND volume = ?", [(volume,) for volume in volumes]),
        ("INSERT INTO pqact_volumes VALUES (?, ?, ?)", [row for row in volumes.items() if row[1]]),
    ]


def set_entries(entries: Sequence[SavedEntry]) -> list[JournalChange]:
    return [
        ("DELETE FROM pqact_entries WHERE id = ?", [()]),
        ("INSERT INTO pqact_entries VALUES (?, ?, ?, ?, ?, ?)", entries),
    ]


def add_failures(failures: Sequence[FailedProduct]) -> JournalChange:
    return "REPLACE INTO pqact_failures VALUES (?, ?, ?, ?, ?, ?)", failures


def forget_failures(pairs: Sequence[tuple[int, int]]) -> JournalChange:
    """Each pair is a product and an entry."""
    return "DELETE FROM pqact_failures WHERE id = ? AND product = ? AND entry = ?", pairs


def dismiss_failures(pairs: Sequence[tuple[int, int]]) -> JournalChange:
    return "UPDATE pqact_failures SET is_dismissed = 1 WHERE id = ? AND product = ? AND entry = ?", pairs


def expire_failures(position: int) -> JournalChange:
    return "DELETE FROM pqact_failures WHERE id = ? AND product < ?", [(position,)]


def forget_table() -> list[JournalChange]:
    return [(f"DELETE FROM {name} WHERE id = ?", [()]) for name in _TABLES]


# Format 1 kept a digest of each product that was acted on, for all tables together.


def has_any_acted(database: Database) -> bool:
    return bool(database.read("SELECT 1 FROM acted LIMIT 1"))


def has_acted(database: Database, digest: bytes) -> bool:
    return bool(database.read("SELECT 1 FROM acted WHERE digest = ?", (digest,)))


def add_acted(digests: Iterable[bytes]) -> JournalChange:
    return "INSERT OR IGNORE INTO acted (digest, at) VALUES (?2, 0)", [(digest,) for digest in digests]


def forget_acted() -> JournalChange:
    return "DELETE FROM acted WHERE ?", [()]
