"""Events that wait in the ledger until every output that wants them has delivered them."""

import json
import time
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from enum import StrEnum
from itertools import count
from typing import NamedTuple

from ...runtime.units import iso
from ..events import VOLUME_KINDS, Event, EventFilter, EventKind, FileEvent
from .database import Database, Transaction

_TRIM_STEP = 5000
_FIRST_EVENTS = 500
#: Of each output. The oldest are forgotten first.
_MOST_FAILURES = 100_000
#: Among a cursor's settings, it says that a guest added the cursor for an output that the daemon does not have.
_GUEST = "guest"
_CURSORS = "SELECT output, sequence, settings FROM cursors ORDER BY rowid"
_NEWEST = "SELECT coalesce((SELECT seq FROM sqlite_sequence WHERE name = 'outbox'), 0)"

#: Each pair of an event and an output that has yet to deliver it. Conditions may be added with AND.
UNDELIVERED = """
    FROM outbox CROSS JOIN subscriptions USING (kind) CROSS JOIN cursors USING (output)
    WHERE outbox.sequence > cursors.sequence
    AND NOT EXISTS (SELECT 1 FROM settled WHERE sequence = outbox.sequence AND output = cursors.output)
"""


class Stay(StrEnum):
    """For how long a guest's cursor stays after the guest has left. It is kept among the cursor's settings."""

    UNTIL_DELIVERED = "until delivered"
    FOR_GOOD = "for good"
    NOT_AT_ALL = "not at all"


class OutboxConsumer(NamedTuple):
    """An output, as the outbox sees it."""

    #: Its type, a blank, and a digest of its destination.
    identity: str
    kinds: frozenset[str]
    #: The kinds for which it reads the volume's file, which retention therefore keeps for it.
    reads: frozenset[str]
    #: A digest of each setting.
    settings: frozenset[str] = frozenset()
    #: The sweeps for whose sake records are to be read.
    asks: EventFilter | None = None
    stay: Stay = Stay.UNTIL_DELIVERED


class OutboxCursor(NamedTuple):
    #: The output's name in the ledger. It keeps it when it is edited.
    name: str
    #: The last event that it has dealt with, together with all before it.
    sequence: int


class OutputFailures(NamedTuple):
    waiting: int
    last_cause: str


def subject_of(event: Event) -> str:
    """What tells failures apart. A file that has been delivered in any way has no failure left."""
    return event.path if isinstance(event, FileEvent) else event.to_json()


def post(transaction: Transaction, row: int, event: Event) -> None:
    query = "INSERT INTO outbox (row, kind, body) VALUES (?, ?, ?)"
    transaction.execute(query, (row, event.kind, event.to_json()))


