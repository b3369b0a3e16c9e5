"""Brings volumes of the archive into a folder. It prints nothing.

`Fetch.plan` sorts what a search has found by whether it is here already, and `Fetch.run` brings the rest.
"""

import contextlib
import os
from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass, field, replace
from datetime import datetime
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ...errors import Error
from ...level2.files import read_files
from ...level2.keys import VolumeId
from ...level2.scan import Scan
from ...runtime.threads import in_thread
from ..s3 import BucketError, PublicBucket, Unavailable
from .catalogue import ArchivedVolume
from .download import Damaged, Downloader, remove_abandoned
from .folder import Destination, PlainFolder
from .present import find_unlisted
from .query import Query
from .search import Found, side_by_side

#: When so many downloads have failed with no success between, the trouble is not with single objects.
_MOST_FAILURES_IN_A_ROW = 8
_UNWRITABLE = "the radar's folder in the data directory cannot be written; mend it, and fetch again"


class FetchOutcome(StrEnum):
    FETCHED = "fetched"
    PRESENT = "present"  # it was there already
    PARTIAL = "partial"  # the archive's own copy is incomplete, and is kept under a name that says so
    FAILED = "failed"


class FetchResult(NamedTuple):
    site: str
    stamp: str
    #: "" for a volume, "M" or "L" for a side file.
    file_kind: str
    outcome: FetchOutcome
    path: Path | None = None
    #: Why it failed or is partial.
    detail: str | None = None
    #: None unless it is a volume that has just been downloaded.
    scan: Scan | None = None
    remarks: tuple[str, ...] = ()

    @property
    def time(self) -> datetime:
        return VolumeId(self.site, self.stamp, 0).time


@dataclass(frozen=True, slots=True)
class FetchOptions:
    parallel: int = 6
    #: Whether to bring the side files with model data too.
    extras: bool = True
    #: Whether a file that the archive has compressed stays so.
    compressed: bool = False
    #: Whether to decompress every record, whatever a checksum says.
    verify: bool = False


@dataclass(slots=True)
class FetchPlan:
    #: Each with only the files that are still to fetch.
    volumes: list[ArchivedVolume] = field(default_factory=list)
    #: What needs no download: it is here already, or cannot be had.
    settled: list[FetchResult] = field(default_factory=list)
    #: What has become of the others so far, in the order in which that was known.
    done: list[FetchResult] = field(default_factory=list)

    @property
    def sizes(self) -> dict[str, int]:
        """By name, what will be downloaded if every first copy is sound."""
        return {copies[0].name: copies[0].size for volume in self.volumes for copies in volume.copies.values()}

    def unfinished(self, cause: str) -> list[FetchResult]:
        """For a run that has ended early, the failures that account for the rest."""
        done = {result[:3] for result in self.done}
        files = ((volume.site, volume.stamp, file_kind) for volume in self.volumes for file_kind in volume.copies)
        return [FetchResult(*file, FetchOutcome.FAILED, detail=cause) for file in files if file not in done]


