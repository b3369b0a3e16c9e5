"""What the ledger notes while files are published, and when a start finds the spool other than it should be."""

from collections.abc import Iterable

from ..events import FileEvent
from .database import Database, Transaction
from .volumes import IDENTITY, FileOwner, Outcome


def read_intents(database: Database) -> dict[int, str]:
    """Each as JSON, by its volume's row."""
    return dict(database.read("SELECT row, body FROM intents ORDER BY row"))


def save_intent(transaction: Transaction, row: int, body: str) -> None:
    transaction.execute("REPLACE INTO intents VALUES (?, ?)", (row, body))


def forget_intents(transaction: Transaction, rows: Iterable[int]) -> None:
    transaction.executemany("DELETE FROM intents WHERE row = ?", zip(rows))


def park(transaction: Transaction, row: int, wall: float) -> None:
    transaction.execute("UPDATE volumes SET parked = coalesce(parked, ?) WHERE row = ?", (wall, row))


def unpark(transaction: Transaction, row: int) -> None:
    transaction.execute("UPDATE volumes SET parked = NULL WHERE row = ?", (row,))


def record_file(
    transaction: Transaction, row: int, event: FileEvent, name: str, outcome: Outcome, custody: FileOwner, wall: float
) -> None:
    file: tuple[object, ...] = (event.path, event.size, custody)
    if outcome is Outcome.APPENDED:
        transaction.execute(f"UPDATE volumes SET size = ? WHERE {IDENTITY} AND part = ''", (event.size, *event.volume))
        file = (None, None, None)
    transaction.execute(
        "UPDATE volumes SET name = ?, outcome = ?, finished = ?, path = ?, size = ?, custody = ?, "
        "parked = NULL, absent_since = NULL WHERE row = ?",
        (name, outcome, wall, *file, row),
    )


def mark_expired(transaction: Transaction, rows: Iterable[int]) -> None:
    transaction.executemany("UPDATE volumes SET stage = 'expired' WHERE row = ?", zip(rows))


def forget_row(transaction: Transaction, row: int) -> None:
    transaction.execute("DELETE FROM volumes WHERE row = ?", (row,))


def forget_resume_points(transaction: Transaction) -> None:
    transaction.execute("DELETE FROM resume")
