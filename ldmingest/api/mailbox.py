"""Keeps what a producer makes until the caller's loop takes it, and slows the producer when too much waits."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Coroutine
from typing import Any, Generic, TypeVar

from ..errors import Error
from ..runtime.gate import Gate

T = TypeVar("T")
MAX_WAITING_BYTES = 16 << 20
_BYTES_FOR_EACH = 1024


class Mailbox(Generic[T]):
    def __init__(self, gate: Gate) -> None:
        self._gate = gate
        self._waiting: asyncio.Queue[tuple[T, int]] = asyncio.Queue()
        self._bytes = 0

    def put(self, item: T, size: int) -> None:
        self._waiting.put_nowait((item, size))
        self._weigh(size + _BYTES_FOR_EACH)

    async def take(self, producer: asyncio.Task[None]) -> T:
        """Once nothing waits, a failure of the producer is raised."""
        if self._waiting.empty():
            arrival = asyncio.ensure_future(self._waiting.get())
            try:
                await asyncio.wait([arrival, producer], return_when=asyncio.FIRST_COMPLETED)
                if not arrival.done():
                    raise producer.exception() or Error("the stream has ended")
                item, size = arrival.result()
            finally:
                arrival.cancel()
        else:
            item, size = self._waiting.get_nowait()
        self._weigh(-size - _BYTES_FOR_EACH)
        return item

    def _weigh(self, change: int) -> None:
        self._bytes += change
        self._gate.hold("caller", self._bytes > MAX_WAITING_BYTES)


@contextlib.asynccontextmanager
async def running(
    work: Coroutine[Any, Any, None], stop: asyncio.Event | None = None
) -> AsyncIterator[asyncio.Task[None]]:
    """At the end the work is cancelled, or with `stop` asked to stop, and waited for."""
    task = asyncio.create_task(work)
    try:
        yield task
    finally:
        if stop:
            stop.set()
        else:
            task.cancel()
        await asyncio.gather(task, return_exceptions=True)
