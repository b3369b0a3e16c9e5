"""Prepares a file for publication: picks its name and builds its content, overwriting nothing."""

import json
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

from ..level2.assembly.volume import FileId, Stage, WorkingVolume
from ..level2.records import HEADER_SIZE, build_header
from .disk import Extent
from .events import Event, EventKind, ExtraEvent, FileEvent, VolumeEvent, file_kind_of
from .found import FoundFile, digest_record
from .layout import partial_names
from .ledger.volumes import FileOwner, Outcome, Row
from .obstacles import SpoolError
from .places import Store, working_name
from .placing import copy_beside

STAGED_SUFFIX = ".staged"


class HostIsParked(Exception):
    """An extra is to be appended to a volume whose own file is still waiting."""


class Intent(NamedTuple):
    """A publication, written to the ledger before it is carried out so that a restart can finish it."""

    event: FileEvent
    name: str
    outcome: Outcome
    #: The file to rename to `event.path`, relative to the state directory. None if it is there already.
    source: str | None = None
    #: Partial files and abandoned copies that this one makes redundant.
    obsolete: tuple[str, ...] = ()
    announce: bool = True
    #: The file that is there already is from an attempt of ours that failed at its very end.
    is_ours_already: bool = False
    #: All is done but the removal of `obsolete`.
    is_recorded: bool = False

    @property
    def key(self) -> FileId:
        return self.event.volume, file_kind_of(self.event)

    def to_json(self) -> str:
        return json.dumps(self._asdict() | {"event": self.event.to_json()})

    @classmethod
    def from_json(cls, text: str) -> "Intent":
        saved = json.loads(text)
        saved |= {"event": Event.from_json(saved["event"]), "outcome": Outcome(saved["outcome"])}
        return cls(**saved | {"obsolete": tuple(saved["obsolete"])})


