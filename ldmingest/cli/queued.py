"""The product queue as commands read it: from its files, so the daemon need not be running. Everything here blocks."""

import contextlib
import math
import time
from collections.abc import Iterable, Iterator
from itertools import chain, takewhile
from typing import Any

from ..config.settings import Config
from ..errors import Error
from ..ingest.upkeep import QueueStatus
from ..ldm.posix import Selector
from ..runtime.buffer import Data
from ..runtime.control_client import ControlClient
from ..runtime.status import as_json
from ..store.queue import FOLDER, ProductQueue, QueueEntry

_BATCH_BYTES = 4 << 20


class NoQueue(Error):
    """The state directory has none."""


class QueueReader:
    def __init__(self, config: Config) -> None:
        """Raises NoQueue."""
        self._config = config
        self.queue = self._look()
        #: Products that a running daemon dropped before they could be read, or that are damaged.
        self.missed = 0

    def _look(self) -> ProductQueue:
        state_dir = self._config.state_path
        if (queue := ProductQueue.look(str(state_dir / FOLDER))) is None:
            raise NoQueue(
                f"there is no product queue in {state_dir}; give the daemon's -c FILE or --data-dir\n"
                "a daemon keeps one only for pqact, pipe or [server], or with always = true under [queue]"
            )
        return queue

    def position_at(self, wall: float | None) -> int:
        """None is the start of the queue."""
        return 0 if wall is None else self.queue.inserted_since_now(wall)

    def batches(
        self, position: int, selector: Selector | None = None, pause: float = 0, until: float | None = None
    ) -> Iterator[list[QueueEntry]]:
        """With a pause it looks for more so often, up to the time `until`. Each look ends with an empty batch."""
        until = math.inf if until is None else until
        looked_at = time.time()
        while True:
            cursor = self.queue.cursor(position)
            while entries := list(takewhile(lambda entry: entry.inserted <= until, cursor.read_now())):
                yield from _by_size(entry for entry in entries if selector is None or selector.selects(entry.info))
            self.missed += cursor.missed
            yield []
            if not pause or looked_at > until:
                return
            time.sleep(pause)
            looked_at = time.time()
            before = self.queue
            self.queue = self._look()
            position = self.queue.seq(before.end_ordinal) if self.queue.identity == before.identity else 0

    def between(self, start: int = 0, end: int | None = None) -> Iterator[QueueEntry]:
        """Two positions."""
        entries = chain.from_iterable(self.batches(max(start, self.queue.start)))
        return entries if end is None else takewhile(lambda entry: entry.seq < end, entries)

    def with_data(self, batch: list[QueueEntry]) -> Iterator[tuple[QueueEntry, Data]]:
        for entry, data in zip(batch, self.queue.read(batch), strict=True):
            if data is None:
                self.missed += 1
            else:
                yield entry, data

    def figures(self) -> dict[str, Any]:
        """The daemon's if it runs: only it knows the size in force, and ages that no step of the clock has bent."""
        with contextlib.suppress(Error), contextlib.closing(ControlClient(self._config.state_path)) as client:
            return client.ask("queue") | {"in_use": True}
        settings = self._config.queue
        limits = {"max_size": settings.max_size, "max_age": settings.max_age, "minutes_when_full": None}
        return dict(as_json(QueueStatus.of(self.queue)), **limits, in_use=False)


def _by_size(entries: Iterable[QueueEntry]) -> Iterator[list[QueueEntry]]:
    batch: list[QueueEntry] = []
    size = 0
    for entry in entries:
        batch.append(entry)
        size += entry.wire_size
        if size >= _BATCH_BYTES:
            yield batch
            batch = []
            size = 0
    if batch:
        yield batch
