"""Supplies the server from the product queue. The kernel sends each product straight from the queue's files."""

import asyncio
import os
import socket
import time
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from ..errors import Error
from ..queue import Cursor, Entry, ProductQueue

#: What was written or read this lately is taken to be in the page cache still.
_WARM_SECONDS = 10.0
_MAX_WARM = 16_384


class _OpenFile:
    """It closes once nothing is being sent from it."""

    def __init__(self, path: str) -> None:
        self.descriptor = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self.descriptor)


class _FileBody(NamedTuple):
    file: _OpenFile
    offset: int
    size: int

    def send(self, link: socket.socket, sent: int) -> int:
        count = os.sendfile(link.fileno(), self.file.descriptor, self.offset + sent, self.size - sent)
        if not count:
            raise Error("a file of the queue was cut short")
        return count


class QueueSupply:
    def __init__(self, queue: ProductQueue) -> None:
        self._queue = queue
        self._files: dict[str, _OpenFile] = {}
        # By sequence number, the oldest first: when each product was last read, for whichever downstream.
        self._read_at: dict[int, float] = {}
        self._damaged: set[int] = set()
        self._one_reader = asyncio.Lock()

    @property
    def listeners(self) -> set[Callable[[], None]]:
        return self._queue.listeners

    def knows(self, signature: bytes) -> bool:
        return self._queue.has_signature(signature)

    async def start(self, after: bytes | None, since: float) -> Cursor:
        queue = self._queue
        resumed = queue.after_signature(after) if after else None
        if resumed is not None and not self.gone_after(resumed):
            return queue.cursor(resumed)
        first_wanted = await queue.inserted_since(since)
        lost_nothing_wanted = resumed is None or first_wanted > queue.start
        return queue.cursor(first_wanted if lost_nothing_wanted else resumed)

    def gone_after(self, position: int) -> int:
        return self._queue.count(position, self._queue.start)

    def holds(self, product: Entry) -> bool:
        return product.seq >= self._queue.start

    def is_ready(self, product: Entry) -> bool:
        if product.seq in self._read_at:
            return True
        return abs(time.time() - product.inserted) < _WARM_SECONDS and self._queue.is_recent(product)

    async def prepare(self, products: Sequence[Entry]) -> None:
        """Reading them also checks them. Downstreams that are at the same place share the one read."""
        async with self._one_reader:
            cold = [product for product in products if product.seq not in self._read_at]
            if cold:
                self._damaged.update(await self._queue.in_thread(partial(self._find_damaged, cold)))
                self._read_at.update(dict.fromkeys((product.seq for product in cold), time.monotonic()))

    def _find_damaged(self, products: list[Entry]) -> list[int]:
        return [product.seq for product, data in zip(products, self._queue.read(products), strict=True) if data is None]

    def open(self, product: Entry, *, with_info: bool) -> _FileBody | None:
        if product.seq in self._damaged:
            return None
        file = self._files.get(product.path)
        if file is None:
            try:
                file = self._files[product.path] = _OpenFile(product.path)
            except FileNotFoundError:
                return None
        skipped = 0 if with_info else product.info_size
        return _FileBody(file, product.offset + skipped, product.wire_size - skipped)

    def tend(self) -> None:
        self._files.clear()
        cold_before = time.monotonic() - _WARM_SECONDS
        latest = list(self._read_at.items())[-_MAX_WARM:]
        self._read_at = {seq: at for seq, at in latest if at > cold_before}
        self._damaged &= self._read_at.keys()
