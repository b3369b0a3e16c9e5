"""Supplies the server from the product queue. The kernel sends each product straight from the queue's files."""

import asyncio
import contextlib
import os
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby

from ..ldm.upstream import blkdata_start
from ..runtime.openfile import OpenFile
from ..store.queue import Cursor, ProductQueue, QueueEntry
from ..store.queue.frames import CALL_START_SIZE
from .splicing import FileParcel, Splicer, bring_into_cache
from .supply import NotReady

#: What was written or read this lately is taken to be in the page cache still.
_WARM_SECONDS = 10.0
_MAX_REMEMBERED = 16_384
_PARCEL_BYTES = 600_000


class QueueSupply:
    def __init__(self, queue: ProductQueue) -> None:
        self._queue = queue
        self._files: dict[str, OpenFile] = {}
        self._splicer = Splicer() if hasattr(os, "splice") else None
        # By sequence number, the oldest first: when each product was last read, for whichever downstream.
        self._read_at: dict[int, float] = {}
        self._is_sound: dict[int, bool] = {}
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

    def holds(self, product: QueueEntry) -> bool:
        return product.seq >= self._queue.start

    def parcel(self, products: Sequence[QueueEntry]) -> FileParcel | None:
        first = products[0]
        pieces = []
        total = 0
        is_fresh = self._is_fresh(first)  # and then so are those after it
        if not (file := self._open(first, is_fresh)):
            return None
        for product in products:
            seq = product.seq
            size = product.wire_size + CALL_START_SIZE
            is_usable = (is_fresh or seq in self._read_at) and seq not in self._damaged
            if not is_usable or product.path != first.path or total > _PARCEL_BYTES:
                break
            pieces.append((product.offset - CALL_START_SIZE, size))
            total += size
        return FileParcel(b"", file, pieces, total, self._splicer)

    def offered_parcel(self, product: QueueEntry) -> FileParcel | None:
        if not (file := self._open(product, self._is_fresh(product))):
            return None
        size = product.wire_size - product.info_size
        return FileParcel(blkdata_start(product.info), file, [(product.data_offset, size)], size, None)

    def _is_fresh(self, product: QueueEntry) -> bool:
        return abs(time.time() - product.inserted) < _WARM_SECONDS and self._queue.is_recent(product)

    def _open(self, product: QueueEntry, is_fresh: bool) -> OpenFile | None:
        if not is_fresh and product.seq not in self._read_at:
            raise NotReady
        if product.seq in self._damaged:
            return None
        if product.path not in self._files:
            try:
                self._files[product.path] = OpenFile(os.open(product.path, os.O_RDONLY))
            except FileNotFoundError:
                return None
        return self._files[product.path]

    async def prepare(self, products: Sequence[QueueEntry]) -> None:
        """The first read of a product checks it. Downstreams that are at the same place share one read."""
        async with self._one_reader:
            cold = [product for product in products if product.seq not in self._read_at]
            if cold:
                checked = [product for product in cold if product.seq in self._is_sound]
                unchecked = [product for product in cold if product.seq not in self._is_sound]
                found = await self._queue.in_thread(partial(self._read, checked, unchecked))
                self._is_sound.update(found)
                self._damaged.update(seq for seq, is_sound in found.items() if not is_sound)
                self._read_at.update(dict.fromkeys((product.seq for product in cold), time.monotonic()))

    def _read(self, checked: list[QueueEntry], unchecked: list[QueueEntry]) -> dict[int, bool]:
        for path, neighbours in groupby(checked, lambda product: product.path):
            with contextlib.suppress(FileNotFoundError):
                bring_into_cache(path, [(product.offset, product.wire_size) for product in neighbours])
        found = self._queue.read(unchecked)
        return {product.seq: data is not None for product, data in zip(unchecked, found, strict=True)}

    def maintain(self) -> None:
        self._files.clear()
        cold_before = time.monotonic() - _WARM_SECONDS
        latest = list(self._read_at.items())[-_MAX_REMEMBERED:]
        self._read_at = {seq: at for seq, at in latest if at > cold_before}
        if len(self._is_sound) > 2 * _MAX_REMEMBERED:
            self._is_sound = dict(list(self._is_sound.items())[-_MAX_REMEMBERED:])
        self._damaged = {seq for seq in self._damaged if seq in self._is_sound or seq in self._read_at}
