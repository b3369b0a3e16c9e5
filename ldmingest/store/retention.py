"""Removes old files and rows. It works from the ledger and never walks the tree. Everything here blocks."""

import contextlib
import math
import posixpath
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from ..errors import describe
from ..runtime.clock import Clock
from .disk import Space
from .ledger.retention import Candidate, KeptFile, KeptFiles, forget_losses, forget_volumes
from .places import Store

_STEP = 200
_CENSUS_STEP = 2000
_LARGEST_RESERVE = 1_000_000_000

#: Rows outlive this at least, or a replay after a restart would not be recognised.
LEAST_AGE = 3600.0
_PRUNING_STEP = 2000


class RetentionLimits(NamedTuple):
    max_age: float | None
    max_size: int | None


@dataclass(slots=True)
class Purge:
    files: int = 0
    size: int = 0
    #: How many of those files an output had yet to read.
    unread: int = 0
    #: The total size of our files afterwards.
    kept: int = 0
    #: How many bytes of working files must go for max_size to hold.
    spool_excess: int = 0
    sites: set[str] = field(default_factory=set)
    #: Why a file could not be removed, if one could not.
    refusal: str | None = None


class Visit(NamedTuple):
    """A look at one file, which may hang if its folder lies on a file server that has gone."""

    site: str
    path: str


