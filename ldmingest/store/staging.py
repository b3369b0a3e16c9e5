"""Prepares a file for publication: picks its name and builds its content, overwriting nothing."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from ..assembly.volume import Stage, WorkingVolume
from ..level2.records import HEADER_SIZE, FramingError, build_header, has_header, split_records
from .disk import Extent
from .events import Event, EventKind, ExtraEvent, FileEvent, VolumeEvent
from .layout import partial_names
from .ledger import Row
from .places import Store, working_name

_LARGEST_COMPARED = 1 << 29


class Intent(NamedTuple):
    """A publication, written to the ledger before it is carried out so that a restart can finish it."""

    event: FileEvent
    name: str
    outcome: str
    #: The file to rename to `event.path`, relative to the state directory. None if it is there already.
    source: str | None = None
    #: Partial files that this one makes redundant.
    obsolete: tuple[str, ...] = ()
    announce: bool = True

    def to_json(self) -> str:
        return json.dumps(self._asdict() | {"event": self.event.to_json()})

    @classmethod
    def from_json(cls, text: str) -> "Intent":
        saved = json.loads(text)
        return cls(**saved | {"event": Event.from_json(saved["event"]), "obsolete": tuple(saved["obsolete"])})


class Stager:
    """Stages one row. `claimed` holds the paths that others in the same round will take."""

    def __init__(self, store: Store, row: Row, claimed: set[str]) -> None:
        self._store = store
        self._disk = store.disk
        self._claimed = claimed
        self._volume: WorkingVolume = row.volume()
        self._working = store.working_file(row.key)
        self._saved = store.ledger.parts(row.id)

    def stage(self, *, append: bool) -> Intent | None:
        """None if the whole file has been published before."""
        before = self._saved.get(self._volume.part)
        if before and before.has_whole_file:
            return None
        intent = (append and self._appended()) or self._own_file(was_partial=bool(before and before.outcome))
        self._claimed.add(str(intent.event.path))
        return intent

    def _own_file(self, *, was_partial: bool) -> Intent:
        volume = self._volume
        for name in self._names():
            path = self._store.layout.part_name(name, volume.part)
            size = self._disk.size(self._store.in_data(path))
            if size is None and path not in self._claimed:
                break
            if size is not None and self._is_within(path):
                found = self._event("complete", path, size)
                return Intent(found, name, "complete", None, self._redundant_partials(name), announce=False)
        if volume.stage is not Stage.WHOLE:
            return self._partial(name, announce=not was_partial)
        outcome = "repaired" if was_partial else "complete"
        extents = volume.index.extents()
        size = sum(length for _, length in extents)
        in_order = len(extents) == 1 and self._disk.size(self._working) == size
        source = working_name(volume.key) if in_order else self._build(self._pieces())
        return Intent(self._event(outcome, path, size), name, outcome, source, self._redundant_partials(name))

    def _names(self) -> Iterator[str]:
        volume = self._volume
        reserved = self._saved[""].name if "" in self._saved else volume.name
        others = self._store.layout.names(volume.id, volume.version)
        return chain([reserved], (n for n in others if not self._store.ledger.name_is_taken(n, volume.id)))

    def _partial(self, name: str, *, announce: bool) -> Intent:
        volume = self._volume
        header = b"" if volume.index.prefix else build_header(volume.id, volume.version)
        size = len(header) + sum(length for _, length in volume.index.extents())
        # After a lost state directory, a partial file may hold records that we no longer have.
        for path in partial_names(name):
            existing = self._disk.size(self._store.in_data(path))
            if existing is None or self._is_our_partial(path, existing):
                break
            theirs, ours = set(self._digests_of(path)), set(self._digests().values())
            if theirs and theirs <= ours:
                break
            if ours <= theirs:
                return Intent(self._event("partial", path, existing), name, "partial", announce=announce)
        source = self._build([header, *self._pieces()])
        return Intent(self._event("partial", path, size), name, "partial", source, announce=announce)

    def _is_our_partial(self, path: str, size: int) -> bool:
        """It may hold records that have since turned out to lie past the end."""
        saved = self._saved.get("")
        is_ours = saved is not None and (saved.path, saved.size, saved.custody) == (path, size, "ours")
        return is_ours and self._volume.index.has_strays

    def _redundant_partials(self, name: str) -> tuple[str, ...]:
        redundant = []
        for place, path in enumerate(() if self._volume.part else partial_names(name)):
            if (size := self._disk.size(self._store.in_data(path))) is not None:
                theirs = set(self._digests_of(path))
                if self._is_our_partial(path, size) or (theirs and theirs <= set(self._digests().values())):
                    redundant.append(path)
            elif place or not self._saved:
                break
        return tuple(redundant)

    def _appended(self) -> Intent | None:
        """The volume's file with this extra in its place: M, then L. None if that file is not there."""
        volume, host = self._volume, self._saved.get("")
        if not (volume.part and host and host.has_whole_file and host.size):
            return None
        file = self._store.in_data(str(host.path))
        if host.custody == "found" and self._digests()[1] in self._digests_of(str(host.path)):
            return Intent(self._event("appended", str(host.path), host.size), host.name, "appended", announce=False)
        if host.custody != "ours" or self._disk.size(file) != host.size:
            return None
        ltr = self._saved.get("L")
        cut = host.size - (ltr.volume().index.size if ltr and ltr.outcome == "appended" else 0)
        try:
            source = self._build([Extent(file, 0, cut), *self._pieces(), Extent(file, cut, host.size - cut)])
        except FileNotFoundError:  # moved away just now
            return None
        event = self._event("appended", str(host.path), host.size + volume.index.size)
        return Intent(event, host.name, "appended", source)

    def _event(self, outcome: str, path: str, size: int) -> FileEvent:
        volume = self._volume
        if volume.part:
            return ExtraEvent(EventKind.EXTRA, volume.id, volume.version, path, size, status=volume.part)
        event = VolumeEvent(EventKind(outcome), volume.id, volume.version, path, size, len(volume.index))
        if outcome != "partial":
            return event
        holes = tuple(volume.index.holes())
        return replace(
            event,
            missing=holes,
            end_missing=volume.end is None,
            joined_late=volume.lacks_excused_start,
            lost=volume.missing,
        )

    def _pieces(self) -> list[Extent]:
        return [Extent(self._working, *extent) for extent in self._volume.index.extents()]

    def _build(self, pieces: Sequence[bytes | Extent]) -> str:
        name = working_name(self._volume.key) + ".staged"
        self._disk.compose(self._store.in_state(name), pieces)
        return name

    def _is_within(self, path: str) -> bool:
        """Whether the file holds each of our records in its place, and so is this very volume."""
        theirs, index = self._digests_of(path), self._volume.index
        if theirs and 1 in index:
            header = self._disk.read(self._working, index.extent(1)[0], HEADER_SIZE)
            if has_header(header) and header != self._disk.read(self._store.in_data(path), 0, HEADER_SIZE):
                return False
        return all(theirs[number - 1 : number] == [digest] for number, digest in self._digests().items())

    def _digests(self) -> dict[int, bytes]:
        index = self._volume.index
        return {n: _digest(self._disk.read(self._working, *index.extent(n))) for n in index.numbers()}

    def _digests_of(self, path: str) -> list[bytes]:
        """Of each record in a file of the data directory; none if it is anything but Level II."""
        file = self._store.in_data(path)
        size = self._disk.size(file) or 0
        try:
            data = self._disk.read(file, 0, size) if size <= _LARGEST_COMPARED else b""
            return [_digest(data[start:end]) for start, end in split_records(data)]
        except (FramingError, FileNotFoundError, IsADirectoryError, PermissionError):
            return []


def _digest(record: bytes) -> bytes:
    # Without the header, which in a partial file may be one that we made up.
    return hashlib.sha256(record[HEADER_SIZE:] if has_header(record) else record).digest()
