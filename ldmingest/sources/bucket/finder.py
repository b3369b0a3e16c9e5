"""Finds a radar's volumes in the chunks bucket, whose folders are named by number and not by time."""

import random
import time
from collections import deque
from datetime import UTC, datetime
from itertools import groupby
from typing import NamedTuple

from ...level2.assembly.radars import CLOCK_SLACK, WILD_FUTURE
from ...level2.keys import VolumeId, to_stamp
from .chunks import Chunk, ChunksBucket

#: The longest from one volume's start to the next.
USUAL_GAP = 1200.0
_MAX_RUN_ENDS = 6
_RANDOM_PROBES = 6
_LOW_NUMBER = 10
_LAST_NUMBER = 999


class FoundVolume(NamedTuple):
    id: VolumeId
    #: When the bucket stored its first and its last record, if it says.
    first_written: float | None = None
    last_written: float | None = None

    def is_older_than(self, limit: float) -> bool:
        return (self.last_written or self.id.time.timestamp()) < limit


def summarise(chunks: list[Chunk]) -> list[FoundVolume]:
    """The volumes of a sorted listing."""
    volumes = []
    for volume, its_chunks in groupby(chunks, lambda chunk: chunk.key.volume):
        times = [chunk.written for chunk in its_chunks if chunk.written]
        volumes.append(FoundVolume(volume, min(times, default=None), max(times, default=None)))
    return volumes


def _step(number: int, by: int) -> int:
    """Volume numbers run from 1 to 999, and wrap."""
    return (number + by - 1) % _LAST_NUMBER + 1


def _is_ahead(volume: VolumeId, by: float) -> bool:
    return volume.time.timestamp() > time.time() + by


def _earliest(volumes: list[FoundVolume]) -> FoundVolume | None:
    return min(volumes, key=lambda found: found.id, default=None)


