"""Fetches the volumes of some radars and times from the archive bucket. It prints nothing.

`Fetch.plan` lists what there is and what is here already, and `Fetch.run` brings the rest.
"""

import asyncio
import contextlib
import os
import re
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from enum import StrEnum
from functools import partial
from itertools import count
from pathlib import Path
from typing import NamedTuple, Protocol, Self, TypeVar

from ...config.sections import Archive
from ...errors import Error
from ...ingest.imports import Checked, Published
from ...level2.files import Level2File, read_files
from ...level2.keys import VolumeId, to_stamp
from ...runtime.threads import in_thread
from ..s3 import BucketError, PublicBucket, Unavailable
from .catalogue import ArchivedVolume, Bundle, Catalogue, catalogue, day_prefix, days_between, parse_name
from .download import Damaged, Downloader, remove_abandoned, retry_request

T = TypeVar("T")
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

    @property
    def time(self) -> datetime:
        return VolumeId(self.site, self.stamp, 0).time


@dataclass(slots=True)
class Plan:
    #: Both ends belong to the time asked for.
    first: str
    last: str
    #: Each with only the files that are still to fetch.
    volumes: list[ArchivedVolume] = field(default_factory=list)
    bundles: list[Bundle] = field(default_factory=list)
    present: list[FetchResult] = field(default_factory=list)
    #: Radars of which the archive has nothing for that time.
    empty_sites: list[str] = field(default_factory=list)
    #: Keys whose names we do not understand.
    unknown: list[str] = field(default_factory=list)

    @property
    def sizes(self) -> dict[str, int]:
        """By key, what will be downloaded if every first copy is sound."""
        objects = [copies[0] for volume in self.volumes for copies in volume.copies.values()]
        return {listed.key: listed.size for listed in (*objects, *(bundle.listed for bundle in self.bundles))}


class Destination(Protocol):
    @property
    def workspace(self) -> Path:
        """For downloads under way."""

    def find(self, volume: ArchivedVolume, file_kind: str) -> Path | None:
        """The file that holds this already. It blocks."""

    async def publish(self, checked: Checked) -> Published: ...


