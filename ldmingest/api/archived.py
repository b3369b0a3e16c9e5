"""Past volumes from the archive bucket."""

import contextlib
import functools
import os
from collections.abc import AsyncGenerator, Awaitable, Callable
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from ..app.destination import destination_for
from ..config.load import Loaded
from ..config.sections import Archive
from ..errors import Error
from ..level2.files import header_of_file, read_start_of
from ..runtime.log import log
from ..runtime.threads import in_thread
from ..runtime.units import say_time
from ..sources.archive.catalogue import ArchivedVolume
from ..sources.archive.fetch import Fetch, FetchOptions, FetchOutcome, FetchResult
from ..sources.archive.folder import Destination, PlainFolder
from ..sources.archive.query import Query
from ..sources.archive.search import Found, Search, Unreachable
from ..sources.s3 import BucketError
from .results import Volume, as_temporary
from .source import configure_folder
from .stream import Stream, in_folder

#: Nothing is left out in silence, however much else was.
_warn = functools.partial(log.warning, always=True)


class FailedVolume(NamedTuple):
    """A volume, or a side file of it, that could not be fetched."""

    site: str
    time: datetime
    cause: str


class FetchError(Error):
    """Not everything could be fetched. `failed` lists what could not, as far as the archive had been listed."""

    def __init__(self, cause: object = "", cure: str | None = None, failed: tuple[FailedVolume, ...] = ()) -> None:
        super().__init__(cause, cure)
        self.failed = failed


@dataclass(frozen=True, slots=True)
class ArchiveItem:
    """A volume that the archive has."""

    site: str
    time: datetime
    #: Of the download, in bytes.
    size: int
    #: Its name in the archive.
    key: str
    _volume: ArchivedVolume = field(repr=False, compare=False)
    _archive: Archive = field(repr=False, compare=False)

    def download(
        self,
        data_dir: str | os.PathLike[str] | None = None,
        *,
        extras: bool = False,
        compressed: bool = False,
        verify: bool = False,
    ) -> Volume:
        """As `fetch` does. If the archive's copy is incomplete, the volume's `outcome` is `partial`.

        Raises FetchError.
        """
        found = Found(Query((self.site,), None, self.time, self.time), [self._volume])
        options = FetchOptions(extras=extras, compressed=compressed, verify=verify)

        async def find(_search: Search) -> Found:
            return found

        def begin(folder: Path) -> AsyncGenerator[Volume, None]:
            loaded = configure_folder({}, folder, is_kept=bool(data_dir))
            config = replace(loaded.config, archive=self._archive)
            loaded = replace(loaded, config=config, stated=loaded.stated | {"archive"})
            return volumes(loaded, found.query, options, is_kept=bool(data_dir), partial=True, find=find)

        return list(Stream(in_folder(data_dir, begin)))[-1]


async def search(query: Query, settings: Archive) -> list[ArchiveItem]:
    async with Search(settings) as searching:
        found = await searching.find(query)
    _tell_of(found)
    for _, cause in found.broken_bundles:
        _warn(cause)
    if mistakes := found.mistakes():
        raise Error("\n".join(mistakes))
    listed = ((volume, volume.copies[""][0]) for volume in found.volumes if "" in volume.copies)
    return [ArchiveItem(each.site, each.time, copy.size, copy.name, each, settings) for each, copy in listed]


def _tell_of(found: Found) -> None:
    for note in found.notes():
        _warn(note)


async def volumes(
    loaded: Loaded,
    query: Query,
    options: FetchOptions,
    *,
    is_kept: bool,
    partial: bool,
    find: Callable[[Search], Awaitable[Found]] | None = None,
) -> AsyncGenerator[Volume, None]:
    """Without `is_kept`, the folder is a temporary one, and each file leaves it with its volume."""
    destination = await in_thread("state", destination_for, loaded, _warn) if is_kept else PlainFolder(loaded.config)
    options = replace(options, extras=options.extras and is_kept)
    left_out: list[FailedVolume] = []
    results = _results(destination, query, options, find or (lambda search: search.find(query)))
    async with contextlib.aclosing(destination), contextlib.aclosing(results):
        async for result in results:
            for remark in result.remarks:
                _warn("the archive's file is odd", site=result.site, time=say_time(result.time), detail=remark)
            if result.outcome is not FetchOutcome.PARTIAL or (partial and result.path):
                yield await in_thread("archive", _volume, result, is_kept)
                continue
            _warn("the archive's copy is incomplete; pass partial=True to get it", path=str(result.path))
            left_out.append(FailedVolume(result.site, result.time, str(result.detail)))
            if result.path and not is_kept:
                result.path.unlink(missing_ok=True)
    if query.at and left_out:
        cause = f"the archive's copy of the nearest volume is incomplete ({left_out[0].cause})"
        raise FetchError(cause, "pass partial=True to get it", tuple(left_out))


async def _results(
    destination: Destination, query: Query, options: FetchOptions, find: Callable[[Search], Awaitable[Found]]
) -> AsyncGenerator[FetchResult, None]:
    """Those of the volumes that have files, oldest first. Then it raises FetchError, if anything has failed."""
    async with Search(destination.config.archive) as search:
        fetch = Fetch(search.bucket, destination, options)
        try:
            found = await find(search)
        except Unreachable as error:
            for result in await fetch.find_on_disk(query):
                yield result
            raise FetchError(error.cause, error.cure) from None
        _tell_of(found)
        plan = await fetch.plan(found)
        present = [result for result in reversed(plan.settled) if result.path and not result.file_kind]
        fault: Exception | None = None
        try:
            if plan.volumes:  # a folder that has everything may be read-only
                await destination.open()
            async with contextlib.aclosing(fetch.run(plan)) as running:
                async for result in running:
                    while present and present[-1].stamp <= result.stamp:
                        yield present.pop()
                    if result.outcome is not FetchOutcome.FAILED and not result.file_kind:
                        yield result
        except (Error, OSError) as error:
            fault = error
        while present:
            yield present.pop()
    if fault and not isinstance(fault, BucketError):
        raise fault
    _raise_failures([*plan.settled, *plan.done, *plan.unfinished(str(fault))], found.mistakes(needs_a_volume=True))


def _raise_failures(results: list[FetchResult], mistakes: list[str]) -> None:
    failed = tuple(
        FailedVolume(result.site, result.time, str(result.detail))
        for result in results
        if result.outcome is FetchOutcome.FAILED
    )
    if failed:
        mistakes = [f"{len(failed):,} of the volumes could not be fetched; the first: {failed[0].cause}", *mistakes]
    if mistakes:
        raise FetchError("\n".join(mistakes), failed=failed)


def _volume(result: FetchResult, is_kept: bool) -> Volume:
    path = Path(str(result.path))
    header = header_of_file(path)
    volume = Volume(result.site, result.time, header.volume.number if header else 0, "complete", path, (), False)
    scan = result.scan or read_start_of(path)
    volume = replace(volume, scan_pattern=scan.pattern, health=scan.health)
    if result.outcome is FetchOutcome.PARTIAL:
        holes = tuple(scan.records_missing)
        lacking = tuple(scan.lacking())
        volume = replace(volume, outcome="partial", missing=holes, end_missing=not scan.ended, sweeps_missing=lacking)
    return volume if is_kept else as_temporary(volume)
