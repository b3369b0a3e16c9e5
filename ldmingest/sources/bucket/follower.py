"""The bucket as a source: follows one radar from volume to volume by polling."""

import asyncio
import json
import random
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from ...level2.assembly.volume import Stage
from ...level2.keys import EXTRA_KINDS, Key, Kind, VolumeId, chunk_name, volume_prefix
from ...runtime.log import log
from ...runtime.retry import Backoff, retry
from ...runtime.threads import in_thread
from ..s3 import BucketError
from .chunks import ChunksBucket
from .finder import Finder, FoundVolume, summarise

# Records come up to 13 s apart, so a volume without its E is taken for live until it has been quiet for some polls.
_QUIET_POLLS = 5
_SEARCH_AT_IDLE_POLLS = (10, 30)
_SEARCH_EVERY_IDLE_POLLS = 60
# A volume that is behind us is looked at after 1, 2, 4... polls, for stragglers and for M and L.
_POLLS_FOR_EXTRAS = 32
_MOST_POLLS_BETWEEN_LOOKS = 128
#: After that many, a record that the bucket fails on no longer holds up those behind it.
_TRIES_IN_ORDER = 3


@dataclass(slots=True)
class _Followed:
    found: FoundVolume
    #: It is left alone until the bucket has a record of it from this time on.
    wanted_since: float = 0.0
    version: str | None = None
    fetched: set[tuple[int, Kind]] = field(default_factory=set)
    failures: Counter[int] = field(default_factory=Counter)
    polls: int = 0
    has_end: bool = False
    polls_behind: int = 0

    @property
    def id(self) -> VolumeId:
        return self.found.id

    def listed_after(self) -> str:
        """The name up to which a listing would bring nothing new. M and L may have any number."""
        number = 1
        while (number + 1, Kind.INTERMEDIATE) in self.fetched:
            number += 1
        if self.has_end or self.polls_behind or (1, Kind.START) not in self.fetched or not 1 < number < 999:
            return ""
        return chunk_name(Key(self.id, number, Kind.INTERMEDIATE, ""))


