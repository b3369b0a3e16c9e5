"""The demo: simulated radars feed the real daemon over real LDM-6 on loopback."""

import asyncio
import contextlib
import hashlib
import itertools
import random
import socket
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from ...app.daemon import Daemon
from ...config.sections import Upstream
from ...config.settings import Config
from ...errors import Error
from ...level2.keys import VolumeId, to_stamp
from ...level2.records import Record
from ...level2.stations import is_simulated
from ...runtime.address import Address
from ...runtime.listen import bound_address, listen
from ...runtime.log import log
from ...runtime.threads import in_thread
from ...store.ledger.volumes import Row
from ...store.state import Role, open_state
from ..replay.server import Playlist, serve
from .simulator import DEMO_RADARS, FULL_SCAN, Radar, simulate_volume

_GAP_SECONDS = 2.0
_PLAYLIST_CAPACITY = 1000
_RECORD_SECONDS = 0.35
#: The first volume comes as a backlog would, so that there is soon something to see.
_FIRST_RECORD_SECONDS = 0.06
_LOSING_SITE = "SIM2"
#: It lies in the lowest sweep, so that the picture shows the hole.
_LOST_RECORD = 6
_LOST_PAST_THE_END_SECONDS = 6.0
_LOSS_EVERY_VOLUMES = 4
#: About half an hour's volumes.
_MOST_BYTES = 200_000_000
#: In the state directory. A demo of an earlier release kept everything, and an upgrade must not start deleting.
_BOUNDED_MARK = "demo-is-bounded"


async def run_demo(config: Config, http: socket.socket | None, stop: asyncio.Event) -> None:
    """`config` gives the folders, the layout and any outputs; the demo supplies the feed."""
    playlist = Playlist(_PLAYLIST_CAPACITY)
    earlier = await in_thread("demo", _last_volumes, config)
    mark = config.state_path / _BOUNDED_MARK
    is_bounded = mark.exists() or not any(map(is_simulated, earlier))
    if is_bounded and not config.retention.is_on:
        config = replace(config, retention=replace(config.retention, max_size=_MOST_BYTES))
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
        feed = [asyncio.create_task(serve(playlist, listener))]
        feed.append(asyncio.create_task(_fill(playlist, earlier, mark if is_bounded else None)))
        try:
            await daemon.run(stop)
        finally:
            for task in feed:
                task.cancel()
            await asyncio.gather(*feed, return_exceptions=True)


def _last_volumes(config: Config) -> dict[str, list[Row]]:
    """By site, the newest first. It blocks. If the state cannot be read, the daemon will say why."""
    with (
        contextlib.suppress(Error, OSError),
        contextlib.closing(open_state(Role.READER, config.data_dir, config.state_path)) as state,
    ):
        return {site: state.store.ledger.newest_of(site, 2) for site in state.store.ledger.sites()}
    return {}


async def _fill(playlist: Playlist, earlier: dict[str, list[Row]], mark: Path | None) -> None:
    await playlist.subscribed.wait()
    if mark:
        with contextlib.suppress(OSError):  # the daemon reports its state directory
            await in_thread("demo", mark.touch)
    await run_radars(lambda record: _insert(playlist, record), earlier)


def _insert(playlist: Playlist, record: Record) -> None:
    data = bytes(record.data)
    signature = hashlib.md5(str(record.key).encode() + data, usedforsecurity=False).digest()
    playlist.insert(record.key, signature, len(data), lambda: data)


async def run_radars(send: Callable[[Record], None], earlier: dict[str, list[Row]]) -> None:
    simulating = asyncio.Lock()  # one at a time, to leave the event loop its share
    async with asyncio.TaskGroup() as radars:
        for place, radar in enumerate(DEMO_RADARS):
            radars.create_task(_scan(radar, place, send, simulating, earlier.get(radar.site, [])))


async def _scan(
    radar: Radar, place: int, send: Callable[[Record], None], simulating: asyncio.Lock, earlier: list[Row]
) -> None:
    chance = random.Random(place)
    loop = asyncio.get_running_loop()
    # It finishes what an earlier run had begun, and numbers on from there, so that a restart loses nothing.
    for row in reversed(earlier):
        if not row.has_whole_file:
            async with simulating:
                records = await in_thread("demo", partial(simulate_volume, radar, row.id, scan=FULL_SCAN))
            held = row.volume().index
            for record in (record for record in records if record.key.number not in held):
                send(record)
    last_number = earlier[0].id.number if earlier else 100 * place
    for turn in itertools.count():
        async with simulating:
            volume = VolumeId(radar.site, to_stamp(datetime.now(UTC)), (last_number + turn) % 999 + 1)
            extras = (turn + place) % 6 == 0
            records = await in_thread("demo", partial(simulate_volume, radar, volume, extras=extras, scan=FULL_SCAN))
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
