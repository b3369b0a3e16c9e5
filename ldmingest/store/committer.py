"""Makes a batch of changes durable, in an order that a crash at any point cannot spoil.

1. Sync the files to publish: working files as they are, or copies built from them.
2. In one transaction, save the rows of the files to publish, with the intent to rename each.
3. Rename, and sync the folders.
4. In one transaction, mark those done and post their events.
5. Sync the other working files and the other parts' shares; in one transaction, save their rows and the resume points.
6. Remove the working files that are no longer needed.

A restart repeats 3 and 4 for each intent that it finds. Everything here blocks; call it off the event loop.
"""

import errno
import posixpath
import sqlite3
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from ..assembly.volume import PartId, Stage
from ..errors import StateLost
from . import outbox
from .checkpoint import Share
from .disk import Extent
from .events import Event, part_of_file
from .ledger import IDENTITY, ResumePoint, Row, save_newest, save_resume_points, save_row
from .places import Store
from .staging import Intent, Stager


@dataclass(slots=True)
class Change:
    row: Row
    #: Its file is due.
    write: bool
    is_newest: bool
    #: Record and sweep events, which must be saved with the row that they speak of.
    events: list[Event]
    saved: bool = False


@dataclass(slots=True)
class Batch:
    changes: list[Change]
    resume_points: Mapping[str, ResumePoint]
    has_new_files: bool
    #: Bytes written since the last full batch.
    written: int = 0
    shares: Sequence[Share] = ()
    # Results.
    saved_shares: Sequence[Share] = ()
    events: list[Event] = field(default_factory=list)
    #: Volumes whose whole file turned out to be on disk already.
    found_whole: list[PartId] = field(default_factory=list)


