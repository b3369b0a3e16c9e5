"""The SQLite file behind the ledger: its schema, one writer at a time, and a connection for each reader."""

import errno
import re
import sqlite3  # noqa: TID251 - the one way to the ledger
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from ...errors import Error, StateLost

_SCHEMA = Path(__file__).with_name("schema")
# A folder of scripts for each format version. Never edit a released one: add a folder that migrates from it.
MIGRATIONS = [
    "".join(script.read_text() for script in sorted(folder.glob("*.sql")))
    for folder in sorted(_SCHEMA.iterdir(), key=lambda folder: int(folder.name))
]
# For commands that only read, before the daemon has migrated the ledger.
_FORMAT_1_AS_2 = """
    CREATE TEMP VIEW volumes AS SELECT *, NULL AS sources, 0 AS imported, NULL AS parked FROM main.volumes;
    CREATE TEMP TABLE lost (site, testbed, stamp, number, after_stamp, before_stamp, noticed);
"""
_FORMAT_2_AS_3 = """
    PRAGMA temp_store = MEMORY;
    CREATE TEMP TABLE pqact_entries (id, entry, line, text, added, edited);
    CREATE TEMP TABLE pqact_failures (id, product, entry, at, cause, is_dismissed);
    CREATE TEMP TABLE output_failures (output, subject, row, body, cause);
"""
_READ_AS_CURRENT = {1: _FORMAT_2_AS_3 + _FORMAT_1_AS_2, 2: _FORMAT_2_AS_3}
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
_MOST_IDLE_READERS = 4

Transaction = sqlite3.Connection


class LedgerDamaged(StateLost):
    """The file is not a sound ledger."""


def _translated(error: sqlite3.DatabaseError, where: str) -> Exception:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code in _DAMAGE:
        return LedgerDamaged(f"the ledger {where} is damaged: {error}")
    if isinstance(error, sqlite3.OperationalError):
        return OSError(errno.ENOSPC if code == sqlite3.SQLITE_FULL else errno.EIO, str(error), where)
    return error


class _Connection(sqlite3.Connection):
    def __del__(self) -> None:
        with suppress(sqlite3.ProgrammingError):  # it never opened
            self.close()  # the last reference is gone, so no thread can be in the middle of a query


class Database:
    """Raises OSError for disk trouble, which may pass, and LedgerDamaged for damage."""

    def __init__(self, connect: Callable[[], sqlite3.Connection], where: str, *, sync: bool = True) -> None:
        self._connect = connect
        self._sync = sync
        self._is_durable = True
        self._where = where
        self._closed = False
        self._lock = threading.Lock()
        self._writer: sqlite3.Connection | None = None
        self._idle_readers: deque[sqlite3.Connection] = deque(maxlen=_MOST_IDLE_READERS)

    @classmethod
    def open(cls, path: Path, *, sync: bool = True) -> "Database":
        def connect() -> sqlite3.Connection:
            connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False, factory=_Connection)
            connection.execute(f"PRAGMA synchronous = {'FULL' if sync else 'OFF'}")
            return connection

        return cls(connect, str(path), sync=sync)

    @classmethod
    def open_read_only(cls, path: Path) -> "Database":
        def connect() -> sqlite3.Connection:
            uri = path.absolute().as_uri()
            try:
                connection = sqlite3.connect(f"{uri}?mode=ro", uri=True, check_same_thread=False, factory=_Connection)
                connection.execute("PRAGMA user_version")
            except sqlite3.OperationalError:
                # With the daemon stopped, a user who may not write here cannot make the WAL's index.
                connection = sqlite3.connect(
                    f"{uri}?immutable=1", uri=True, check_same_thread=False, factory=_Connection
                )
            connection.executescript(_READ_AS_CURRENT.get(connection.execute("PRAGMA user_version").fetchone()[0], ""))
            return connection

        return cls(connect, str(path))

    @classmethod
    def migrated_in_memory(cls, path: Path) -> "Database":
        """A copy in the current format, for one thread at a time. The file stays as it is."""
        copy = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False, factory=_Connection)
        try:
            with closing(cls.open_read_only(path)._connect()) as original:
                original.backup(copy)
        except sqlite3.DatabaseError as error:
            raise _translated(error, str(path)) from None
        database = cls(lambda: copy, str(path), sync=False)
        database.migrate()
        return database

    def format_version(self) -> int:
        version: int = self.read("PRAGMA user_version")[0][0]
        if version > len(MIGRATIONS):
            raise Error(f"the ledger {self._where} has format {version}, from a newer release; upgrade")
        return version

    def migrate(self) -> None:
        version = self.format_version()
        self.read("PRAGMA journal_mode = WAL")
        for number, script in enumerate(MIGRATIONS[version:], version + 1):
            with self.write() as connection:
                for statement in re.sub("--.*", "", script).split(";"):
                    connection.execute(statement)
                connection.execute(f"PRAGMA user_version = {number}")

    def verify(self) -> None:
        verdict = self.read("PRAGMA quick_check(1)")[0][0]
        if verdict != "ok":
            raise LedgerDamaged(f"the ledger {self._where} is damaged: {' '.join(verdict.split())}")

    def _connection(self) -> sqlite3.Connection:
        if self._closed:
            raise OSError(errno.EBADF, "the ledger is closed", self._where)
        return self._connect()

    def read(self, query: str, parameters: Sequence[object] = ()) -> list[Any]:
        try:
            reader = self._take_reader()
            rows = reader.execute(query, parameters).fetchall()
        except sqlite3.DatabaseError as error:
            raise _translated(error, self._where) from None
        if not self._closed:
            self._idle_readers.append(reader)
        return rows

    def _take_reader(self) -> sqlite3.Connection:
        try:
            return self._idle_readers.pop()
        except IndexError:
            reader = self._connection()
            reader.execute("PRAGMA cache_size = -512")
            return reader

    @contextmanager
    def write(self, *, durable: bool = True) -> Iterator[Transaction]:
        """One transaction, on disk when the block ends. Not for the event loop's thread.

        Without `durable` it survives a kill at once, but a power cut only after the next durable one.
        """
        with self._lock:
            try:
                writer = self._writer = self._writer or self._connection()
                self._set_durability(writer, durable)
                with writer:
                    writer.execute("BEGIN IMMEDIATE")
                    yield writer
            except sqlite3.DatabaseError as error:
                raise _translated(error, self._where) from None

    def _set_durability(self, writer: sqlite3.Connection, durable: bool) -> None:
        if self._sync and durable != self._is_durable:
            writer.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            self._is_durable = durable

    def limit_log(self, size: int) -> None:
        """Fold the write-ahead log into the main file whenever it has grown to about this many bytes."""
        with self._lock:
            try:
                writer = self._writer = self._writer or self._connection()
                page_size = writer.execute("PRAGMA page_size").fetchone()[0]
                writer.execute(f"PRAGMA wal_autocheckpoint = {max(1, size // page_size)}")
                writer.execute(f"PRAGMA journal_size_limit = {2 * size}")
            except sqlite3.DatabaseError as error:
                raise _translated(error, self._where) from None

    def fold_in_log(self) -> None:
        """Bring the main file up to date, so that a copy of it alone is the whole ledger."""
        with self._lock:
            self.read("PRAGMA wal_checkpoint(PASSIVE)")

    def close(self) -> None:
        """A connection that another thread is still using closes when that thread lets go of it."""
        self._closed = True
        self._idle_readers.clear()
        self._writer = None
