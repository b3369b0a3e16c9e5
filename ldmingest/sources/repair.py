"""The bucket as a cure: fetches the records that the feed left out."""

import asyncio
import time
from dataclasses import dataclass, field

from ..assembly.volume import Stage, Volume
from ..backoff import Backoff
from ..level2.chunks import volume_prefix
from ..level2.keys import Key, Kind
from .bucket import BucketError, ChunksBucket

_SCAN_SECONDS = 0.5
_LONGEST_RECORD_GAP = 20.0
_FETCHES_PER_TURN = 8
_LONGEST_RETRY = 300.0


@dataclass(slots=True)
class _Case:
    #: When each hole is next worth a request, and the delay after that. 0 stands for the end.
    due: dict[int, tuple[float, float]] = field(default_factory=dict)


class Repairer:
    def __init__(self, bucket: ChunksBucket) -> None:
        self._bucket = bucket
        self._engine = bucket.intake.engine
        self._after = bucket.settings.repair_after
        self._cases: dict[Volume, _Case] = {}
        bucket.stats.detail = "not needed yet"

    async def run(self) -> None:
        backoff = Backoff(1, 60)
        while True:
            await asyncio.sleep(min(_SCAN_SECONDS, self._after))
            assembler = self._engine.assembler
            volumes = [v for v in (*assembler.open.values(), *assembler.given_up.values()) if self._is_ill(v)]
            self._cases = {volume: self._cases.get(volume) or _Case() for volume in volumes}
            try:
                # What was lost comes before what was sent before we subscribed.
                for volume in sorted(volumes, key=lambda volume: not volume.awaited):
                    await self._treat(volume, self._cases[volume])
                    await asyncio.sleep(0)
            except (BucketError, OSError):
                await asyncio.sleep(backoff.next_delay())
            else:
                backoff.reset()

    def _is_ill(self, volume: Volume) -> bool:
        # The bucket's keys cannot tell the testbeds apart.
        has_holes = volume.index.prefix < volume.index.highest
        return not volume.part and not volume.id.testbed and (has_holes or self._lacks_end(volume))

    def _lacks_end(self, volume: Volume) -> bool:
        overdue = time.monotonic() - volume.quiet_since > _LONGEST_RECORD_GAP
        return volume.end is None and (volume.superseded or overdue or volume.stage is Stage.GIVEN_UP)

    async def _treat(self, volume: Volume, case: _Case) -> None:
        now = time.monotonic()
        holes = volume.index.holes() + ([0] if self._lacks_end(volume) else [])
        case.due = {n: case.due.get(n, (now + self._after, self._after)) for n in holes}
        for number in [n for n in holes if case.due[n][0] <= now][:_FETCHES_PER_TURN]:
            if number:
                keys = [Key(volume.id, number, Kind.START if number == 1 else Kind.INTERMEDIATE, "")]
            else:
                keys = await self._bucket.keys(volume_prefix(volume.id))
            for key in keys:
                if not volume.stage.is_final and not self._engine.holds(key):
                    await self._bucket.fetch(key._replace(version=volume.version))
            delay = min(case.due[number][1] * 2, _LONGEST_RETRY)
            case.due[number] = (time.monotonic() + case.due[number][1], delay)
