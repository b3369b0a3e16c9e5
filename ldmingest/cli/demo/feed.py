"""The demo: simulated radars feed the real daemon over real LDM-6 on loopback."""

import asyncio
import hashlib
import itertools
import random
import socket
from dataclasses import replace
from datetime import UTC, datetime

from ...app.daemon import Daemon
from ...config.sections.upstream import Upstream
from ...config.settings import Config
from ...level2.keys import VolumeId, to_stamp
from ...level2.records import Record
from ...runtime.address import Address
from ...runtime.listen import bound_address, listen
from ...runtime.log import log
from ..replay.server import ProductQueue, serve
from .simulator import Radar, simulate_volume

_RADARS = [
    Radar("SIM1", 35.3, -97.3),
    Radar("SIM2", 32.6, -97.3),
    Radar("SIM3", 41.7, -93.7),
    Radar("SIM4", 39.8, -104.5),
]
_RECORD_SECONDS = 0.35
_GAP_SECONDS = 2.0
_LOST_RECORD = 6
_LOST_FOR_SECONDS = 9.0
_LOSS_EVERY_VOLUMES = 8
_QUEUE_CAPACITY = 1000


async def run_demo(config: Config, http: socket.socket | None, stop: asyncio.Event) -> None:
    """`config` gives the folders, the layout and any outputs; the demo supplies the feed."""
    queue = ProductQueue(_QUEUE_CAPACITY)
    with listen(Address("127.0.0.1", 0), "the loopback address") as listener:
        config = replace(
            config,
            upstream=(Upstream(bound_address(listener), "simulated radars"),),
            sites=(),
            server=None,
            bucket=None,
            assembly=replace(config.assembly, gap_timeout=_GAP_SECONDS, verify="full"),
        )
        daemon = Daemon(config, http=http, simulated=True)
        feed = [asyncio.create_task(serve(queue, listener))]
        feed += [asyncio.create_task(_scan(radar, place, queue)) for place, radar in enumerate(_RADARS)]
        try:
            await daemon.run(stop)
        finally:
            for task in feed:
                task.cancel()
            await asyncio.gather(*feed, return_exceptions=True)


async def _scan(radar: Radar, place: int, queue: ProductQueue) -> None:
    chance, loop = random.Random(place), asyncio.get_running_loop()
    await queue.subscribed.wait()
    await asyncio.sleep(place * 0.4)
    for turn in itertools.count():
        volume = VolumeId(radar.site, to_stamp(datetime.now(UTC)), (100 * place + turn) % 999 + 1)
        records = await asyncio.to_thread(simulate_volume, radar, volume, extras=(turn + place) % 6 == 0)
        for record in records:
            delay = _RECORD_SECONDS * 1.5 if chance.random() < 0.15 else 0
            if place == 1 and turn % _LOSS_EVERY_VOLUMES == 0 and record.key.number == _LOST_RECORD:
                delay = _LOST_FOR_SECONDS
                log.info("demo: losing a record for a while", key=str(record.key), seconds=delay)
            loop.call_later(delay, _insert, queue, record)
            await asyncio.sleep(_RECORD_SECONDS)


def _insert(queue: ProductQueue, record: Record) -> None:
    data = bytes(record.data)
    signature = hashlib.md5(str(record.key).encode() + data, usedforsecurity=False).digest()
    queue.insert(record.key, signature, len(data), lambda: data)
