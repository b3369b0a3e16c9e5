"""At start, brings the working files back to what the ledger vouches for."""

from typing import NamedTuple

from ..level2.assembly.index import RecordIndex
from ..level2.assembly.volume import Stage, WorkingVolume
from ..level2.records import HEAD_SAMPLE, TAIL_SAMPLE, fingerprint_ends
from ..runtime.log import log
from .ledger.publication import forget_resume_points, forget_row, mark_expired, unpark
from .ledger.volumes import Outcome, Row, save_row
from .places import Store


class Recovered(NamedTuple):
    #: Open, or in their repair window.
    unfinished: list[WorkingVolume]
    #: Those whose file is still to be published, whether they are finished or not.
    parked: list[WorkingVolume]


def recover_volumes(store: Store) -> Recovered:
    """Call it once the intents are finished: it removes every other file from the spool."""
    rows = {row.row: row for row in (*store.ledger.active(), *store.ledger.parked())}
    recovered = Recovered([], [])
    kept = {}
    damaged: dict[int, WorkingVolume] = {}
    closed: list[int] = []
    for row in rows.values():
        volume = row.volume()
        path = store.file_of(row)
        if _was_closed_for_room(store, row):
            closed.append(row.row)
            continue
        sound = _sound_part(store, path, row)
        if sound.size < volume.index.size:
            _cut_back(volume, sound, row)
            damaged[row.row] = volume
        elif row.parked is not None:
            recovered.parked.append(volume)
        if len(volume.index):
            kept[path] = volume.index.size
            if not volume.stage.is_final:
                recovered.unfinished.append(volume)
    if damaged or closed:
        _save_changes(store, damaged, closed)
    for path in (f"{store.spool}/{name}" for name in store.disk.names(store.spool)):
        if path not in kept:
            store.disk.remove(path)
        elif store.disk.size(path) != kept[path]:
            # What follows was never synced, so it may be torn; the upstream sends it again.
            store.disk.truncate(path, kept[path])
    return recovered


def _was_closed_for_room(store: Store, row: Row) -> bool:
    """On a full disk the working file goes first, and the ledger hears of it after."""
    is_written = row.outcome is Outcome.PARTIAL and not row.unwritten and row.parked is None
    return row.stage is Stage.GIVEN_UP and is_written and store.disk.size(store.file_of(row)) is None


def _cut_back(volume: WorkingVolume, sound: RecordIndex, row: Row) -> None:
    volume.index = RecordIndex() if row.imported else sound
    volume.end = volume.end if volume.end in sound else None
    if row.parked is not None:
        volume.stage, volume.unwritten = (Stage.GIVEN_UP, True) if row.outcome else (Stage.OPEN, False)


def _save_changes(store: Store, damaged: dict[int, WorkingVolume], closed: list[int]) -> None:
    with store.ledger.database.write() as transaction:
        mark_expired(transaction, closed)
        if damaged:
            log.warning("working files are damaged or gone; asking for the whole backlog again", count=len(damaged))
            forget_resume_points(transaction)
        for number, volume in damaged.items():
            if len(volume.index):
                save_row(transaction, Row.of(volume))
                unpark(transaction, number)
            else:
                forget_row(transaction, number)


def _sound_part(store: Store, path: str, row: Row) -> RecordIndex:
    """The records up to the first that is not in the file as it was written."""
    available = store.disk.size(path) or 0
    sound = RecordIndex()
    for number, size, fingerprint in RecordIndex.entries(row.records):
        start = sound.size
        end = sound.size + size
        if end > available:
            break
        head = store.disk.read(path, start, min(size, HEAD_SAMPLE))
        tail = store.disk.read(path, max(start, end - TAIL_SAMPLE), min(size, TAIL_SAMPLE))
        if fingerprint_ends(head, tail, size) != fingerprint:
            break
        sound.add(number, size, fingerprint)
    if row.end_record in sound:
        sound.drop_after(row.end_record or 0)
    return sound