class Follower:
    def __init__(self, bucket: ChunksBucket, site: str, is_notified: Callable[[], bool] = lambda: False) -> None:
        """While `is_notified`, a follower that has caught up leaves the polling to notifications."""
        self.site = site
        #: The bucket has no volume of this radar.
        self.is_unknown = False
        #: How often it has passed over volumes that were older than `backlog`.
        self.jumps = 0
        #: When polling last brought a record, on the monotonic clock.
        self.polled_a_record_at: float | None = None
        self._bucket = bucket
        self._engine = bucket.intake.engine
        self._finder = Finder(bucket, site)
        self._is_notified = is_notified
        self._resume_name = f"bucket {bucket.settings.name} {site}"
        # Until a header says otherwise. Airport radars start with T, as does one WSR-88D.
        self.version = "V08" if site.startswith("T") and site != "TJUA" else "V06"
        self._current: _Followed | None = None
        self._previous: list[_Followed] = []
        self._idle_polls = 0
        #: When it last knew that it had everything, if it has been at work ever since.
        self._working_since: float | None = None
        self._is_resting = False

    @property
    def volume(self) -> VolumeId | None:
        return self._current.id if self._current else None

    def seconds_behind(self, now: float) -> float:
        """For how long it has been trying to catch up."""
        return 0.0 if self._working_since is None else now - self._working_since

    def notice(self, key: Key) -> None:
        """A notification has brought this record, so polling, if it is needed again, starts at its volume."""
        self.version = key.version
        self.is_unknown = False
        if self._is_resting and key.kind not in EXTRA_KINDS and self._finder.is_news(key.volume):
            self._current = _Followed(FoundVolume(key.volume))
            self._previous = []
            self._idle_polls = 0
            self._finder.visit(key.volume)
            self._save_place(key.volume)

    async def run(self) -> None:
        while True:
            if self._working_since is None:
                self._working_since = time.monotonic()
            if not await retry(self._poll, (BucketError, OSError), Backoff(1, 60), self._count_failure):
                self._working_since = None
                await self._rest()

    def _count_failure(self, _error: Exception) -> None:
        self._bucket.stats.reconnects += 1

    async def _rest(self) -> None:
        slower = min(1 + self._idle_polls // 20, 10)  # a radar that is down is asked less and less often
        interval = self._bucket.settings.poll_interval
        self._is_resting = True
        await asyncio.sleep(interval * slower * random.uniform(0.9, 1.1))
        while self._is_notified():
            await asyncio.sleep(interval)
        self._is_resting = False

    async def _poll(self) -> bool:
        """Return whether there may be more to fetch at once."""
        current = self._current = self._current or await self._start()
        self.is_unknown = current is None
        if current is None:
            log.warning("the bucket has no volumes of this site; check its name", site=self.site)
            self._idle_polls += 20
            return False
        self._finder.visit(current.id)
        await self._look_back()
        self._idle_polls = 0 if await self._collect(current) else self._idle_polls + 1
        oldest = next((earlier for earlier in self._previous if self._stage(earlier) is Stage.OPEN), current)
        self._save_place(oldest.id)
        following = await self._following(current)
        if following:
            self._previous.append(current)
            self._current = _Followed(following, self._oldest_wanted())
            self._idle_polls = 0
        return following is not None

    def _save_place(self, volume: VolumeId) -> None:
        self._bucket.intake.pass_position((self._resume_name, json.dumps(volume).encode()))

    async def _start(self) -> _Followed | None:
        """Where an earlier run left off, as far as the settings allow. A first start has no such place."""
        point = await in_thread("state", self._bucket.intake.resume_point, self._resume_name)
        at_start = self._bucket.settings.backlog_at_start
        oldest = self._oldest_wanted() if at_start is None else max(self._oldest_wanted(), time.time() - at_start)
        if point is None:
            found = await (self._finder.newest() if at_start is None else self._finder.first_since(oldest))
        else:
            found = FoundVolume(VolumeId(*json.loads(point.position)))
            if point.heard < oldest:
                found = await self._jump(found, oldest) or found
        return found and _Followed(found, oldest)

    def _oldest_wanted(self) -> float:
        return time.time() - self._bucket.settings.backlog

    async def _following(self, current: _Followed) -> FoundVolume | None:
        idle = self._idle_polls
        # Notifications will not come for what is in the bucket already, so do not rest on a guess.
        is_last_look = self._is_notified()
        may_be_over = current.polls <= 2 or idle >= _QUIET_POLLS or is_last_look
        if not current.has_end and not (may_be_over and (idle or is_last_look)):
            return None
        search = idle in _SEARCH_AT_IDLE_POLLS or (idle > 0 and idle % _SEARCH_EVERY_IDLE_POLLS == 0)
        following = await self._finder.after(
            current.found, look_around=idle % 3 == 2 or is_last_look, search=search or is_last_look
        )
        if following and following.is_older_than(self._oldest_wanted()):
            return await self._jump(following, self._oldest_wanted()) or following
        return following

    async def _jump(self, stale: FoundVolume, oldest: float) -> FoundVolume | None:
        found = await self._finder.oldest_since(stale, oldest)
        if found:
            self.jumps += 1
            log.warning(
                "volumes older than bucket.backlog are passed over; backfill can bring them from the archive",
                site=self.site,
                since=stale.id.iso_time,
                going_on_from=found.id.iso_time,
            )
        return found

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
        chunks = await self._bucket.chunks(volume_prefix(followed.id), followed.listed_after())
        keys = [chunk.key for chunk in chunks]
        if chunks and followed.found.first_written is None:
            followed.found = summarise(chunks)[0]
        followed.polls += 1
        followed.has_end = any(key.kind is Kind.END for key in keys)
        if chunks and not followed.fetched and summarise(chunks)[0].is_older_than(followed.wanted_since):
            if followed.polls == 1:
                about = {"site": followed.id.site, "time": followed.id.iso_time}
                log.warning("a radar's volume is older than backlog, and is not taken", **about)
            return False
        if known := self._engine.find((followed.id, "")):
            followed.version = known.version
        if not followed.version and followed.polls == 1 and not any(key.kind is Kind.START for key in keys):
            return bool(keys)  # the version is in S, which may be a moment behind
        fresh = [key for key in keys if (key.number, key.kind) not in followed.fetched]
        for key in sorted(fresh, key=lambda key: key.kind is not Kind.START):
            if self._engine.holds(key) or await self._fetch(followed, key):
                followed.fetched.add((key.number, key.kind))
        return any((key.number, key.kind) in followed.fetched for key in fresh)

    async def _fetch(self, followed: _Followed, key: Key) -> bool:
        try:
            fetched = await self._bucket.fetch(key._replace(version=followed.version or self.version))
        except BucketError:
            followed.failures[key.number] += 1
            if followed.failures[key.number] < _TRIES_IN_ORDER:
                raise
            return False
        if fetched:
            followed.version = self.version = fetched.version
            self.polled_a_record_at = time.monotonic()
        return fetched is not None
