"""Events that wait in the ledger until every output that wants them has delivered them."""

import json
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import count
from typing import NamedTuple

from ..events import Event, EventKind
from .database import Database, Transaction

_TRIM_STEP = 5000
_NEWEST = "SELECT coalesce((SELECT seq FROM sqlite_sequence WHERE name = 'outbox'), 0)"

#: Each pair of an event and an output that has yet to deliver it. Conditions may be added with AND.
UNDELIVERED = """
    FROM outbox CROSS JOIN subscriptions USING (kind) CROSS JOIN cursors USING (output)
    WHERE outbox.sequence > cursors.sequence
    AND NOT EXISTS (SELECT 1 FROM settled WHERE sequence = outbox.sequence AND output = cursors.output)
"""


class Subscriber(NamedTuple):
    """An output, as the outbox sees it."""

    #: Its type, a blank, and a digest of its destination.
    identity: str
    kinds: frozenset[str]
    #: The kinds for which it reads the volume's file, which retention therefore keeps for it.
    reads: frozenset[str]
    #: A digest of each setting.
    settings: frozenset[str] = frozenset()


class Cursor(NamedTuple):
    #: The output's name in the ledger. It keeps it when it is edited.
    name: str
    #: The last event that it has dealt with, together with all before it.
    sequence: int


def post(transaction: Transaction, row: int, event: Event) -> None:
    query = "INSERT INTO outbox (row, kind, body) VALUES (?, ?, ?)"
    transaction.execute(query, (row, event.kind, event.to_json()))