class Outbox:
    """The table `settled` holds the events that an output has dealt with beyond its cursor, or has given up."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def enrol(self, consumers: Sequence[OutboxConsumer]) -> list[OutboxCursor]:
        """Make these the only outputs. An edited one goes on where it was, and a new one starts with new events."""
        with self._database.write() as transaction:
            known = _known_cursors(transaction)
            cursors = _assign_cursors(consumers, known, transaction.execute(_NEWEST).fetchone()[0])
            transaction.execute("DELETE FROM cursors")
            transaction.execute("DELETE FROM subscriptions")
            for consumer, cursor in zip(consumers, cursors, strict=True):
                _add_cursor(transaction, consumer, cursor)
            _forget_unwanted(transaction)
        return cursors

    def join(self, consumers: Sequence[OutboxConsumer]) -> list[OutboxCursor]:
        """For a guest, who changes no cursor. An output that is not enrolled just as it is gets one of its own."""
        cursors: list[OutboxCursor] = []
        if not consumers:
            return cursors
        with self._database.write() as transaction:
            # One that was killed has left it.
            _remove_cursors(
                transaction, [c.name for c, saved in _known_cursors(transaction).items() if Stay.NOT_AT_ALL in saved]
            )
            known = _known_cursors(transaction)
            for consumer in consumers:
                same = (each for each in known if each not in cursors and _is_same(transaction, consumer, each, known))
                if (cursor := next(same, None)) is None:
                    cursor = _new_cursor(consumer, [*known, *cursors], transaction.execute(_NEWEST).fetchone()[0])
                    settings = consumer.settings | {_GUEST, consumer.stay}
                    _add_cursor(transaction, consumer._replace(settings=settings), cursor)
                elif consumer.stay is Stay.FOR_GOOD:
                    transaction.execute(
                        "UPDATE subscriptions SET asks = ? WHERE output = ?", (_asks(consumer), cursor.name)
                    )
                cursors.append(cursor)
        return cursors

    def leave(self, names: Collection[str]) -> None:
        """Remove those of these cursors that a guest added, and that are not to stay."""
        with self._database.write() as transaction:
            waiting = {name for (name,) in transaction.execute(f"SELECT DISTINCT output {UNDELIVERED}")}
            added = {
                c.name: saved for c, saved in _known_cursors(transaction).items() if _GUEST in saved and c.name in names
            }
            staying = {name for name in added if Stay.FOR_GOOD in added[name]}
            staying |= {name for name in added if name in waiting and Stay.NOT_AT_ALL not in added[name]}
            _remove_cursors(transaction, added.keys() - staying)

    def asked_sweeps(self) -> list[EventFilter]:
        """By all outputs that have a cursor."""
        saved = (json.loads(asks) for (asks,) in self._database.read("SELECT DISTINCT asks FROM subscriptions") if asks)
        return [EventFilter(tuple(sites), *rest) for sites, *rest in saved]

    def wanted_kinds(self) -> set[str]:
        """By all outputs that have a cursor. Format 1 did not note them, so its outputs may want any file."""
        kinds = {kind for (kind,) in self._database.read("SELECT kind FROM subscriptions")}
        has_format_1 = self._database.read("SELECT 1 FROM cursors WHERE settings IS NULL")
        return kinds | {*VOLUME_KINDS, EventKind.EXTRA} if has_format_1 else kinds

    def waiting(self) -> dict[str, int]:
        """How many events each output has yet to deliver, by its cursor's name."""
        return dict(self._database.read(f"SELECT output, count(*) {UNDELIVERED} GROUP BY output"))

    def newest(self) -> int:
        return int(self._database.read(_NEWEST)[0][0])

    def between(
        self, output: str, after: int, through: int, kinds: Collection[str], limit: int
    ) -> list[tuple[int, Event]]:
        """The oldest events in that range that the output has not dealt with."""
        query = f"SELECT sequence, body FROM outbox NOT INDEXED WHERE {_waiting(kinds)} ORDER BY sequence LIMIT ?"
        found = self._database.read(query, (after, through, *kinds, output, limit))
        return [(sequence, Event.from_json(body)) for sequence, body in found]

    def count(self, output: str, after: int, through: int, kinds: Collection[str], wanted: EventFilter) -> int:
        query = f"SELECT count(*) FROM outbox WHERE {_waiting(kinds)}"
        parameters = [after, through, *kinds, output]
        if wanted.sites:
            query += " AND json_extract(body, '$.volume[0]') IN (SELECT value FROM json_each(?))"
            parameters.append(json.dumps(wanted.sites))
        if wanted.lowest:
            query += " AND (kind != 'sweep' OR json_extract(body, '$.is_lowest'))"
        return int(self._database.read(query, parameters)[0][0])

    def holds(self, sequence: int) -> bool:
        return bool(self._database.read("SELECT 1 FROM outbox WHERE sequence = ?", (sequence,)))

    def was_dropped(self, output: str, sequence: int) -> bool:
        query = "SELECT 1 FROM settled WHERE sequence = ? AND output = ? AND dropped"
        return bool(self._database.read(query, (sequence, output)))

    def advance(self, cursor: OutboxCursor, dropped: Mapping[int, bool], causes: Mapping[int, str] = {}) -> None:
        """`dropped` has the events dealt with since the last call, and whether each was given up.

        Those that have a cause are kept on record as failed.
        """
        settled = [(cursor.name, lost, number) for number, lost in dropped.items() if lost or number > cursor.sequence]
        with self._database.write() as transaction:
            query = "UPDATE cursors SET sequence = max(sequence, ?) WHERE output = ?"
            if transaction.execute(query, (cursor.sequence, cursor.name)).rowcount:
                query = "REPLACE INTO settled SELECT sequence, ?, ? FROM outbox WHERE sequence = ?"
                transaction.executemany(query, settled)
                for sequence, cause in causes.items():
                    _add_failure(transaction, cursor.name, sequence, cause)
                _forget_delivered(transaction)

    def names_of(self, consumers: Sequence[OutboxConsumer]) -> list[str]:
        """The names that `enrol` would give them."""
        known = _as_known(self._database.read(_CURSORS)) if self._database.format_version() > 1 else {}
        return [cursor.name for cursor in _assign_cursors(consumers, known, 0)]

    def failed_events(self, output: str, subjects: Collection[str] | None = None) -> list[Event]:
        """The oldest first."""
        query = "SELECT body FROM output_failures WHERE output = ?"
        if subjects is None:
            found = self._database.read(f"{query} ORDER BY rowid", (output,))
        else:
            query += " AND subject IN (SELECT value FROM json_each(?))"
            found = self._database.read(query, (output, json.dumps(list(subjects))))
        return [Event.from_json(body) for (body,) in found]

    def forget_failures(self, output: str, events: Iterable[Event]) -> None:
        if known := self.failed_events(output, set(map(subject_of, events))):
            with self._database.write() as transaction:
                query = "DELETE FROM output_failures WHERE output = ? AND subject = ?"
                transaction.executemany(query, [(output, subject_of(event)) for event in known])

    def count_failures(self) -> dict[str, OutputFailures]:
        query = "SELECT output, count(*), cause, max(rowid) FROM output_failures GROUP BY output"
        return {name: OutputFailures(count, cause) for name, count, cause, _ in self._database.read(query)}

    def expire_failures(self) -> None:
        """Forget those whose volumes retention has removed or the ledger has forgotten, and all beyond the bound."""
        query = """
            SELECT failure.rowid FROM output_failures AS failure LEFT JOIN volumes USING (row)
            WHERE failure.row > 0 AND (volumes.row IS NULL OR custody = 'removed')
        """
        expired = self._database.read(query)
        for name in (name for name, failures in self.count_failures().items() if failures.waiting > _MOST_FAILURES):
            query = "SELECT rowid FROM output_failures WHERE output = ? ORDER BY rowid DESC LIMIT -1 OFFSET ?"
            expired += self._database.read(query, (name, _MOST_FAILURES))
        if expired:
            with self._database.write() as transaction:
                transaction.executemany("DELETE FROM output_failures WHERE rowid = ?", expired)

    def oldest_time(self) -> str:
        """Of the volumes of the first events, which are the first to be dropped. It is now if there are none."""
        bodies = self._database.read("SELECT body FROM outbox ORDER BY sequence LIMIT ?", (_FIRST_EVENTS,))
        return min((Event.from_json(body).volume.iso_time for (body,) in bodies), default=iso(time.time()))

    def may_exceed(self, limit: int) -> bool:
        """A cheap test by sequence numbers, which also counts events that have been removed from the middle."""
        oldest = self._database.read("SELECT min(sequence) FROM outbox")[0][0]
        return oldest is not None and self.newest() - oldest >= limit

    def trim(self, limit: int) -> Counter[str]:
        """Take a step toward holding only `limit` events, and return how many each output has lost by it.

        The oldest of the most numerous kind go, so that a flood of records does not push out the volumes.
        """
        if not self.may_exceed(limit):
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


