"""A product queue, and an LDM-6 server that feeds subscribers from it."""

import asyncio
import itertools
import socket
import time
from collections.abc import Callable
from typing import NamedTuple

from ...errors import Error, describe
from ...ldm.feedtypes import NEXRAD2
from ...ldm.product import Info
from ...ldm.upstream import Mode, Request, Sender, blkdata_start, hereis_start, notification
from ...level2.keys import Key
from ...runtime.gate import wait_for_wake
from ...runtime.log import log

_HEARTBEAT_SECONDS = 30.0
_REQUEST_SECONDS = 60.0


class Queued(NamedTuple):
    info: Info
    load: Callable[[], bytes]


class ProductQueue:
    """Positions count from the first product ever inserted."""

    def __init__(self, capacity: int | None = None) -> None:
        self.subscribed = asyncio.Event()
        self.watchers: set[asyncio.Event] = set()
        self._items: list[Queued] = []
        self._forgotten = 0
        self._capacity = capacity

    def insert(self, key: Key, signature: bytes, size: int, load: Callable[[], bytes]) -> None:
        seconds, microseconds = divmod(time.time_ns() // 1000, 1_000_000)
        sequence = key.volume.number * 1000 + key.number
        info = Info(seconds, microseconds, signature, "ldmingest-replay", NEXRAD2, sequence, str(key), size)
        self._items.append(Queued(info, load))
        if self._capacity and len(self._items) > self._capacity:
            del self._items[0]
            self._forgotten += 1
        for watcher in self.watchers:
            watcher.set()

    def position_after(self, signature: bytes | None) -> int:
        found = (n + 1 for n, item in enumerate(self._items) if item.info.signature == signature)
        return self._forgotten + next(found, 0)

    def next_from(self, position: int) -> tuple[int, Queued] | None:
        """The first product at or after a position, and the position after that."""
        place = max(0, position - self._forgotten)
        return (self._forgotten + place + 1, self._items[place]) if place < len(self._items) else None


async def serve(queue: ProductQueue, listener: socket.socket) -> None:
    loop, ids = asyncio.get_running_loop(), itertools.count(1)
    async with asyncio.TaskGroup() as connections:
        while True:
            peer, address = await loop.sock_accept(listener)
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            connections.create_task(_Connection(queue, peer, next(ids)).run(address[0]))


class _Connection:
    def __init__(self, queue: ProductQueue, peer: socket.socket, number: int) -> None:
        self._queue = queue
        self._peer = peer
        self._session = Sender(number)
        self._loop = asyncio.get_running_loop()
        self._wake = asyncio.Event()

    async def run(self, host: str) -> None:
        self._queue.watchers.add(self._wake)
        try:
            async with asyncio.TaskGroup() as halves:
                halves.create_task(self._listen())
                halves.create_task(self._speak(host))
        except* (Error, OSError) as ended:
            if self._session.request:
                log.info("subscriber left", host=host, detail=describe(ended.exceptions[0]))
        finally:
            self._queue.watchers.discard(self._wake)
            self._peer.close()

    async def _listen(self) -> None:
        while data := await self._loop.sock_recv(self._peer, 1 << 16):
            self._session.feed(data)
            self._wake.set()
        raise Error("it closed the connection")

    async def _flush(self) -> None:
        await self._loop.sock_sendall(self._peer, self._session.take_outgoing())

    async def _until(self, done: Callable[[], object], seconds: float) -> None:
        async with asyncio.timeout(seconds):
            await self._flush()
            while not done():
                await wait_for_wake(self._wake, seconds)
                await self._flush()

    async def _speak(self, host: str) -> None:
        session, queue = self._session, self._queue
        await self._until(lambda: session.request, _REQUEST_SECONDS)
        request = session.request
        assert request is not None
        log.info("subscriber joined", host=host, resuming=request.after is not None)
        queue.subscribed.set()
        # LDM's own programs lose calls that arrive with the reply; this also lets a first insert run.
        await asyncio.sleep(0.1)
        position, heartbeat_due = queue.position_after(request.after), 0.0
        while True:
            if found := queue.next_from(position):
                position, item = found
                if request.covers(item.info):
                    await self._send(request, item)
                    heartbeat_due = 0.0
                await asyncio.sleep(0)
            elif self._loop.time() >= heartbeat_due:
                session.nullproc()
                await self._answered()
                heartbeat_due = self._loop.time() + _HEARTBEAT_SECONDS
            else:
                await wait_for_wake(self._wake, heartbeat_due - self._loop.time())
                await self._flush()

    async def _answered(self) -> None:
        await self._until(lambda: self._session.awaiting is None, 300)

    async def _send(self, request: Request, item: Queued) -> None:
        session, info = self._session, item.info
        start = hereis_start(info)
        if request.mode is Mode.NOTIFY:
            await self._loop.sock_sendall(self._peer, notification(info))
            return
        if request.mode is Mode.ALTERNATE:
            session.offer(info)
            await self._answered()
            if not session.offer_taken:
                return
            start = blkdata_start(info)
        await self._loop.sock_sendall(self._peer, start + item.load() + bytes(-info.size % 4))