class Fetch:
    def __init__(self, settings: Archive, destination: Destination, *, parallel: int = 6, extras: bool = True) -> None:
        """`extras` says whether to bring the side files with model data too."""
        self._bucket = PublicBucket(settings.endpoint, settings.name, "archive", settings.max_requests_per_second)
        self._destination = destination
        self._parallel = parallel
        self._extras = extras
        self._downloader = Downloader(self._bucket, destination.workspace, os.cpu_count() or 1)
        self._failures_in_a_row = 0
        self._unwritable_sites: set[str] = set()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._bucket.close()

    async def plan(
        self,
        sites: Sequence[str],
        since: datetime,
        until: datetime,
        on_progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> Plan:
        """List the volumes that began from `since` to `until`, and change nothing. Raises BucketError.

        `on_progress` is told how many listings are done, and of how many.
        """
        since = since.astimezone(UTC)
        until = until.astimezone(UTC)
        plan = Plan(to_stamp(since), to_stamp(until))
        days = days_between(since, min(until, datetime.now(UTC)))
        found_sites = set()
        done = count(1)
        sites = list(dict.fromkeys(sites))
        listings = (partial(self._list, site, day) for day in days for site in sites)
        async with contextlib.aclosing(_side_by_side(listings, max(self._parallel, 8))) as catalogues:
            async for listed in catalogues:
                volumes = [volume for volume in listed.volumes if plan.first <= volume.stamp <= plan.last]
                bundles = [b for b in listed.bundles if b.first <= plan.last and plan.first <= b.last]
                found_sites |= {volume.site for volume in volumes} | {bundle.site for bundle in bundles}
                plan.bundles += bundles
                plan.unknown += listed.unknown
                await in_thread("archive", self._sort_out, volumes, plan)
                on_progress(next(done), len(days) * len(sites))
        plan.volumes.sort(key=lambda volume: (volume.stamp, volume.site))
        plan.present.sort(key=lambda result: (result.stamp, result.site, result.file_kind))
        plan.empty_sites = [site for site in sites if site not in found_sites]
        return plan

    async def _list(self, site: str, day: date) -> Catalogue:
        return catalogue(site, (await retry_request(lambda: self._bucket.listing(day_prefix(site, day)))).objects)

    def _sort_out(self, volumes: list[ArchivedVolume], plan: Plan) -> None:
        for volume in volumes:
            for file_kind in list(volume.copies):
                if file_kind and not self._extras:
                    del volume.copies[file_kind]
                elif path := self._destination.find(volume, file_kind):
                    plan.present.append(FetchResult(volume.site, volume.stamp, file_kind, FetchOutcome.PRESENT, path))
                    del volume.copies[file_kind]
            if volume.copies:
                plan.volumes.append(volume)

    async def run(
        self, plan: Plan, on_progress: Callable[[str, int], None] = lambda key, size: None
    ) -> AsyncGenerator[FetchResult, None]:
        """Yield a result for each file that the plan has to fetch, oldest first, working only a little ahead.

        `on_progress` is told an object's key and how many of its bytes are here. A file that cannot be had is a
        result like the others. What is raised, Error or OSError, is trouble with the whole bucket or with the disk.
        """
        self._downloader.on_progress = on_progress
        await in_thread("archive", remove_abandoned, self._destination.workspace)
        jobs = [((v.stamp, v.site), partial(self._fetch_volume, v)) for v in plan.volumes]
        jobs += [((b.first, b.site), partial(self._fetch_bundle, b, plan)) for b in plan.bundles]
        in_order = (job for _, job in sorted(jobs, key=lambda job: job[0]))
        async with contextlib.aclosing(_side_by_side(in_order, self._parallel)) as batches:
            async for batch in batches:
                for result in batch:
                    yield result

    async def _fetch_volume(self, volume: ArchivedVolume) -> list[FetchResult]:
        if volume.site in self._unwritable_sites:  # more would only fill the state directory
            return [
                FetchResult(volume.site, volume.stamp, file_kind, FetchOutcome.FAILED, None, _UNWRITABLE)
                for file_kind in volume.copies
            ]
        # The volume comes first, since its side files are named after it.
        return [await self._keep(volume, p, self._downloader.best_copy(volume, p)) for p in sorted(volume.copies)]

    async def _keep(self, volume: ArchivedVolume, file_kind: str, checking: Awaitable[Checked]) -> FetchResult:
        result = partial(FetchResult, volume.site, volume.stamp, file_kind)
        try:
            checked = await checking
        except (Damaged, BucketError) as error:
            self._count_failure(error)
            return result(FetchOutcome.FAILED, detail=str(error))
        self._failures_in_a_row = 0
        try:
            kept = await self._destination.publish(checked)
        except (Error, OSError):
            await self._downloader.discard(checked)
            raise
        if kept.is_waiting:
            self._unwritable_sites.add(volume.site)
            return result(FetchOutcome.FAILED, detail=_UNWRITABLE)
        outcome = (
            FetchOutcome.PARTIAL if checked.lack else FetchOutcome.FETCHED if kept.is_new else FetchOutcome.PRESENT
        )
        return result(outcome, kept.path, checked.lack)

    def _count_failure(self, error: Error) -> None:
        if isinstance(error, BucketError) and not isinstance(error, Unavailable):
            self._failures_in_a_row += 1
            if self._failures_in_a_row >= _MOST_FAILURES_IN_A_ROW:
                raise error

    async def _fetch_bundle(self, bundle: Bundle, plan: Plan) -> list[FetchResult]:
        results = []
        try:
            async with self._downloader.downloaded(bundle.listed) as file:
                members = read_files([Path(file.name)])
                while member := await in_thread("archive", next, members, None):
                    results += await self._keep_member(bundle, member, plan)
        except BucketError as error:
            self._count_failure(error)
            results.append(FetchResult(bundle.site, bundle.first, "", FetchOutcome.FAILED, detail=str(error)))
        return sorted(results, key=lambda result: result.stamp)

    async def _keep_member(self, bundle: Bundle, member: Level2File, plan: Plan) -> list[FetchResult]:
        name = parse_name(re.split("[/:]", member.name)[-1])
        if name and (name.site != bundle.site or not plan.first <= name.stamp <= plan.last):
            return []
        if name is None or member.damage:
            detail = f"{bundle.listed.key}: {member.damage or 'it holds a file whose name tells no radar and time'}"
            return [
                FetchResult(bundle.site, name.stamp if name else bundle.first, "", FetchOutcome.FAILED, detail=detail)
            ]
        if name.file_kind and not self._extras:
            return []
        volume = ArchivedVolume(name.site, name.stamp, name.version)
        if path := await in_thread("archive", self._destination.find, volume, name.file_kind):
            return [FetchResult(name.site, name.stamp, name.file_kind, FetchOutcome.PRESENT, path)]
        title = f"{name.site}{name.stamp[:8]}_{name.stamp[8:]} in {bundle.listed.key}"
        checking = self._downloader.check(lambda: member.data, title, volume, name.file_kind)
        return [await self._keep(volume, name.file_kind, checking)]


async def _side_by_side(jobs: Iterable[Callable[[], Awaitable[T]]], at_once: int) -> AsyncGenerator[T, None]:
    """Their results in order. One slow job holds up the others only once they are well ahead of it."""
    turns = asyncio.Semaphore(at_once)
    ahead: list[asyncio.Task[T]] = []

    async def in_turn(job: Callable[[], Awaitable[T]]) -> T:
        async with turns:
            return await job()

    try:
        for job in jobs:
            ahead.append(asyncio.create_task(in_turn(job)))
            if len(ahead) >= 3 * at_once:
                yield await ahead.pop(0)
        while ahead:
            yield await ahead.pop(0)
    finally:
        for task in ahead:
            task.cancel()
        await asyncio.gather(*ahead, return_exceptions=True)
