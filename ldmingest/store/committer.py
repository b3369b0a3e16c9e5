"""Makes a batch of changes durable, in an order that a crash at any point cannot spoil.

1. Sync the files to publish: the working files, and any copies built from them.
2. In one transaction, save the rows of the files to publish, with the intent to rename each.
3. Rename, and sync the folders.
4. In one transaction, mark those done and post their events.
5. Sync the other working files and the product queue; in one transaction, save their rows, the lost volumes and
   the resume points.
6. Remove the working files that are no longer needed.

A restart repeats 3 and 4 for each intent that it finds. A file that cannot be built or renamed is parked: it keeps its
working file, has no intent, and starts again at 1 in a later batch. Everything here blocks; call it off the event loop.
"""

import posixpath
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field

from ..errors import StateLost
from ..level2.assembly.volume import FileId
from ..level2.keys import VolumeId
from .events import Event
from .ledger import outbox
from .ledger.database import Transaction
from .ledger.losses import declare_losses, strike_loss
from .ledger.publication import forget_intents, park, read_intents, record_file, save_intent, unpark
from .ledger.volumes import FileOwner, Outcome, ResumePoint, Row, save_newest, save_resume_points, save_row
from .obstacles import Obstacle, diagnose
from .places import Store
from .placing import Placer
from .staging import STAGED_SUFFIX, HostIsParked, Intent, Stager

#: Stands for the row of an event whose volume has none.
_NO_ROW = 0


@dataclass(slots=True)
class Change:
    row: Row
    #: Its file is due.
    write: bool
    #: The ledger has no row for it yet.
    is_new: bool
    is_newest: bool
    #: Record and sweep events, which must be saved with the row that they speak of.
    events: list[Event]
    saved: bool = False


@dataclass(slots=True)
class Batch:
    changes: list[Change] = field(default_factory=list)
    resume_points: Mapping[str, ResumePoint] = field(default_factory=dict)
    has_new_files: bool = False
    #: Bytes written since the last full batch.
    written: int = 0
    #: Makes the product queue durable, before the resume points are saved.
    sync_queue: Callable[[], None] | None = None
    #: For each of these volumes, its radar's lost volumes up to it are to be named.
    search_through: Sequence[VolumeId] = ()
    is_saved: bool = False
    # Results.
    events: list[Event] = field(default_factory=list)
    #: The volumes and side files that have got a file by this batch.
    published: set[FileId] = field(default_factory=set)
    #: Volumes whose whole file turned out to be on disk already.
    found_whole: list[FileId] = field(default_factory=list)
    #: The files that could not be published, and why. None for an extra that only waits for its volume.
    parked: dict[FileId, Obstacle | None] = field(default_factory=dict)
    #: How many lost volumes have come after all.
    recovered_losses: int = 0

    @property
    def is_empty(self) -> bool:
        return not (self.changes or self.resume_points or self.sync_queue or self.search_through)


