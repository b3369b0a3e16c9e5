"""Finds the volumes that are in the data directory, as the events that announced them."""

import contextlib
import os
from collections.abc import Iterator
from datetime import timedelta
from typing import NamedTuple

from ..level2.keys import to_stamp
from ..level2.records import HEADER_SIZE, FramingError, parse_header, split_records
from .events import EventKind, ExtraEvent, FileEvent, VolumeEvent
from .layout import PARTIAL_SUFFIX
from .ledger.volumes import Selection
from .places import Store

#: A file is named for the time in its records' keys, which may be a little off the time in its header.
_HEADER_OFFSETS = sorted(range(-60, 61), key=abs)
_LARGEST_VOLUME = 1 << 29


class StoredVolumes(NamedTuple):
    #: The oldest first.
    events: list[FileEvent]
    #: How many volumes the ledger lists whose files are no longer there.
    gone: int


def find_stored(store: Store, selection: Selection) -> StoredVolumes:
    listed = [row.event() for row in store.ledger.with_files_since(selection.since) if selection.has(row.id)]
    events = [event for event in listed if store.disk.size(store.in_data(event.path)) is not None]
    gone = sum(isinstance(e, VolumeEvent) for e in listed) - sum(isinstance(e, VolumeEvent) for e in events)
    events += _forgotten(store, selection)
    return StoredVolumes(sorted(events, key=lambda e: (e.volume.stamp, e.volume, isinstance(e, ExtraEvent))), gone)


def _forgotten(store: Store, selection: Selection) -> Iterator[VolumeEvent]:
    """Files outlive their rows in the ledger. A whole volume is known by having the name that we would give it."""
    known = store.ledger.paths()
    for path in _walk(store):
        if path not in known and not path.endswith(PARTIAL_SUFFIX):
            with contextlib.suppress(OSError, FramingError):
                if event := _recognise(store, path, selection):
                    yield event


def _walk(store: Store) -> Iterator[str]:
    """It follows links, since a radar's folder may be one, and enters no folder twice."""
    entered = {os.path.realpath(store.state_dir)}
    for folder, subfolders, names in os.walk(store.data_dir, followlinks=True):
        if (real := os.path.realpath(folder)) in entered:
            subfolders.clear()
            continue
        entered.add(real)
        yield from (os.path.relpath(os.path.join(folder, name), store.data_dir) for name in names)


def _recognise(store: Store, path: str, selection: Selection) -> VolumeEvent | None:
    file = store.in_data(path)
    size = store.disk.file_size(file)
    if not size or size > _LARGEST_VOLUME:
        return None
    volume, version = parse_header(store.disk.read(file, 0, HEADER_SIZE), os.path.basename(path))
    for offset in _HEADER_OFFSETS:
        named = volume._replace(stamp=to_stamp(volume.time + timedelta(seconds=offset)))
        names = store.layout.names(named, version)
        if path in (next(names), next(names)):
            if not selection.has(named):
                return None
            records = sum(1 for _ in split_records(store.disk.read(file, 0, size)))
            return VolumeEvent(EventKind.COMPLETE, named, version, path, size, records)
    return None