class Fetch:
    def __init__(self, bucket: PublicBucket, destination: Destination, options: FetchOptions) -> None:
        config = destination.config
        self._destination = destination
        #: Retention, the page and the outputs all expect plain volumes, so wrapped ones stay out of the ledger.
        self._for_wrapped = PlainFolder(config)
        self._options = replace(options, extras=options.extras and config.output.extras != "drop")
        self._downloader = Downloader(
            bucket,
            destination.workspace,
            os.cpu_count() or 1,
            reads_all=options.verify or config.assembly.verify == "full",
            keeps_wrapping=options.compressed,
        )
        self._failures_in_a_row = 0
        self._unwritable_sites: set[str] = set()

    async def plan(self, found: Found) -> FetchPlan:
        """It changes nothing."""
        plan = FetchPlan()
        for bundle, cause in found.broken_bundles:
            plan.settled.append(FetchResult(bundle.site, bundle.first, "", FetchOutcome.FAILED, detail=cause))
        await in_thread("archive", self._sort_out, found.volumes, plan)
        plan.settled.sort(key=lambda result: (result.stamp, result.site, result.file_kind))
        return plan

    def _sort_out(self, volumes: list[ArchivedVolume], plan: FetchPlan) -> None:
        for volume in volumes:
            wanted = {}
            for file_kind, copies in volume.copies.items():
                if file_kind and not self._options.extras:
                    continue
                if path := self._find(volume, file_kind):
                    plan.settled.append(self._as_present(volume, file_kind, path))
                else:
                    wanted[file_kind] = copies
            if wanted:
                plan.volumes.append(replace(volume, copies=wanted))

    def _as_present(self, volume: ArchivedVolume, file_kind: str, path: Path) -> FetchResult:
        result = partial(FetchResult, volume.site, volume.stamp, file_kind)
        if self._options.verify and not next(read_files([path])).inspect().ok:
            return result(FetchOutcome.FAILED, detail=f"{path} is there, but is not whole; remove it, and fetch again")
        return result(FetchOutcome.PRESENT, path)

    def _find(self, volume: ArchivedVolume, file_kind: str) -> Path | None:
        wrapped = self._for_wrapped.find_wrapped(volume, file_kind) if self._options.compressed else None
        return wrapped or self._destination.find(volume, file_kind)

    async def find_on_disk(self, query: Query) -> list[FetchResult]:
        """What there is to go on with while the archive cannot be reached."""
        config = self._destination.config
        found = await in_thread("archive", find_unlisted, config.data_dir, config.output.layout, query)
        return [FetchResult(volume.site, volume.stamp, "", FetchOutcome.PRESENT, path) for volume, path in found]

    async def run(
        self, plan: FetchPlan, on_progress: Callable[[str, int], None] = lambda name, size: None
    ) -> AsyncGenerator[FetchResult, None]:
        """Yield a result for each file that the plan has to fetch, oldest first, working only a little ahead.

        `on_progress` is told an object's name and how many of its bytes are here. A file that cannot be had is a
        result like the others. What is raised, Error or OSError, is trouble with the whole bucket or with the disk.
        """
        self._downloader.on_progress = on_progress
        await in_thread("archive", remove_abandoned, self._destination.workspace)
        jobs = (partial(self._fetch_volume, volume, plan) for volume in plan.volumes)
        async with contextlib.aclosing(side_by_side(jobs, self._options.parallel)) as batches:
            async for batch in batches:
                for result in batch:
                    yield result

    async def _fetch_volume(self, volume: ArchivedVolume, plan: FetchPlan) -> list[FetchResult]:
        results = []
        for file_kind in sorted(volume.copies):  # the volume comes first, since its side files are named after it
            results.append(await self._fetch_file(volume, file_kind))
            plan.done.append(results[-1])
        return results

    async def _fetch_file(self, volume: ArchivedVolume, file_kind: str) -> FetchResult:
        result = partial(FetchResult, volume.site, volume.stamp, file_kind)
        if volume.site in self._unwritable_sites:  # more would only fill the state directory
            return result(FetchOutcome.FAILED, detail=_UNWRITABLE)
        try:
            checked = await self._downloader.best_copy(volume, file_kind)
        except (Damaged, BucketError) as error:
            self._count_failure(error)
            return result(FetchOutcome.FAILED, detail=str(error))
        self._failures_in_a_row = 0
        try:
            kept = await (self._for_wrapped if checked.ending else self._destination).publish(checked)
        except (Error, OSError):
            await self._downloader.discard(checked)
            raise
        if kept.is_waiting:
            self._unwritable_sites.add(volume.site)
            return result(FetchOutcome.FAILED, detail=_UNWRITABLE)
        outcome = (
            FetchOutcome.PARTIAL if checked.lack else FetchOutcome.FETCHED if kept.is_new else FetchOutcome.PRESENT
        )
        return result(outcome, kept.path, checked.lack, checked.scan, checked.remarks)

    def _count_failure(self, error: Error) -> None:
        if isinstance(error, BucketError) and not isinstance(error, Unavailable):
            self._failures_in_a_row += 1
            if self._failures_in_a_row >= _MOST_FAILURES_IN_A_ROW:
                raise error
