"""The stretches of each radar's time in which backfill may still find a volume."""

from collections.abc import Iterable

from .database import Database

#: The site, the time and number of the volume before it, and those of the volume after it if there is one.
GapRow = tuple[str, str, int | None, str | None, int | None]


class GapTable:
    def __init__(self, database: Database) -> None:
        self._database = database

    def read(self) -> list[GapRow]:
        return self._database.read(
            "SELECT site, after_stamp, after_number, before_stamp, before_number FROM backfill_gaps"
        )

    def change(self, gone: Iterable[GapRow], new: Iterable[GapRow]) -> None:
        with self._database.write() as transaction:
            query = "DELETE FROM backfill_gaps WHERE site = ? AND after_stamp = ?"
            transaction.executemany(query, [row[:2] for row in gone])
            transaction.executemany("REPLACE INTO backfill_gaps VALUES (?, ?, ?, ?, ?)", new)

    def first_from_feed(self, site: str, after: str, heard_after: float) -> str | None:
        """The time of the radar's earliest such volume."""
        query = "SELECT min(stamp) FROM volumes WHERE site = ? AND stamp > ? AND last_arrival > ? AND NOT imported"
        first: str | None = self._database.read(query, (site, after, heard_after))[0][0]
        return first

    def volumes_between(self, site: str, after: str, before: str) -> list[tuple[str, int, bool]]:
        """The time and number of each that backfill need not bring, and whether the feed may yet complete it."""
        query = (
            "SELECT stamp, number, stage IN ('open', 'given_up') FROM volumes "
            "WHERE site = ? AND stamp > ? AND stamp < ? AND part = '' "
            "AND (stage != 'expired' OR outcome != 'partial' OR custody = 'removed')"
        )
        return self._database.read(query, (site, after, before))
