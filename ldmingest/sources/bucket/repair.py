"""The bucket as a cure: fetches the records that the feed left out."""

import asyncio
import time

from ...level2.assembly.volume import Stage, WorkingVolume
from ...level2.keys import Key, Kind, volume_prefix
from ...runtime.retry import Backoff, retry
from ...runtime.waiting import wait_for_look
from ..s3 import BucketError
from .chunks import ChunksBucket

_SCAN_SECONDS = 0.5
_LONGEST_RECORD_GAP = 20.0
_FETCHES_PER_TURN = 8
_LONGEST_RETRY = 300.0


#: For each hole, when it is next worth a request and the delay after that. 0 stands for the end.
_Schedule = dict[int, tuple[float, float]]


class Repairer:
    def __init__(self, bucket: ChunksBucket) -> None:
        self._bucket = bucket
        self._engine = bucket.intake.engine
        self._after = bucket.settings.repair_after
        self._schedules: dict[WorkingVolume, _Schedule] = {}
        bucket.stats.detail = "not needed yet"

    async def run(self) -> None:
        while True:
            may_have_holes = self._engine.assembler.open or self._schedules
            await wait_for_look(seconds=min(_SCAN_SECONDS, self._after) if may_have_holes else self._after)
            await retry(self._repair_all, (BucketError, OSError), Backoff(1, 60))

    async def _repair_all(self) -> None:
        assembler = self._engine.assembler
        volumes = [v for v in (*assembler.open.values(), *assembler.given_up.values()) if self._needs_repair(v)]
        self._schedules = {volume: self._schedules.get(volume, {}) for volume in volumes}
        if not volumes:  # nothing would be asked, so nothing would show that the bucket is back
            self._bucket.s3.failure = None
        # What was lost comes before what was sent before we subscribed.
        for volume in sorted(volumes, key=lambda volume: not volume.awaited):
            await self._repair(volume)
            await asyncio.sleep(0)

    def _needs_repair(self, volume: WorkingVolume) -> bool:
        # The bucket's keys cannot tell the testbeds apart.
        has_holes = volume.index.prefix < volume.index.highest
        return not volume.file_kind and not volume.id.testbed and (has_holes or self._lacks_end(volume))

    def _lacks_end(self, volume: WorkingVolume) -> bool:
        overdue = time.monotonic() - volume.quiet_since > _LONGEST_RECORD_GAP
        return volume.end is None and (volume.superseded or overdue or volume.stage is Stage.GIVEN_UP)

    async def _repair(self, volume: WorkingVolume) -> None:
        now = time.monotonic()
        holes = volume.index.holes() + ([0] if self._lacks_end(volume) else [])
        due = self._schedules[volume] = {
            n: self._schedules[volume].get(n, (now + self._after, self._after)) for n in holes
        }
        for number in [n for n in holes if due[n][0] <= now][:_FETCHES_PER_TURN]:
            # First, so that a hole whose request fails does not keep the others waiting.
            due[number] = (time.monotonic() + due[number][1], min(due[number][1] * 2, _LONGEST_RETRY))
            if number:
                keys = [Key(volume.id, number, Kind.START if number == 1 else Kind.INTERMEDIATE, "")]
            else:
                keys = [chunk.key for chunk in await self._bucket.chunks(volume_prefix(volume.id))]
            for key in keys:
                if not volume.stage.is_final and not self._engine.holds(key):
                    await self._bucket.fetch(key._replace(version=volume.version))
