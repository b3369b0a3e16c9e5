"""The demo's radars at work: when each record is sent, and which come late."""

import asyncio
import itertools
import random
from collections.abc import Callable
from datetime import UTC, datetime

from ...level2.keys import VolumeId, to_stamp
from ...level2.records import Record
from ...runtime.log import log
from .simulator import DEMO_RADARS, FULL_SCAN, Radar, simulate_volume

_RECORD_SECONDS = 0.35
#: The first volume comes as a backlog would, so that there is soon something to see.
_FIRST_RECORD_SECONDS = 0.06
_LOSING_SITE = "SIM2"
#: It lies in the lowest sweep, so that the picture shows the hole.
_LOST_RECORD = 6
_LOST_PAST_THE_END_SECONDS = 6.0
_LOSS_EVERY_VOLUMES = 4


async def run_radars(send: Callable[[Record], None]) -> None:
    simulating = asyncio.Lock()  # one at a time, to leave the event loop its share
    async with asyncio.TaskGroup() as radars:
        for place, radar in enumerate(DEMO_RADARS):
            radars.create_task(_scan(radar, place, send, simulating))


async def _scan(radar: Radar, place: int, send: Callable[[Record], None], simulating: asyncio.Lock) -> None:
    chance, loop = random.Random(place), asyncio.get_running_loop()
    for turn in itertools.count():
        async with simulating:
            volume = VolumeId(radar.site, to_stamp(datetime.now(UTC)), (100 * place + turn) % 999 + 1)
            extras = (turn + place) % 6 == 0
            records = await asyncio.to_thread(simulate_volume, radar, volume, extras=extras, scan=FULL_SCAN)
        pause = _RECORD_SECONDS if turn else _FIRST_RECORD_SECONDS
        is_lossy = radar.site == _LOSING_SITE and turn % _LOSS_EVERY_VOLUMES == 0
        lost = records.pop(_LOST_RECORD - 1) if is_lossy else None
        if lost:
            log.info("demo: losing a record for a while", key=str(lost.key))
        for record in records:
            loop.call_later(pause * 1.5 if chance.random() < 0.15 else 0, send, record)
            await asyncio.sleep(pause)
        if lost:
            loop.call_later(_LOST_PAST_THE_END_SECONDS, send, lost)