class Finder:
    def __init__(self, bucket: ChunksBucket, site: str) -> None:
        self._bucket = bucket
        self._site = site
        self._visited: deque[VolumeId] = deque(maxlen=50)
        #: The latest believable time of the volumes visited.
        self._reached = ""

    def visit(self, volume: VolumeId) -> None:
        """Take note that the follower has come to this volume."""
        if volume not in self._visited:
            self._visited.append(volume)
        if not _is_ahead(volume, CLOCK_SLACK):
            self._reached = max(self._reached, volume.stamp)

    def is_news(self, volume: VolumeId) -> bool:
        return volume not in self._visited and volume.stamp >= self._reached

    async def after(self, current: FoundVolume, *, look_around: bool, search: bool) -> FoundVolume | None:
        """The volume that follows.

        `look_around` also tries the numbers to which a radar restarts or jumps, and `search` any number at all.
        """
        usual = to_stamp(datetime.fromtimestamp(time.time() - USUAL_GAP, UTC))
        here = current._replace(id=current.id._replace(stamp=self._reached or usual))
        next_number = _step(here.id.number, 1)
        folder = await self._folder(next_number)
        found = self._later(here, folder)
        if not found and (misdated := self._written_since(here, folder)):
            return misdated
        # Near the wrap, a volume with the next number may come after a whole restart of the numbering.
        is_plain = _LOW_NUMBER < here.id.number < _LAST_NUMBER
        is_prompt = found and (found[0].id.time - here.id.time).total_seconds() <= USUAL_GAP
        if found and ((is_plain and is_prompt) or _is_ahead(found[0].id, CLOCK_SLACK)):
            return found[0]
        if found or look_around:
            for number in {1, _step(next_number, 1), *([] if is_plain else [0])} - {next_number}:
                found += self._later(here, await self._folder(number))
        if not found and search:
            found = await self._back_from_newest(here, oldest=0)
        following = _earliest(found)
        if following and following.id.number == _step(next_number, 1):
            # The number between was used, so a volume of the very same second will do for it.
            return self._written_since(here, await self._folder(next_number), or_with=True) or following
        return following

    async def oldest_since(self, here: FoundVolume, oldest: float) -> FoundVolume | None:
        """The first volume after `here` that is no older than `oldest`; failing that, the newest after `here`."""
        return _earliest(await self._back_from_newest(here, oldest))

    async def first_since(self, oldest: float) -> FoundVolume | None:
        """The first volume that is no older than `oldest`; failing that, the newest."""
        return await self.oldest_since(FoundVolume(VolumeId(self._site, "19700101000000", 0)), oldest)

    async def _folder(self, number: int) -> list[FoundVolume]:
        """One folder can hold volumes of several days."""
        return summarise(await self._bucket.chunks(f"{self._site}/{number}/"))

    def _later(self, here: FoundVolume, folder: list[FoundVolume]) -> list[FoundVolume]:
        """Those that follow `here` by their own time."""

        def follows(found: FoundVolume) -> bool:
            if found.id in self._visited or _is_ahead(found.id, WILD_FUTURE):
                return False
            if found.last_written and here.first_written and found.last_written < here.first_written - WILD_FUTURE:
                return False  # it is from an earlier round of the numbers, and `here` is misdated
            if found.id.number == _step(here.id.number, 1):  # it may start within the same second
                return found.id.stamp >= here.id.stamp
            return found.id.stamp > here.id.stamp

        return list(filter(follows, folder))

    def _written_since(
        self, here: FoundVolume, folder: list[FoundVolume], *, or_with: bool = False
    ) -> FoundVolume | None:
        """One that follows `here` by the bucket's clock, whatever the radar's clock said."""
        for found in folder:
            if found.id not in self._visited and found.last_written and here.first_written:
                lead = found.last_written - here.first_written
                if lead > 0 or (lead == 0 and or_with):
                    return found
        return None

    async def _back_from_newest(self, here: FoundVolume, oldest: float) -> list[FoundVolume]:
        """The newest volume and those numbered just before it, as far as they follow `here` and are not too old."""
        newest = await self.newest()
        if newest is None or not self._later(here, [newest]):
            return []
        found = [newest]
        while len(found) < _LAST_NUMBER:
            folder = self._later(here, await self._folder(_step(found[-1].id.number, -1)))
            earlier = [volume for volume in folder if not volume.is_older_than(oldest)]
            if not earlier:
                break
            found += earlier
        return found

    async def newest(self) -> FoundVolume | None:
        """In about a dozen requests.

        Times rise with the numbers and drop where numbering wrapped or restarted, so the newest ends
        the first rising stretch: bisect for it. If that volume is stale, numbering may have restarted
        somewhere else, so try from a few other places too.
        """
        numbers = await self._bucket.numbers(self._site)
        seen: dict[int, FoundVolume | None] = {}

        async def stamp(place: int) -> str:
            if place not in seen:
                folder = [found for found in await self._folder(numbers[place]) if not _is_ahead(found.id, WILD_FUTURE)]
                seen[place] = folder[-1] if folder else None
            found = seen[place]
            return found.id.stamp if found else ""

        async def climb(low: int) -> FoundVolume | None:
            high = len(numbers) - 1
            await stamp(low)
            while low < high:
                middle = (low + high + 1) // 2
                low, high = (middle, high) if await stamp(middle) >= await stamp(low) else (low, middle - 1)
            return max(filter(None, seen.values()), key=lambda found: found.id, default=None)

        if not numbers:
            return None
        best = await climb(0)
        if best is None or time.time() - best.id.time.timestamp() > USUAL_GAP:
            ends = [p for p in range(len(numbers)) if numbers[p + 1 : p + 2] != [numbers[p] + 1]]
            probes = random.sample(range(len(numbers)), min(len(numbers), _RANDOM_PROBES))
            for place in ends[-_MAX_RUN_ENDS:] + probes:
                so_far = best.id.stamp if best else ""
                if await stamp(place) > so_far:
                    best = await climb(place)
        return best