class Outbox:
    """The table `settled` holds the events that an output has dealt with beyond its cursor, or has given up."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def enrol(self, subscribers: Sequence[Subscriber]) -> list[Cursor]:
        """Make these the only outputs. An edited one goes on where it was, and a new one starts with new events."""
        with self._database.write() as transaction:
            saved = transaction.execute("SELECT output, sequence, settings FROM cursors ORDER BY rowid").fetchall()
            known = {Cursor(name, at): frozenset(json.loads(settings or "[]")) for name, at, settings in saved}
            cursors = _assign_cursors(subscribers, known, transaction.execute(_NEWEST).fetchone()[0])
            transaction.execute("DELETE FROM cursors")
            transaction.execute("DELETE FROM subscriptions")
            for subscriber, cursor in zip(subscribers, cursors, strict=True):
                settings = json.dumps([subscriber.identity, *sorted(subscriber.settings)])
                transaction.execute("INSERT INTO cursors VALUES (?, ?, ?)", (*cursor, settings))
                wanted = [(kind, cursor.name, kind in subscriber.reads) for kind in subscriber.kinds]
                transaction.executemany("INSERT INTO subscriptions VALUES (?, ?, ?)", wanted)
            _forget_delivered(transaction)
            transaction.execute(
                "DELETE FROM settled WHERE output NOT IN (SELECT output FROM cursors) "
                "OR sequence NOT IN (SELECT sequence FROM outbox)"
            )
        return cursors

    def newest(self) -> int:
        return int(self._database.read(_NEWEST)[0][0])

    def between(
        self, output: str, after: int, through: int, kinds: Collection[str], limit: int
    ) -> list[tuple[int, Event]]:
        """The oldest events in that range that the output has not dealt with."""
        query = f"SELECT sequence, body FROM outbox NOT INDEXED WHERE {_waiting(kinds)} ORDER BY sequence LIMIT ?"
        found = self._database.read(query, (after, through, *kinds, output, limit))
        return [(sequence, Event.from_json(body)) for sequence, body in found]

    def count(self, output: str, after: int, through: int, kinds: Collection[str]) -> int:
        query = f"SELECT count(*) FROM outbox WHERE {_waiting(kinds)}"
        return int(self._database.read(query, (after, through, *kinds, output))[0][0])

    def holds(self, sequence: int) -> bool:
        return bool(self._database.read("SELECT 1 FROM outbox WHERE sequence = ?", (sequence,)))

    def was_dropped(self, output: str, sequence: int) -> bool:
        query = "SELECT 1 FROM settled WHERE sequence = ? AND output = ? AND dropped"
        return bool(self._database.read(query, (sequence, output)))

    def advance(self, cursor: Cursor, dropped: Mapping[int, bool]) -> None:
        """`dropped` has the events dealt with since the last call, and whether each was given up."""
        settled = [(cursor.name, lost, number) for number, lost in dropped.items() if lost or number > cursor.sequence]
        with self._database.write() as transaction:
            query = "UPDATE cursors SET sequence = max(sequence, ?) WHERE output = ?"
            if transaction.execute(query, (cursor.sequence, cursor.name)).rowcount:
                query = "REPLACE INTO settled SELECT sequence, ?, ? FROM outbox WHERE sequence = ?"
                transaction.executemany(query, settled)
                _forget_delivered(transaction)

    def trim(self, limit: int) -> Counter[str]:
        """Take a step toward holding only `limit` events, and return how many each output has lost by it.

        The oldest of the most numerous kind go, so that a flood of records does not push out the volumes.
        """
        oldest = self._database.read("SELECT min(sequence) FROM outbox")[0][0]
        if oldest is None or self.newest() - oldest < limit:
            return Counter()
        held = Counter(dict(self._database.read("SELECT kind, count(*) FROM outbox GROUP BY kind")))
        if (excess := held.total() - limit) <= 0:
            return Counter()
        (kind, _), *_ = held.most_common()
        with self._database.write() as transaction:
            query = "SELECT max(sequence) FROM (SELECT sequence FROM outbox WHERE kind = ? ORDER BY sequence LIMIT ?)"
            through = transaction.execute(query, (kind, min(excess, _TRIM_STEP))).fetchone()[0]
            query = f"SELECT output, count(*) {UNDELIVERED} AND kind = ? AND outbox.sequence <= ? GROUP BY output"
            lost = Counter(dict(transaction.execute(query, (kind, through))))
            _forget(transaction, kind, through)
        return lost


def _assign_cursors(
    subscribers: Sequence[Subscriber], known: Mapping[Cursor, frozenset[str]], newest: int
) -> list[Cursor]:
    """Pair each output with the known one of its type that is most like it. Ties go by the order in the file."""

    def likeness(pair: tuple[int, Cursor]) -> tuple[bool, int]:
        subscriber, cursor = subscribers[pair[0]], pair[1]
        if not known[cursor]:  # format 1 kept no settings, but named each cursor for its destination
            return cursor.name.partition("#")[0] == subscriber.identity, 0
        return subscriber.identity in known[cursor], len(subscriber.settings & known[cursor])

    pairs = [
        (place, cursor)
        for place, subscriber in enumerate(subscribers)
        for cursor in known
        if cursor.name.split()[0] == subscriber.identity.split()[0]
    ]
    assigned: dict[int, Cursor] = {}
    for place, cursor in sorted(pairs, key=likeness, reverse=True):
        if place not in assigned and cursor not in assigned.values():
            assigned[place] = cursor
    for place, subscriber in enumerate(subscribers):
        if place not in assigned:
            taken = {cursor.name for cursor in (*known, *assigned.values())}
            names = (f"{subscriber.identity}#{copy}" for copy in count(1))
            assigned[place] = Cursor(next(name for name in names if name not in taken), newest)
    return [assigned[place] for place in range(len(subscribers))]


def _waiting(kinds: Collection[str]) -> str:
    return (
        f"sequence > ? AND sequence <= ? AND kind IN ({', '.join('?' * len(kinds))}) "
        "AND NOT EXISTS (SELECT 1 FROM settled WHERE sequence = outbox.sequence AND output = ?)"
    )


def _forget_delivered(transaction: Transaction) -> None:
    """Kind by kind, so that an output which is down holds back only the events that it wants."""
    query = "SELECT kind, min(sequence) FROM subscriptions JOIN cursors USING (output) GROUP BY kind"
    slowest, newest = dict(transaction.execute(query)), transaction.execute(_NEWEST).fetchone()[0]
    for kind in EventKind:
        _forget(transaction, kind, slowest.get(kind, newest))


def _forget(transaction: Transaction, kind: str, through: int) -> None:
    events = "FROM outbox WHERE kind = ? AND sequence <= ?"
    transaction.execute(f"DELETE FROM settled WHERE sequence IN (SELECT sequence {events})", (kind, through))
    transaction.execute(f"DELETE {events}", (kind, through))