def reserve_of(space: Space) -> int:
    """With less than this free, files are no longer kept for the outputs."""
    return min(space.total // 4, _LARGEST_RESERVE)


class Retainer:
    """Use it from one thread at a time."""

    def __init__(
        self,
        store: Store,
        clock: Clock,
        is_stopping: Callable[[], bool] = lambda: False,
        skipped: Container[str] = (),
        *,
        only_simulated: bool = False,
    ) -> None:
        """It does not touch the files of the sites in `skipped`."""
        #: The one that is under way. Any thread may read it.
        self.visit: Visit | None = None
        self._skipped = skipped
        self._store = store
        self._disk = store.disk
        self._files = KeptFiles(store.ledger.database, only_simulated=only_simulated)
        self._clock = clock
        self._is_stopping = is_stopping
        #: The size of each missing file that a full disk kept us from marking, by its row.
        self._unmarked: dict[int, int] = {}

    def take_census(self) -> None:
        """Note which of our files have gone and which are back. A missing file is never taken for removed."""
        last = 0
        self._unmarked = {}
        while not self._is_stopping() and self._store.data_dir_is_there():
            if not (rows := self._files.after_row(last, _CENSUS_STEP)):
                return
            last = rows[-1][0].row
            gone = list[KeptFile]()
            back = list[KeptFile]()
            for file, site, is_marked_absent in rows:
                with contextlib.suppress(OSError):  # a folder that cannot be read tells nothing
                    is_missing = self._is_missing(site, file.path)
                    if is_missing != is_marked_absent:
                        (gone if is_missing else back).append(file)
            try:
                self._mark(absent=gone, back=back)
            except OSError:
                self._unmarked |= {file.row: file.size for file in gone}

    def _is_missing(self, site: str, path: str) -> bool:
        if site in self._skipped or self._is_stopping():
            raise TimeoutError
        self.visit = Visit(site, path)
        try:
            return self._disk.size(self._store.in_data(path)) is None
        finally:
            self.visit = None

    def _answers(self, site: str, path: str) -> bool:
        """Asked before the lock is taken, so that a folder which hangs does not hold up publication."""
        try:
            self._is_missing(site, path)
        except OSError as error:
            return not isinstance(error, TimeoutError)
        return not self._is_stopping()

    def purge(self, limits: RetentionLimits, spool_size: int = 0) -> Purge:
        """Remove our files, oldest first, until none is too old and together they are small enough."""
        if not self._store.data_dir_is_there():
            return Purge()
        result = Purge(kept=self._files.total_size() - sum(self._unmarked.values()))
        space = self._disk.space(self._store.data_dir)
        counted_spool = 0
        if limits.max_size and space.device == self._disk.space(self._store.state_dir).device:
            # Working files must not crowd out the volumes that they are there to make.
            counted_spool = min(spool_size, limits.max_size // 2)
        else:
            spool_size = 0

        def is_due(finished: float) -> bool:
            if limits.max_size is not None and result.kept + counted_spool > limits.max_size:
                return True
            return limits.max_age is not None and self._clock.age(finished) >= limits.max_age

        self._remove_oldest(is_due, result, spare_pinned=True)
        space = self._disk.space(self._store.data_dir)
        if space.free < reserve_of(space):
            # Somewhat more than is lacking, so that it need not be done again for each new volume.
            enough = result.size + reserve_of(space) * 5 // 4 - space.free
            self._remove_oldest(lambda finished: result.size < enough and is_due(finished), result, spare_pinned=False)
        if limits.max_size:
            result.spool_excess = max(0, min(spool_size - counted_spool, result.kept + spool_size - limits.max_size))
        return result

    def _remove_oldest(self, is_due: Callable[[float], bool], result: Purge, *, spare_pinned: bool) -> None:
        for oldest in self._oldest_first(is_due, spare_pinned=spare_pinned):
            removed = list[KeptFile]()
            missing = list[KeptFile]()
            for volume, file, is_pinned in oldest:
                if is_pinned or not is_due(file.finished) or not self._answers(volume.site, file.path):
                    continue
                with self._store.tree_lock:
                    # Read again under the lock: it may have been repaired since.
                    siblings = self._files.removable(volume, spare_pinned=spare_pinned)
                    if any(sibling.finished == file.finished for sibling in siblings):
                        for sibling in sorted(siblings.keys() - {*removed, *missing}):
                            self._remove(sibling, result, removed, missing, is_pinned=siblings[sibling])
                        result.sites.add(volume.site)
            # Files first and the ledger after, since on a full disk only that order makes room.
            try:
                self._sync_folders_of(removed)
                self._mark(removed=removed, absent=missing)
            except OSError:  # the next batch may make the room that this one did not
                self._unmarked |= {file.row: file.size for file in (*removed, *missing)}

    def _oldest_first(self, is_due: Callable[[float], bool], *, spare_pinned: bool) -> Iterator[list[Candidate]]:
        """Batches of files that may be due."""
        for span in self._clock.spans():
            position = (span.start, -1)
            while not self._is_stopping():
                found = self._files.oldest(position, span.end, _STEP, with_pins=spare_pinned)
                if not found or not is_due(found[0].file.finished):
                    break
                position = (found[-1].file.finished, found[-1].file.row)
                yield found

    def _remove(
        self, file: KeptFile, result: Purge, removed: list[KeptFile], missing: list[KeptFile], *, is_pinned: bool
    ) -> None:
        path = self._store.in_data(file.path)
        try:
            if self._disk.file_size(path) == file.size:
                self._disk.remove(path)
                removed.append(file)
                result.files += 1
                result.size += file.size
                result.unread += is_pinned
            else:  # someone has moved it, or put a file of their own in its place
                (missing if self._disk.size(path) is None else removed).append(file)
        except OSError as error:
            result.refusal = describe(error)
            return
        result.kept -= file.size - self._unmarked.pop(file.row, 0)
        with contextlib.suppress(OSError):  # the first folder that is not empty ends it
            for folder in _folders_above(file.path):
                self._disk.remove_directory(self._store.in_data(folder))

    def _sync_folders_of(self, files: list[KeptFile]) -> None:
        """Otherwise a power cut could bring back a file that the ledger has let go, to stay for good."""
        nearest = set()
        for file in files:
            folders = map(self._store.in_data, _folders_above(file.path))
            nearest.add(next(filter(self._disk.is_directory, folders), self._store.data_dir))
        for folder in sorted(nearest):
            with contextlib.suppress(FileNotFoundError):
                self._disk.sync_directory(folder)

    def _mark(
        self, *, removed: Sequence[KeptFile] = (), absent: Sequence[KeptFile] = (), back: Sequence[KeptFile] = ()
    ) -> None:
        if removed or absent or back:
            self._files.mark(removed, absent, back, self._clock.now())


def _folders_above(path: str) -> Iterator[str]:
    while path := posixpath.dirname(path):
        yield path


def prune_ledger(
    store: Store, clock: Clock, age: float, *, keep_stored: bool, is_stopping: Callable[[], bool] = lambda: False
) -> None:
    """Forget finished and lost volumes of that age. With `keep_stored`, not while we may still have their file."""
    age = max(age, LEAST_AGE)
    database = store.ledger.database
    present_since = None
    if keep_stored:
        present_since = clock.now() - age if store.data_dir_is_there() else -math.inf
    for forget in (partial(forget_volumes, keep_present_since=present_since), forget_losses):
        while not is_stopping() and any(forget(database, times, _PRUNING_STEP) for times in clock.older_than(age)):
            pass
