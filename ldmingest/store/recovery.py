"""At start, brings the working files back to what the ledger vouches for."""

from ..assembly.index import Index
from ..assembly.volume import WorkingVolume
from ..level2.records import HEAD_SAMPLE, TAIL_SAMPLE, fingerprint_ends
from ..runtime.log import log
from .ledger import Row, save_row
from .places import Store


def recover_volumes(store: Store) -> list[WorkingVolume]:
    """The unfinished volumes. Call it once the intents are finished: it removes every other file."""
    volumes, damaged = [], []
    for row in store.ledger.active():
        volume = row.volume()
        path = store.working_file(volume.key)
        sound = _sound_part(store, path, row)
        if sound.size < volume.index.size:
            volume.index = sound
            volume.end = volume.end if volume.end in sound else None
            damaged.append((row.row, volume))
        if len(volume.index):
            volumes.append(volume)
    if damaged:
        log.warning("working files are damaged or gone; asking for the whole backlog again", count=len(damaged))
        with store.ledger.database.write() as transaction:
            transaction.execute("DELETE FROM resume")
            for number, volume in damaged:
                if len(volume.index):
                    save_row(transaction, Row.of(volume))
                else:
                    transaction.execute("DELETE FROM volumes WHERE row = ?", (number,))
    kept = {store.working_file(volume.key): volume.index.size for volume in volumes}
    for path in (f"{store.spool}/{name}" for name in store.disk.names(store.spool)):
        if path not in kept:
            store.disk.remove(path)
        elif store.disk.size(path) != kept[path]:
            # What follows was never synced, so it may be torn; the upstream sends it again.
            store.disk.truncate(path, kept[path])
    return volumes


def _sound_part(store: Store, path: str, row: Row) -> Index:
    """The records up to the first that is not in the file as it was written."""
    available, sound = store.disk.size(path) or 0, Index()
    for number, size, fingerprint in Index.entries(row.records):
        start, end = sound.size, sound.size + size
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