class Stager:
    """Stages one row. `claimed` holds the paths that others in the same round will take."""

    def __init__(self, store: Store, row: Row, claimed: set[str]) -> None:
        self._store = store
        self._disk = store.disk
        self._claimed = claimed
        self._volume: WorkingVolume = row.volume()
        self._working_name = working_name(row.key, imported=row.imported)
        self._working = store.in_state(self._working_name)
        self._saved = store.ledger.rows_of(row.id)
        self._before = self._saved.get(row.file_kind)
        self._was_partial = self._before is not None and self._before.outcome is Outcome.PARTIAL
        self._was_parked = self._before is not None and self._before.parked is not None

    def stage(self, *, append: bool) -> Intent | None:
        """None if the whole file has been published before."""
        if self._before and self._before.has_whole_file and not self._is_fetched_again(self._before):
            return None
        intent = (append and self._appended()) or self._own_file()
        self._claimed.add(intent.event.path)
        if self._was_parked and intent.source is None:
            return intent._replace(obsolete=(*intent.obsolete, copy_beside(intent.event.path, self._working)))
        return intent

    def _is_fetched_again(self, before: Row) -> bool:
        return self._volume.imported and self._store.lacks_file_of(before)

    def _is_cut_copy(self, path: str) -> bool:
        """Whether the file is only the beginning of the one that was fetched, which may therefore replace it."""
        volume = self._volume
        before = self._before
        size = self._disk.file_size(self._store.in_data(path))
        if not (volume.imported and volume.stage is Stage.WHOLE) or size is None:
            return False
        if size < volume.index.size:
            theirs = self._disk.read(self._store.in_data(path), 0, size)
            if theirs == self._disk.read(self._working, 0, size):
                return True
        # The feed may have cut the volume into other records than the archive has.
        if before and before.has_whole_file and before.path == path and not before.imported:
            return size < (before.size or 0) and self._found(path).is_torn
        return False

    def _size_of(self, path: str) -> int | None:
        return self._disk.size(self._store.in_data(path))

    def _found(self, path: str) -> FoundFile:
        return FoundFile(self._disk, self._store.in_data(path))

    def _own_file(self) -> Intent:
        volume = self._volume
        outcome = Outcome.REPAIRED if self._was_partial else Outcome.COMPLETE
        extents = volume.index.extents()
        size = sum(length for _, length in extents)
        for name in self._names():
            path = self._store.layout.file_name(name, volume.file_kind)
            existing = self._size_of(path)
            if path not in self._claimed and (existing is None or self._is_cut_copy(path)):
                break
            if existing is not None and self._is_whole_copy(path):
                obsolete = self._redundant_partials(name)
                if self._was_parked and volume.stage is Stage.WHOLE and existing == size:
                    return Intent(self._event(outcome, path, size), name, outcome, None, obsolete, is_ours_already=True)
                found = self._event(Outcome.COMPLETE, path, existing)
                return Intent(found, name, Outcome.COMPLETE, None, obsolete, announce=False)
        if volume.stage is not Stage.WHOLE:
            return self._partial(name)
        obsolete = self._redundant_partials(name)
        in_order = len(extents) == 1 and self._disk.size(self._working) == size
        source = self._working_name if in_order else self._build(self._pieces())
        return Intent(self._event(outcome, path, size), name, outcome, source, obsolete)

    def _names(self) -> Iterator[str]:
        volume = self._volume
        reserved = self._saved[""].name if "" in self._saved else volume.name
        others = self._store.layout.names(volume.id, volume.version)
        return chain([reserved], (n for n in others if not self._store.ledger.name_is_taken(n, volume.id)))

    def _partial(self, name: str) -> Intent:
        volume = self._volume
        announce = not self._was_partial
        header = b"" if volume.index.prefix else build_header(volume.id, volume.version)
        size = len(header) + sum(length for _, length in volume.index.extents())
        # After a lost state directory, a partial file may hold records that we no longer have.
        for path in partial_names(name):
            existing = self._size_of(path)
            if existing is None or self._is_our_partial(path, existing):
                break
            theirs = set(self._found(path).digests)
            ours = set(self._digests.values())
            if theirs and theirs <= ours:
                break
            if ours <= theirs:
                return Intent(self._event(Outcome.PARTIAL, path, existing), name, Outcome.PARTIAL, announce=announce)
        source = self._build([header, *self._pieces()])
        return Intent(self._event(Outcome.PARTIAL, path, size), name, Outcome.PARTIAL, source, announce=announce)

    def _is_our_partial(self, path: str, size: int) -> bool:
        """It may hold records that have since turned out to lie past the end, or that a fetched file packs anew."""
        saved = self._saved.get("")
        volume = self._volume
        is_ours = saved is not None and (saved.path, saved.size, saved.custody) == (path, size, FileOwner.OURS)
        return is_ours and (volume.index.has_strays or (volume.imported and volume.stage is Stage.WHOLE))

    def _redundant_partials(self, name: str) -> tuple[str, ...]:
        redundant = []
        for place, path in enumerate(() if self._volume.file_kind else partial_names(name)):
            if (size := self._size_of(path)) is not None:
                theirs = set(self._found(path).digests)
                if self._is_our_partial(path, size) or (theirs and theirs <= set(self._digests.values())):
                    redundant.append(path)
            elif place or not self._saved:
                break
        return tuple(redundant)

    def _appended(self) -> Intent | None:
        """The volume's file with this extra in its place: M, then L. None if that file is not there."""
        volume = self._volume
        host = self._saved.get("")
        if volume.file_kind and any(
            row.parked is not None for file_kind, row in self._saved.items() if _goes_first(file_kind, volume)
        ):
            raise HostIsParked
        if not (volume.file_kind and host and host.has_whole_file and host.size and host.path):
            return None
        size = self._size_of(host.path)
        grown = host.size + volume.index.size
        if host.custody is FileOwner.FOUND and self._digests[1] in self._found(host.path).digests:
            event = self._event(Outcome.APPENDED, host.path, host.size)
            return Intent(event, host.name, Outcome.APPENDED, announce=False)
        event = self._event(Outcome.APPENDED, host.path, grown)
        if self._was_parked and size == grown and self._digests[1] in self._found(host.path).digests:
            return Intent(event, host.name, Outcome.APPENDED, is_ours_already=True)
        if host.custody is not FileOwner.OURS or size != host.size:
            return None
        file = self._store.in_data(host.path)
        ltr = self._saved.get("L")
        cut = host.size - (ltr.volume().index.size if ltr and ltr.outcome is Outcome.APPENDED else 0)
        try:
            source = self._build([Extent(file, 0, cut), *self._pieces(), Extent(file, cut, host.size - cut)])
        except FileNotFoundError:  # moved away just now
            return None
        return Intent(event, host.name, Outcome.APPENDED, source)

    def _event(self, outcome: Outcome, path: str, size: int) -> FileEvent:
        volume = self._volume
        if volume.file_kind:
            return ExtraEvent(EventKind.EXTRA, volume.id, volume.version, path, size, status=volume.file_kind)
        file = (volume.id, volume.version, path, size, len(volume.index))
        event = VolumeEvent(EventKind(outcome), *file, imported=volume.imported, health=volume.health)
        return event.with_holes_of(volume) if outcome is Outcome.PARTIAL else event

    def _pieces(self) -> list[Extent]:
        return [Extent(self._working, *extent) for extent in self._volume.index.extents()]

    def _build(self, pieces: Sequence[bytes | Extent]) -> str:
        name = self._working_name + STAGED_SUFFIX
        path = self._store.in_state(name)
        size = sum(piece.size if isinstance(piece, Extent) else len(piece) for piece in pieces)
        try:
            self._store.require_room(size)
            self._disk.compose(path, pieces)
        except OSError as error:
            if error.filename in (None, path):
                raise SpoolError(error.errno, error.strerror, path) from None
            raise
        return name

    def _is_whole_copy(self, path: str) -> bool:
        """Whether the file is this very volume, and all of it."""
        volume = self._volume
        found = self._found(path)
        if volume.file_kind:
            return found.digests == [self._digests[1]]
        header = self._disk.read(self._working, volume.index.extent(1)[0], HEADER_SIZE) if 1 in volume.index else None
        return found.holds(self._digests, header) and found.is_whole(volume.end)

    @cached_property
    def _digests(self) -> dict[int, bytes]:
        index = self._volume.index
        return {n: digest_record(self._disk.read(self._working, *index.extent(n))) for n in index.numbers()}


def _goes_first(file_kind: str, extra: WorkingVolume) -> bool:
    return file_kind == "" or (file_kind, extra.file_kind) == ("M", "L")