class Committer:
    def __init__(self, store: Store, *, append_extras: bool = False, posted: Container[str] = ()) -> None:
        """`posted` names the kinds of event that some output wants."""
        self._store = store
        self._disk = store.disk
        self._database = store.ledger.database
        self._placer = Placer(store)
        self._append_extras = append_extras
        self.posted = posted

    def commit(self, batch: Batch, wall: float) -> None:
        """After an OSError, call it again with the same batch: what was done is not done twice."""
        due = [change for change in batch.changes if change.write and not change.saved]
        if len(due) == 1:  # the usual case on a live feed: let the disk work while the file is staged
            self._disk.start_sync(self._store.file_of(due[0].row))
        self.finish_intents(batch, wall)
        # An appended extra builds on the file that the round before it published.
        rounds = [[c for c in due if c.row.file_kind == p] for p in ("", "M", "L")] if self._append_extras else [due]
        try:
            for changes in filter(None, rounds):
                self._log_intents(changes, batch, wall)
                self.finish_intents(batch, wall)
            rest = [change for change in batch.changes if not change.saved]
            self._sync([self._store.file_of(c.row) for c in rest if not c.row.stage.is_final], batch)
        except FileNotFoundError as error:
            if str(error.filename).startswith(self._store.spool):
                raise StateLost(f"the working file {error.filename} has vanished") from None
            raise
        if not batch.is_saved and (rest or batch.resume_points or batch.sync_queue or batch.search_through):
            self._save_the_rest(rest, batch, wall)
        for row in (change.row for change in batch.changes):
            if row.imported:  # what the feed had brought of it
                self._disk.remove(self._store.working_file(row.key))
            if row.stage.is_final and row.key not in batch.parked:
                self._disk.remove(self._store.file_of(row))

    def _sync(self, files: list[str], batch: Batch, *, staged: bool = False) -> None:
        self._disk.sync_files(files, batch.written)
        if files and (staged or batch.has_new_files):
            self._disk.sync_directory(self._store.spool)
            batch.has_new_files = False

    def _log_intents(self, changes: list[Change], batch: Batch, wall: float) -> None:
        claimed: set[str] = set()
        intents = [self._stage(change.row, claimed, batch) for change in changes]
        sources = [intent.source for intent in intents if intent and intent.source]
        staged = [self._store.in_state(source) for source in sources if source.endswith(STAGED_SUFFIX)]
        self._sync([*staged, *(self._store.file_of(change.row) for change in changes)], batch, staged=bool(staged))
        with self._database.write() as transaction:
            for change, intent in zip(changes, intents, strict=True):
                row = self._save(transaction, change, batch)
                if intent:
                    save_intent(transaction, row, intent.to_json())
                elif change.row.key in batch.parked:
                    park(transaction, row, wall)
                else:
                    unpark(transaction, row)
        self._mark_saved(changes, batch)

    def _stage(self, row: Row, claimed: set[str], batch: Batch) -> Intent | None:
        batch.parked.pop(row.key, None)
        stager = Stager(self._store, row, claimed)
        folder = posixpath.dirname(row.name)
        try:
            self._placer.require_folder(folder)
            intent = stager.stage(append=self._append_extras)
            if intent and not intent.source:
                self._placer.secure(intent.event.path)
        except HostIsParked:
            batch.parked[row.key] = None
        except OSError as error:
            if error.filename == self._store.file_of(row):
                raise
            batch.parked[row.key] = diagnose(self._store, folder, error)
        else:
            return intent
        return None

    def _save_the_rest(self, rest: list[Change], batch: Batch, wall: float) -> None:
        if batch.sync_queue:
            batch.sync_queue()
        with self._database.write() as transaction:
            for change in rest:
                self._save(transaction, change, batch)
            losses = [loss for volume in batch.search_through for loss in declare_losses(transaction, volume, wall)]
            self._post(transaction, _NO_ROW, losses)
            save_resume_points(transaction, batch.resume_points)
        self._mark_saved(rest, batch)
        batch.events += losses
        batch.is_saved = True

    def _save(self, transaction: Transaction, change: Change, batch: Batch) -> int:
        row = save_row(transaction, change.row)
        if change.is_newest:
            save_newest(transaction, change.row.id)
        if change.is_new and not change.row.file_kind:
            batch.recovered_losses += strike_loss(transaction, change.row.id)
        self._post(transaction, row, change.events)
        return row

    def _post(self, transaction: Transaction, row: int, events: Sequence[Event]) -> None:
        for event in events:
            if event.kind in self.posted:
                outbox.post(transaction, row, event)

    @staticmethod
    def _mark_saved(changes: list[Change], batch: Batch) -> None:
        for change in changes:
            change.saved = True
            batch.events += change.events

    def finish_intents(self, batch: Batch, wall: float) -> None:
        intents = {row: Intent.from_json(body) for row, body in read_intents(self._database).items()}
        if not intents:
            return
        with self._store.tree_lock:
            fresh = {row: intent for row, intent in intents.items() if not intent.is_recorded}
            blocked = {row: obstacle for row, intent in fresh.items() if (obstacle := self._move_into_place(intent))}
            self._placer.sync()
            done = [row for row, intent in intents.items() if row not in blocked and self._remove_obsolete(intent)]
            self._placer.sync()
            if not fresh and not done:
                return
            with self._database.write() as transaction:
                for row, intent in fresh.items():
                    if row in blocked:
                        park(transaction, row, wall)
                    else:
                        self._record_outcome(transaction, row, intent, wall, is_done=row in done)
                forget_intents(transaction, [*done, *blocked])
        for row, intent in fresh.items():
            if row in blocked:
                batch.parked[intent.key] = blocked[row]
            elif intent.announce:
                batch.events.append(intent.event)
                batch.published.add(intent.key)
            elif intent.outcome is Outcome.COMPLETE:
                batch.found_whole.append(intent.key)
        for source in (str(fresh[row].source) for row in blocked):
            if source.endswith(STAGED_SUFFIX):
                self._disk.remove(self._store.in_state(source))

    def _move_into_place(self, intent: Intent) -> Obstacle | None:
        try:
            if intent.source:
                self._placer.move(self._store.in_state(intent.source), intent.event.path)
        except OSError as error:
            return diagnose(self._store, posixpath.dirname(intent.event.path), error)
        return None

    def _remove_obsolete(self, intent: Intent) -> bool:
        try:
            for path in intent.obsolete:
                self._placer.remove(path)
        except OSError:
            return False
        return True

    def _record_outcome(
        self, transaction: Transaction, row: int, intent: Intent, wall: float, *, is_done: bool
    ) -> None:
        event = intent.event
        custody = FileOwner.OURS if intent.source or intent.is_ours_already else FileOwner.FOUND
        record_file(transaction, row, event, intent.name, intent.outcome, custody, wall)
        if intent.announce:
            self._post(transaction, row, [event])
        if not is_done:  # the intent stays until its partial files can be removed
            save_intent(transaction, row, intent._replace(is_recorded=True).to_json())
