"""What is known of each feed, kept for the next start."""

from collections.abc import Mapping

from .database import Database


def read_feeds(database: Database) -> dict[str, str]:
    return dict(database.read("SELECT name, history FROM feeds"))


def save_feeds(database: Database, histories: Mapping[str, str]) -> None:
    """These are then the only ones."""
    with database.write(durable=False) as transaction:
        transaction.execute("DELETE FROM feeds")
        transaction.executemany("INSERT INTO feeds VALUES (?, ?)", histories.items())
