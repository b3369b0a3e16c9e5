"""A volume that was fetched as one file, and how it stands to what we have. Functions that take a Store block."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from enum import Enum, auto
from pathlib import Path

from ..errors import Error
from ..level2.assembly.index import RecordIndex
from ..level2.assembly.volume import FileId, Stage, WorkingVolume
from ..level2.keys import VolumeId, to_stamp
from ..level2.records import fingerprint
from ..level2.scan import Scan
from ..store.found import records_in
from ..store.ledger.volumes import FileOwner, Outcome, Row
from ..store.places import Store

#: The time in a file's name and that in its records' keys may differ by this much.
_SAME_VOLUME = timedelta(seconds=60)


@dataclass(frozen=True, slots=True)
class Fetched:
    #: A checked file on the state directory's disk. It need not be synced.
    path: str
    key: FileId
    version: str
    index: RecordIndex
    source: str
    #: False if the file itself has holes, and so is to be published as partial.
    whole: bool = True
    scan: Scan | None = None


class Holding(Enum):
    """What we have of one volume or side file."""

    NOTHING = auto()
    REPAIRING = auto()  # it is open, or in its repair window
    PARTIAL = auto()  # past repair
    GONE = auto()  # the user or retention removed it
    WHOLE = auto()  # on disk, or waiting for its folder


def describe_fetched(
    store: Store,
    path: str,
    volume: VolumeId,
    version: str,
    *,
    file_kind: str = "",
    source: str = "archive",
    whole: bool = True,
    scan: Scan | None = None,
) -> Fetched:
    """A side file has no header, so its `volume` may have any number. One whose header was made up has 0."""
    data = store.disk.read(path, 0, store.disk.size(path) or 0)
    if not data:
        raise Error(f"{path} is empty")
    index = RecordIndex()
    for number, record in enumerate([memoryview(data)] if file_kind else records_in(data), 1):
        index.add(number, len(record), fingerprint(record))
    key = (_known_as(store, volume, file_kind), file_kind)
    return Fetched(path, key, version, index, source, whole or bool(file_kind), scan)


def _known_as(store: Store, volume: VolumeId, file_kind: str) -> VolumeId:
    """The identity under which the feed has brought some of it, if it has."""
    slack = timedelta(0) if file_kind else _SAME_VOLUME
    near = (volume.site, to_stamp(volume.time - slack), to_stamp(volume.time + slack))
    rows = [row for row in store.ledger.between(*near) if row.file_kind in ("", file_kind)]
    known = [
        row
        for row in rows
        if file_kind or row.id.number == volume.number or (not volume.number and row.id.stamp == volume.stamp)
    ]
    best = min(known, key=lambda row: (row.file_kind != file_kind, row.id != volume, row.id.testbed), default=None)
    return best.id if best else volume


def adds_to(volume: WorkingVolume, fetched: Fetched, saved: Row | None, *, restore_removed: bool) -> bool:
    """Whether the file is to take the place of what we have. With `restore_removed`, also of what was removed."""
    if not volume.stage.is_final:
        return fetched.whole
    if volume.stage is Stage.WHOLE:
        return fetched.whole and restore_removed
    if saved and saved.custody is FileOwner.REMOVED and not restore_removed:
        return False
    return fetched.whole or fetched.index.size > volume.index.size or (restore_removed and volume.imported)


def holding(store: Store, site: str, stamp: str, file_kind: str = "") -> Holding:
    """By site and time alone, which is all that a name in the archive tells."""
    rows = [row for row in store.ledger.between(site, stamp, stamp) if row.file_kind == file_kind]
    return max((_holding(store, row) for row in rows), key=lambda held: held.value, default=Holding.NOTHING)


def _holding(store: Store, row: Row) -> Holding:
    if not row.stage.is_final:
        return Holding.REPAIRING
    if row.stage is Stage.WHOLE and (row.parked is not None or row.outcome in (None, Outcome.APPENDED)):
        return Holding.WHOLE
    if row.custody is FileOwner.REMOVED:
        return Holding.GONE
    if not row.has_whole_file:
        return Holding.PARTIAL
    try:
        return Holding.GONE if store.disk.size(store.in_data(str(row.path))) is None else Holding.WHOLE
    except OSError:  # its folder cannot be read, which is no reason to think that it is gone
        return Holding.WHOLE


def files_of(store: Store, site: str, stamp: str, file_kind: str) -> Iterator[Path]:
    """The whole files that the ledger has for a name in the archive, if they are still as they were."""
    rows = store.ledger.between(site, stamp, stamp)
    for row in (row for row in rows if row.file_kind == file_kind and row.has_whole_file):
        holder = store.ledger.rows_of(row.id)[""] if row.outcome is Outcome.APPENDED else row
        with contextlib.suppress(OSError):
            if holder.path and not store.lacks_file_of(holder):
                yield Path(store.in_data(holder.path))
