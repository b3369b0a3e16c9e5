"""Finds the volumes of the archive that a query means. It downloads none of them, and prints nothing."""

import asyncio
import contextlib
import io
import tarfile
from collections import Counter
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, timedelta
from functools import partial
from typing import Self, TypeVar

from ...config.sections import Archive
from ...errors import Error
from ...level2.keys import SITE
from ...level2.salvage import HEAD_WITH_PATTERN, read_start
from ...level2.stations import is_known_site
from ...runtime.threads import in_thread
from ...runtime.units import say_count, say_duration, say_time
from ..s3 import BucketError, ListedObject, PublicBucket, Unavailable
from .catalogue import ArchivedVolume, Bundle, catalogue, day_folder, day_prefix, days_between
from .download import retry_request
from .query import Query, explain_unknown_site

T = TypeVar("T")
#: It is told how many listings are done, and of how many.
Progress = Callable[[int, int], None]
_REQUESTS_AT_ONCE = 8
#: The first is enough for a volume's first record.
_HEAD_SIZES = (16 << 10, HEAD_WITH_PATTERN)
#: Enough for a tar file's header, with those that give a long name.
_MEMBER_HEAD = 4096
#: A tar file is filled up with zeros to a multiple of its block size.
_MOST_PADDING = 1 << 20
#: A radar that is working begins a volume at least this often.
_USUAL_GAP = timedelta(minutes=10)


class Unreachable(Error):
    """The archive cannot be listed."""


@dataclass(slots=True)
class Found:
    query: Query
    #: Oldest first.
    volumes: list[ArchivedVolume] = field(default_factory=list)
    #: Radars of which the archive has nothing for that time.
    empty_sites: list[str] = field(default_factory=list)
    #: With `near`, the radar that was taken.
    nearest: str | None = None
    #: Names that we do not understand.
    unknown: list[str] = field(default_factory=list)
    #: Those that could not be looked into, each with the reason.
    broken_bundles: list[tuple[Bundle, str]] = field(default_factory=list)
    #: How many volumes were passed over for each scan pattern. None is for those that do not tell theirs.
    other_patterns: Counter[int | None] = field(default_factory=Counter)

    def notes(self) -> list[str]:
        """What the asker would otherwise wonder at, each a sentence without its stop."""
        notes = [f"The archive has no volume of {site} {self.query.say_span()}" for site in self.empty_sites]
        for volume in self.volumes:
            if (at := self.query.at) and abs(apart := volume.time - at) > _USUAL_GAP:
                how_far = f"{say_duration(apart.total_seconds())} {'after' if volume.time > at else 'before'}"
                notes.append(f"The nearest volume of {volume.site} began {how_far} {say_time(at)} UTC")
        if untold := self.other_patterns[None]:
            notes.append(
                f"Passing over {say_count(untold, 'volume')} whose first record does not tell the scan pattern"
            )
        if not self.volumes and (others := sorted(filter(None, self.other_patterns))):
            notes.append(f"No volume has that scan pattern; there is {', '.join(map(str, others))}")
        return notes

    def mistakes(self, *, needs_a_volume: bool = False) -> list[str]:
        """A radar that is not in our list works too, so a wrong name shows only by having no data."""
        unknown = [site for site in self.empty_sites if not is_known_site(site)]
        if unknown or self.volumes or not (needs_a_volume and self.query.at):
            return [f"{site} is no known radar, and has no data; {explain_unknown_site(site)}" for site in unknown]
        return [f"there is no such volume {self.query.say_span()}"]