def _add_failure(transaction: Transaction, output: str, sequence: int, cause: str) -> None:
    for row, body in transaction.execute("SELECT row, body FROM outbox WHERE sequence = ?", (sequence,)).fetchall():
        failure = (output, subject_of(Event.from_json(body)), row, body, cause)
        transaction.execute("REPLACE INTO output_failures VALUES (?, ?, ?, ?, ?)", failure)


def _known_cursors(transaction: Transaction) -> dict[OutboxCursor, frozenset[str]]:
    return _as_known(transaction.execute(_CURSORS))


def _as_known(saved: Iterable[tuple[str, int, str | None]]) -> dict[OutboxCursor, frozenset[str]]:
    return {OutboxCursor(name, at): frozenset(json.loads(settings or "[]")) for name, at, settings in saved}


def _add_cursor(transaction: Transaction, consumer: OutboxConsumer, cursor: OutboxCursor) -> None:
    settings = json.dumps([consumer.identity, *sorted(consumer.settings)])
    transaction.execute("INSERT INTO cursors VALUES (?, ?, ?)", (*cursor, settings))
    wanted = [(kind, cursor.name, kind in consumer.reads, _asks(consumer)) for kind in consumer.kinds]
    transaction.executemany("INSERT INTO subscriptions VALUES (?, ?, ?, ?)", wanted)


