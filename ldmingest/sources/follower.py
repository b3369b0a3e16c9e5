"""The bucket as a source: finds a site's newest volume, and follows the site from there."""

import asyncio
import json
import random
import time
from collections import deque
from dataclasses import dataclass, field
from datetime import UTC, datetime

from ..assembly.radars import CLOCK_SLACK
from ..assembly.volume import Stage
from ..level2.chunks import volume_prefix
from ..level2.keys import Key, Kind, VolumeId, to_stamp
from ..runtime.backoff import Backoff
from ..runtime.log import log
from .bucket import BucketError, ChunksBucket

_USUAL_GAP = 1200.0  # the longest from one volume's start to the next
_MAX_RUN_ENDS = 6
_RANDOM_PROBES = 6
_SEARCH_AT_IDLE_POLLS = (10, 30)
_SEARCH_EVERY_IDLE_POLLS = 60
_LOW_NUMBER = 10
_MAX_STEPS_BACK = 50
# A volume that is behind us is looked at after 1, 2, 4... polls, for stragglers and for M and L.
_POLLS_FOR_EXTRAS = 32
_MOST_POLLS_BETWEEN_LOOKS = 128


@dataclass(slots=True)
class _Followed:
    id: VolumeId
    version: str | None = None
    fetched: set[tuple[int, Kind]] = field(default_factory=set)
    polls: int = 0
    has_end: bool = False
    polls_behind: int = 0


def _step(number: int, by: int) -> int:
    """Volume numbers run from 1 to 999, and wrap."""
    return (number + by - 1) % 999 + 1


def _is_misdated(volume: VolumeId) -> bool:
    return volume.time.timestamp() > time.time() + CLOCK_SLACK