class Committer:
    def __init__(self, store: Store, *, append_extras: bool = False, posted: Collection[str] = ()) -> None:
        """`posted` names the kinds of event that some output wants."""
        self._store = store
        self._disk = store.disk
        self._database = store.ledger.database
        self._append_extras = append_extras
        self.posted = frozenset(posted)
        self._unsynced_folders: set[str] = set()

    def commit(self, batch: Batch, wall: float) -> None:
        """After an OSError, call it again with the same batch: what was done is not done twice."""
        due = [change for change in batch.changes if change.write and not change.saved]
        if len(due) == 1:  # the usual case on a live feed: let the disk work while the file is staged
            self._disk.start_sync(self._store.working_file(due[0].row.key))
        self.finish_intents(batch, wall)
        # An appended extra builds on the file that the round before it published.
        rounds = [[c for c in due if c.row.part == p] for p in ("", "M", "L")] if self._append_extras else [due]
        try:
            for changes in filter(None, rounds):
                self._log_intents(changes, batch)
                self.finish_intents(batch, wall)
            rest = [change for change in batch.changes if not change.saved]
            self._sync([self._store.working_file(change.row.key) for change in rest], batch)
        except FileNotFoundError as error:
            if str(error.filename).startswith(self._store.spool):
                raise StateLost(f"the working file {error.filename} has vanished") from None
            raise
        for share in batch.shares:
            share.sync()
        if rest or batch.resume_points or batch.shares:
            with self._database.write() as transaction:
                for change in rest:
                    self._save(transaction, change)
                for share in batch.shares:
                    share.save(transaction)
                save_resume_points(transaction, batch.resume_points)
            self._mark_saved(rest, batch)
            batch.saved_shares, batch.shares = batch.shares, ()
        for change in batch.changes:
            if Stage(change.row.stage).is_final:
                self._disk.remove(self._store.working_file(change.row.key))

    def _sync(self, files: list[str], batch: Batch, *, staged: bool = False) -> None:
        self._disk.sync_files(files, batch.written)
        if files and (staged or batch.has_new_files):
            self._disk.sync_directory(self._store.spool)
            batch.has_new_files = False

    def _log_intents(self, changes: list[Change], batch: Batch) -> None:
        claimed: set[str] = set()
        intents = [Stager(self._store, c.row, claimed).stage(append=self._append_extras) for c in changes]
        sources = [self._store.in_state(intent.source) for intent in intents if intent and intent.source]
        kept = [self._store.working_file(c.row.key) for c in changes if not Stage(c.row.stage).is_final]
        self._sync(sources + kept, batch, staged=any(source.endswith(".staged") for source in sources))
        with self._database.write() as transaction:
            for change, intent in zip(changes, intents, strict=True):
                row = self._save(transaction, change)
                if intent:
                    transaction.execute("REPLACE INTO intents VALUES (?, ?)", (row, intent.to_json()))
        self._mark_saved(changes, batch)

    def _save(self, transaction: sqlite3.Connection, change: Change) -> int:
        row = save_row(transaction, change.row)
        if change.is_newest:
            save_newest(transaction, change.row.id)
        for event in change.events:
            if event.kind in self.posted:
                outbox.post(transaction, row, event)
        return row

    @staticmethod
    def _mark_saved(changes: list[Change], batch: Batch) -> None:
        for change in changes:
            change.saved = True
            batch.events += change.events

    def finish_intents(self, batch: Batch, wall: float) -> None:
        found = self._database.read("SELECT row, body FROM intents ORDER BY row")
        intents = [(row, Intent.from_json(body)) for row, body in found]
        if not intents:
            return
        with self._store.tree_lock:
            for _, intent in intents:
                self._move_into_place(intent)
            self._sync_folders()
            for path in (path for _, intent in intents for path in intent.obsolete):
                self._disk.remove(self._store.in_data(path))
                self._unsynced_folders.add(posixpath.dirname(self._store.in_data(path)))
            self._sync_folders()
            with self._database.write() as transaction:
                for row, intent in intents:
                    self._record_outcome(transaction, row, intent, wall)
        for _, intent in intents:
            if intent.announce:
                batch.events.append(intent.event)
            elif intent.outcome == "complete":
                batch.found_whole.append((intent.event.volume, part_of_file(intent.event)))

    def _move_into_place(self, intent: Intent) -> None:
        if intent.source is None:
            return
        source, target = self._store.in_state(intent.source), self._store.in_data(str(intent.event.path))
        folder, name = posixpath.split(target)
        size = self._disk.size(source)
        if size is not None:  # otherwise an earlier attempt has moved it
            self._make_folder(folder)
            try:
                self._disk.rename(source, target)
            except OSError as error:
                if error.errno != errno.EXDEV:
                    raise
                # From another file system: copy it beside the target, under a hidden name, first.
                beside = f"{folder}/.{name}.tmp"
                self._disk.compose(beside, [Extent(source, 0, size)])
                self._disk.sync_files([beside])
                self._disk.rename(beside, target)
                self._note_folders(folder)
                self._sync_folders()
                self._disk.remove(source)
        self._note_folders(folder)

    def _make_folder(self, folder: str) -> None:
        if self._disk.size(folder) is None:
            self._make_folder(posixpath.dirname(folder))
            self._disk.make_directory(folder)

    def _note_folders(self, folder: str) -> None:
        """A file is only as durable as the folders above it, which an interrupted run may have made."""
        self._unsynced_folders.add(folder)
        while len(folder) > len(self._store.data_dir):
            folder = posixpath.dirname(folder)
            self._unsynced_folders.add(folder)

    def _sync_folders(self) -> None:
        for folder in sorted(self._unsynced_folders):
            if self._disk.size(folder) is not None:
                self._disk.sync_directory(folder)
        self._unsynced_folders.clear()

    def _record_outcome(self, transaction: sqlite3.Connection, row: int, intent: Intent, wall: float) -> None:
        event = intent.event
        file: tuple[object, ...] = (event.path, event.size, "ours" if intent.source else "found")
        if intent.outcome == "appended":
            query = f"UPDATE volumes SET size = ? WHERE {IDENTITY} AND part = ''"
            transaction.execute(query, (event.size, *event.volume))
            file = (None, None, None)
        transaction.execute(
            "UPDATE volumes SET name = ?, outcome = ?, finished = ?, path = ?, size = ?, custody = ? WHERE row = ?",
            (intent.name, intent.outcome, wall, *file, row),
        )
        transaction.execute("DELETE FROM intents WHERE row = ?", (row,))
        if intent.announce and event.kind in self.posted:
            outbox.post(transaction, row, event)