def _asks(consumer: OutboxConsumer) -> str | None:
    return json.dumps(consumer.asks) if consumer.asks else None


def _remove_cursors(transaction: Transaction, names: Collection[str]) -> None:
    for table in ("cursors", "subscriptions"):
        transaction.executemany(f"DELETE FROM {table} WHERE output = ?", [(name,) for name in names])
    _forget_unwanted(transaction)


def _new_cursor(consumer: OutboxConsumer, others: Iterable[OutboxCursor], newest: int) -> OutboxCursor:
    taken = {cursor.name for cursor in others}
    names = (f"{consumer.identity}#{copy}" for copy in count(1))
    return OutboxCursor(next(name for name in names if name not in taken), newest)


def _has_destination(consumer: OutboxConsumer, cursor: OutboxCursor, settings: frozenset[str]) -> bool:
    # Format 1 kept no settings, but named each cursor for its destination.
    return consumer.identity in (settings or [cursor.name.partition("#")[0]])


def _is_same(
    transaction: Transaction,
    consumer: OutboxConsumer,
    cursor: OutboxCursor,
    known: Mapping[OutboxCursor, frozenset[str]],
) -> bool:
    kinds = {kind for (kind,) in transaction.execute("SELECT kind FROM subscriptions WHERE output = ?", (cursor.name,))}
    return _has_destination(consumer, cursor, known[cursor]) and kinds in (consumer.kinds, set())


def _assign_cursors(
    consumers: Sequence[OutboxConsumer], known: Mapping[OutboxCursor, frozenset[str]], newest: int
) -> list[OutboxCursor]:
    """Pair each output with the known one of its type that is most like it. Ties go by the order in the file."""

    def likeness(pair: tuple[int, OutboxCursor]) -> tuple[bool, bool, int]:
        consumer = consumers[pair[0]]
        cursor = pair[1]
        settings = known[cursor]
        return _GUEST not in settings, _has_destination(consumer, cursor, settings), len(consumer.settings & settings)

    pairs = [
        (place, cursor)
        for place, consumer in enumerate(consumers)
        for cursor in known
        if cursor.name.split()[0] == consumer.identity.split()[0]
        and (_GUEST not in known[cursor] or _has_destination(consumer, cursor, known[cursor]))
    ]
    assigned: dict[int, OutboxCursor] = {}
    for place, cursor in sorted(pairs, key=likeness, reverse=True):
        if place not in assigned and cursor not in assigned.values():
            assigned[place] = cursor
    for place, consumer in enumerate(consumers):
        if place not in assigned:
            assigned[place] = _new_cursor(consumer, [*known, *assigned.values()], newest)
    return [assigned[place] for place in range(len(consumers))]


def _waiting(kinds: Collection[str]) -> str:
    return (
        f"sequence > ? AND sequence <= ? AND kind IN ({', '.join('?' * len(kinds))}) "
        "AND NOT EXISTS (SELECT 1 FROM settled WHERE sequence = outbox.sequence AND output = ?)"
    )


def _forget_unwanted(transaction: Transaction) -> None:
    """After the set of cursors has changed."""
    _forget_delivered(transaction)
    transaction.execute("DELETE FROM output_failures WHERE output NOT IN (SELECT output FROM cursors)")
    transaction.execute(
        "DELETE FROM settled WHERE output NOT IN (SELECT output FROM cursors) "
        "OR sequence NOT IN (SELECT sequence FROM outbox)"
    )


def _forget_delivered(transaction: Transaction) -> None:
    """Kind by kind, so that an output which is down holds back only the events that it wants."""
    query = "SELECT kind, min(sequence) FROM subscriptions JOIN cursors USING (output) GROUP BY kind"
    slowest = dict(transaction.execute(query))
    newest = transaction.execute(_NEWEST).fetchone()[0]
    of_format_1 = [at for (at,) in transaction.execute("SELECT sequence FROM cursors WHERE settings IS NULL")]
    for kind in EventKind:
        _forget(transaction, kind, min([slowest.get(kind, newest), *of_format_1]))


def _forget(transaction: Transaction, kind: str, through: int) -> None:
    events = "FROM outbox WHERE kind = ? AND sequence <= ?"
    transaction.execute(f"DELETE FROM settled WHERE sequence IN (SELECT sequence {events})", (kind, through))
    transaction.execute(f"DELETE {events}", (kind, through))