class Follower:
    def __init__(self, bucket: ChunksBucket, site: str) -> None:
        self._bucket = bucket
        self._engine = bucket.intake.engine
        self._site = site
        self._resume_name = f"bucket {bucket.settings.name} {site}"
        # Until a header says otherwise. Airport radars start with T, as does one WSR-88D.
        self._version = "V08" if site.startswith("T") and site != "TJUA" else "V06"
        self._current: _Followed | None = None
        self._previous: list[_Followed] = []
        self._recent: deque[VolumeId] = deque(maxlen=_MAX_STEPS_BACK)
        self._idle_polls = 0

    async def run(self) -> None:
        self._resume()
        backoff, interval = Backoff(1, 60), self._bucket.settings.poll_interval
        while True:
            try:
                moved_on = await self._poll()
            except (BucketError, OSError):
                self._bucket.stats.reconnects += 1
                await asyncio.sleep(backoff.next_delay())
                continue
            backoff.reset()
            if not moved_on:  # a radar that is down is asked less and less often
                await asyncio.sleep(interval * min(1 + self._idle_polls // 20, 10) * random.uniform(0.9, 1.1))

    def _resume(self) -> None:
        point = self._engine.store.ledger.resume_point(self._resume_name)
        if point and time.time() - point.heard <= self._bucket.settings.backlog:
            self._current = _Followed(VolumeId(*json.loads(point.position)))
        elif point:
            log.warning("the outage was longer than backlog; going on from the newest volume", site=self._site)

    async def _poll(self) -> bool:
        """Return whether it moved on to another volume."""
        if self._current is None:
            newest = await self._search()
            if newest is None:
                log.warning("the bucket has no volumes of this site; check its name", site=self._site)
                self._idle_polls += 20
                return False
            self._current = _Followed(newest)
        current = self._current
        if current.id not in self._recent:
            self._recent.append(current.id)
        await self._look_back()
        self._idle_polls = 0 if await self._collect(current) else self._idle_polls + 1
        oldest = next((earlier for earlier in self._previous if self._stage(earlier) is Stage.OPEN), current)
        self._bucket.intake.pass_position((self._resume_name, json.dumps(oldest.id).encode()))
        if following := (current.has_end or self._idle_polls) and await self._next_volume(current):
            self._previous.append(current)
            self._current, self._idle_polls = _Followed(following), 0
        return bool(following)

    def _stage(self, followed: _Followed) -> Stage | None:
        """None once it is final."""
        volume = self._engine.assembler.find((followed.id, ""))
        return volume.stage if volume else None

    async def _look_back(self) -> None:
        for earlier in list(self._previous):
            polls = earlier.polls_behind = earlier.polls_behind + 1
            if self._stage(earlier) is Stage.OPEN or polls.bit_count() == 1 or polls % _MOST_POLLS_BETWEEN_LOOKS == 0:
                await self._collect(earlier)
            if self._stage(earlier) is None and polls >= _POLLS_FOR_EXTRAS:
                self._previous.remove(earlier)

    async def _collect(self, followed: _Followed) -> bool:
        """Fetch what is new of a volume, and return whether anything was."""
        keys = await self._bucket.keys(volume_prefix(followed.id))
        followed.polls += 1
        followed.has_end = any(key.kind is Kind.END for key in keys)
        if known := self._engine.find((followed.id, "")):
            followed.version = known.version
        if not followed.version and followed.polls == 1 and not any(key.kind is Kind.START for key in keys):
            return bool(keys)  # the version is in S, which may be a moment behind
        fresh = [key for key in keys if (key.number, key.kind) not in followed.fetched]
        for key in sorted(fresh, key=lambda key: key.kind is not Kind.START):
            if not self._engine.holds(key):
                fetched = await self._bucket.fetch(key._replace(version=followed.version or self._version))
                if fetched is None:
                    continue
                followed.version = self._version = fetched.version
            followed.fetched.add((key.number, key.kind))
        return any((key.number, key.kind) in followed.fetched for key in fresh)

    async def _next_volume(self, current: _Followed) -> VolumeId | None:
        here, idle, next_number = current.id, self._idle_polls, _step(current.id.number, 1)
        if _is_misdated(here):  # the next may seem to be earlier
            here = here._replace(stamp=to_stamp(datetime.fromtimestamp(time.time() - _USUAL_GAP, UTC)))
        found = await self._volumes_after(here, next_number)
        # Near the wrap, a volume with the next number may come after a whole restart of the numbering.
        is_plain = _LOW_NUMBER < here.number < 999
        is_prompt = found and (found[0].time - here.time).total_seconds() <= _USUAL_GAP
        if found and ((is_plain and is_prompt) or _is_misdated(found[0])):
            return found[0]
        if found or idle % 3 == 2:  # the numbering may have restarted, or jumped
            for number in {1, _step(next_number, 1), *([] if is_plain else [0])} - {next_number}:
                found += await self._volumes_after(here, number)
        if not found and idle and (idle in _SEARCH_AT_IDLE_POLLS or idle % _SEARCH_EVERY_IDLE_POLLS == 0):
            found = await self._run_up_to_newest(here)
        return min(found, default=None)

    async def _run_up_to_newest(self, here: VolumeId) -> list[VolumeId]:
        """The newest volume and those numbered just before it, as far as they are later than `here`."""
        newest = await self._search()
        if newest is None or newest.stamp <= here.stamp:
            return []
        found, number = list[VolumeId](), newest.number
        while len(found) < _MAX_STEPS_BACK and (later := await self._volumes_after(here, number)):
            found, number = found + later, _step(number, -1)
        return found

    async def _volumes_after(self, here: VolumeId, number: int) -> list[VolumeId]:
        """One folder can hold volumes of several days."""
        keys = await self._bucket.keys(f"{self._site}/{number}/", volume_prefix(here._replace(number=number)))
        # The very next number may start within the same second.
        least = here.stamp if number == _step(here.number, 1) else f"{here.stamp}+"
        return sorted({key.volume for key in keys if key.volume.stamp >= least} - set(self._recent))

    async def _search(self) -> VolumeId | None:
        """The newest volume, in about a dozen requests.

        Times rise with the numbers and drop where numbering wrapped or restarted, so the newest ends
        the first rising stretch: bisect for it. If that volume is stale, numbering may have restarted
        somewhere else, so try from a few other places too.
        """
        numbers = await self._bucket.numbers(self._site)
        newest: dict[int, VolumeId] = {}

        async def stamp(place: int) -> str:
            if place not in newest:
                keys: list[Key] = await self._bucket.keys(f"{self._site}/{numbers[place]}/")
                newest[place] = keys[-1].volume if keys else VolumeId(self._site, "", 0)
            return newest[place].stamp

        async def climb(low: int) -> None:
            high = len(numbers) - 1
            await stamp(low)
            while low < high:
                middle = (low + high + 1) // 2
                low, high = (middle, high) if await stamp(middle) >= await stamp(low) else (low, middle - 1)

        if not numbers:
            return None
        await climb(0)
        best = max(newest.values())
        if not best.stamp or time.time() - best.time.timestamp() > _USUAL_GAP:
            ends = [p for p in range(len(numbers)) if numbers[p + 1 : p + 2] != [numbers[p] + 1]]
            probes = random.sample(range(len(numbers)), min(len(numbers), _RANDOM_PROBES))
            for place in ends[-_MAX_RUN_ENDS:] + probes:
                if await stamp(place) > best.stamp:
                    await climb(place)
                    best = max(newest.values())
        return best if best.stamp else None
