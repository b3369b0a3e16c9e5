"""The product queue: when it is on, its limits, and what it tells about itself."""

import asyncio
import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

from prometheus_client.core import Metric

from ...config.settings import Config
from ...errors import describe
from ...runtime.log import log
from ...runtime.problems import Area
from ...runtime.status import single
from ...runtime.threads import in_thread
from ...runtime.units import say_size
from ...store.queue import FOLDER, Limits, ProductQueue, QueueDisk, Usage
from ..node import Node
from ..part import Apply, NeedsRestart, Part
from .assembly import AssemblyPart

_TEND_SECONDS = 1.0
_LEAST_MEMORY_SECONDS = 6 * 3600.0


def _limits(config: Config) -> Limits:
    backlogs = [source.backlog for source in (*config.upstream, config.bucket) if source]
    remember = max(_LEAST_MEMORY_SECONDS, 2 * max(backlogs, default=0))
    return Limits(config.queue.max_size, config.queue.max_age, remember)


class QueuePart(Part):
    reloads = ("queue",)

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        #: None while nothing needs a queue.
        self.queue: ProductQueue | None = None
        #: What an earlier run left, if the queue is off now. Only to be read.
        self.leftover: ProductQueue | None = None
        self._usage: Usage | None = None

    def _is_needed(self, config: Config) -> bool:
        return bool(config.pqact or config.server or config.queue.always or self.node.pipe)

    async def open(self) -> None:
        node, folder = self.node, f"{self.node.store.state_dir}/{FOLDER}"
        if self._is_needed(node.config):
            disk = QueueDisk(sync=node.config.output.fsync)
            self.queue = await in_thread("queue", ProductQueue.open, folder, _limits(node.config), disk, node.clock.now)
            self._usage = self.queue.usage()
            node.control.handlers["queue"] = self._tell_usage
        elif leftover := await in_thread("queue", ProductQueue.look, folder):
            self.leftover = leftover
            log.info("the queue is no longer used, so its folder may be deleted", folder=folder)

    async def run(self) -> None:
        if (queue := self.queue) is None:
            return
        with contextlib.closing(queue):
            while True:
                self._tend(queue)
                await asyncio.sleep(_TEND_SECONDS)

    def _tend(self, queue: ProductQueue) -> None:
        problems, failure = self.node.problems, None
        try:
            queue.tend(is_disk_full=self.node.part(AssemblyPart).health.is_out_of_room)
        except OSError as error:
            failure = error
        usage = self._usage = queue.usage()
        if failure := failure or usage.trouble:
            problems.report(
                Area.QUEUE,
                "upkeep",
                what="The product queue cannot index or remove its older files",
                cause=describe(failure),
                cure=f"Check that the disk of {queue.folder} has room and can be written. No product is lost by this.",
            )
        else:
            problems.clear(Area.QUEUE, "upkeep")
        if usage.is_cramped and (wanted := queue.limits.max_size):
            problems.report(
                Area.QUEUE,
                "room",
                what=f"The product queue has only {say_size(usage.reserved)} of its {say_size(wanted)}",
                cause=f"The disk of {queue.folder} has no room for the rest.",
                cure="Free some room, move state_dir to a larger disk, or lower max_size under [queue].",
            )
        else:
            problems.clear(Area.QUEUE, "room")

    def prepare_reload(self, config: Config) -> Apply | None:
        queue = self.queue
        if self._is_needed(config) != (queue is not None):
            raise NeedsRestart("whether there is a product queue")

        async def apply() -> None:
            if queue and queue.limits != _limits(config):
                with contextlib.suppress(OSError):  # the next upkeep reports it
                    queue.resize(_limits(config))

        return apply

    async def _tell_usage(self, request: dict[str, Any], payload: bytes) -> dict[str, Any]:
        return dict(self.status()["queue"])

    def status(self) -> dict[str, Any]:
        if self.queue is None:
            return {"queue": None}
        return {"queue": self.queue.usage().public() | {"duplicates": self.node.stats.totals["queue_duplicates"]}}

    def metrics(self) -> Iterable[Metric]:
        return self._metrics(self.queue, self._usage) if self.queue and self._usage else ()

    def _metrics(self, queue: ProductQueue, usage: Usage) -> Iterator[Metric]:
        yield single("queue_products", "Products in the queue.", usage.products)
        yield single("queue_bytes", "Bytes that the queue's products take.", usage.used)
        yield single("queue_max_bytes", "The size that the queue may grow to.", usage.max_size)
        yield single("queue_age_seconds", "How long ago the oldest product in the queue came.", usage.seconds_held)
        yield single("queue_inserted_total", "Products put into the queue.", queue.inserted)
        duplicates = self.node.stats.totals["queue_duplicates"]
        yield single("queue_duplicates_total", "Products left out because the queue has had them.", duplicates)
