"""The demo: simulated radars feed the real daemon over real LDM-6 on loopback."""

import asyncio
import hashlib
import socket
from dataclasses import replace

from ...app.daemon import Daemon
from ...config.sections.upstream import Upstream
from ...config.settings import Config
from ...level2.records import Record
from ...runtime.address import Address
from ...runtime.listen import bound_address, listen
from ..replay.server import Playlist, serve
from .radars import run_radars

_GAP_SECONDS = 2.0
_PLAYLIST_CAPACITY = 1000


async def run_demo(config: Config, http: socket.socket | None, stop: asyncio.Event) -> None:
    """`config` gives the folders, the layout and any outputs; the demo supplies the feed."""
    playlist = Playlist(_PLAYLIST_CAPACITY)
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
        feed.append(asyncio.create_task(_scan(playlist)))
        try:
            await daemon.run(stop)
        finally:
            for task in feed:
                task.cancel()
            await asyncio.gather(*feed, return_exceptions=True)


async def _scan(playlist: Playlist) -> None:
    await playlist.subscribed.wait()
    await run_radars(lambda record: _insert(playlist, record))


def _insert(playlist: Playlist, record: Record) -> None:
    data = bytes(record.data)
    signature = hashlib.md5(str(record.key).encode() + data, usedforsecurity=False).digest()
    playlist.insert(record.key, signature, len(data), lambda: data)