class Search:
    def __init__(self, settings: Archive) -> None:
        self.bucket = PublicBucket(settings.endpoint, settings.name, "archive", settings.max_requests_per_second)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.bucket.close()

    async def find(self, query: Query, on_progress: Progress = lambda done, total: None) -> Found:
        """Raises Unreachable."""
        if query.near and query.at:  # a radar further off is better than one that was down at the time
            closely = replace(query, since=query.at - _USUAL_GAP, until=query.at + _USUAL_GAP)
            if (found := await self._find(closely, on_progress)).volumes:
                return found
        return await self._find(query, on_progress)

    async def _find(self, query: Query, on_progress: Progress) -> Found:
        found = Found(query)
        try:
            for sites in [[site] for site in query.sites] if query.near else [list(query.sites)]:
                if shortlists := await self._shortlists(sites, found, on_progress):
                    found.nearest = sites[0] if query.near else None
                    choices = (partial(self._first_fitting, shortlist, found) for shortlist in shortlists)
                    found.volumes = [volume async for volume in side_by_side(choices, _REQUESTS_AT_ONCE) if volume]
                    break
        except BucketError as error:
            raise self._unreachable(error) from None
        found.volumes.sort(key=lambda volume: (volume.stamp, volume.site))
        found.broken_bundles = [each for each in found.broken_bundles if query.may_mean(each[0], found.volumes)]
        return found

    async def sites_with_data(self, day: date) -> list[str]:
        """Raises Unreachable."""
        try:
            folders = (await retry_request(lambda: self.bucket.listing(day_folder(day), folders=True))).folders
        except BucketError as error:
            raise self._unreachable(error) from None
        return [site for folder in folders if SITE.fullmatch(site := folder.rstrip("/").rpartition("/")[2])]

    def _unreachable(self, error: BucketError) -> Unreachable:
        return Unreachable(f"the archive {self.bucket.name} cannot be listed: {error.cause}", error.cure)

    async def _shortlists(self, sites: list[str], found: Found, on_progress: Progress) -> list[list[ArchivedVolume]]:
        query = found.query
        days = days_between(query.since, min(query.until, datetime.now(UTC)))
        listings = [partial(self._list, site, day, found) for day in days for site in sites]
        by_site: dict[str, list[ArchivedVolume]] = {site: [] for site in sites}
        done = 0
        async with contextlib.aclosing(side_by_side(listings, _REQUESTS_AT_ONCE)) as each_day:
            async for volumes in each_day:
                for volume in volumes:
                    by_site[volume.site].append(volume)
                done += 1
                on_progress(done, len(listings))
        shortlists = {site: query.shortlists(volumes) for site, volumes in by_site.items()}
        found.empty_sites += [site for site in sites if not shortlists[site]]
        return [shortlist for of_site in shortlists.values() for shortlist in of_site]

    async def _list(self, site: str, day: date, found: Found) -> list[ArchivedVolume]:
        objects = (await retry_request(lambda: self.bucket.listing(day_prefix(site, day)))).objects
        listed = catalogue(site, objects)
        for bundle in sorted(listed.bundles, key=found.query.distance_to):
            if found.query.may_mean(bundle, listed.volumes):
                try:
                    async for member in self._members(bundle.listed):
                        objects.append(member)
                except (BucketError, tarfile.TarError, ValueError) as error:
                    found.broken_bundles.append((bundle, f"{bundle.listed.key} cannot be read to its end: {error}"))
                listed = catalogue(site, objects)
        found.unknown += listed.unknown
        return listed.volumes

    async def _members(self, bundle: ListedObject) -> AsyncGenerator[ListedObject, None]:
        """Only its headers are read, so that each volume can be had by itself."""
        offset = 0
        while offset < bundle.size:
            head = await retry_request(partial(self.bucket.read_part, bundle, offset, _MEMBER_HEAD))
            with tarfile.open(fileobj=io.BytesIO(head), mode="r:") as archive:
                entry = archive.next()
            if entry is None and bundle.size - offset <= _MOST_PADDING:
                return
            if entry is None or entry.size < 0:
                raise tarfile.ReadError("a header is damaged")
            start = offset + entry.offset_data
            if entry.isfile() and not entry.name.rpartition("/")[2].startswith("."):
                yield bundle._replace(member=entry.name, offset=start, size=min(entry.size, bundle.size - start))
            offset = start + -(-entry.size // tarfile.BLOCKSIZE) * tarfile.BLOCKSIZE
        raise tarfile.ReadError("it is cut short")

    async def _first_fitting(self, shortlist: list[ArchivedVolume], found: Found) -> ArchivedVolume | None:
        if not found.query.patterns:
            return shortlist[0]
        for volume in shortlist:
            try:
                pattern = await self._scan_pattern(volume.copies[""][0])
            except Unavailable:
                return volume  # it may be meant, and its download will say what is wrong
            if pattern in found.query.patterns:
                return volume
            found.other_patterns[pattern] += 1
        return None

    async def _scan_pattern(self, listed: ListedObject) -> int | None:
        for size in _HEAD_SIZES if listed.size else ():
            head = await retry_request(partial(self.bucket.read_part, listed, 0, size))
            if pattern := (await in_thread("archive", read_start, head)).pattern:
                return pattern
        return None


async def side_by_side(jobs: Iterable[Callable[[], Awaitable[T]]], at_once: int) -> AsyncGenerator[T, None]:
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
