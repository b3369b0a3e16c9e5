"""The product queue in the daemon: when there is one, its limits, its upkeep and its status."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from ..config.settings import Config
from ..errors import describe
from ..runtime.clock import Clock
from ..runtime.log import log
from ..runtime.problems import Area, Problems, Trouble
from ..runtime.service import Apply, Handler, NeedsRestart, Payload, Service
from ..runtime.status import NOT_IN_JSON, JsonName, Metric, Report, Status, as_json
from ..runtime.threads import in_thread
from ..runtime.units import say_size
from ..runtime.waiting import wait_for_look
from ..store.places import Store
from ..store.queue import FOLDER, ProductQueue, QueueDisk, QueueLimits
from .health import DiskHealth
from .stats import Stats

_LEAST_MEMORY_SECONDS = 6 * 3600.0


@dataclass(frozen=True, slots=True)
class QueueStatus(Status):
    products: Annotated[int, Metric("queue_products", "Products in the queue.")]
    size: Annotated[int, JsonName("bytes"), Metric("queue_bytes", "Bytes that the queue's products take.")]
    reserved_bytes: int
    max_size: Annotated[int, Metric("queue_max_bytes", "The size that the queue may grow to.")]
    max_age: float | None
    seconds_held: Annotated[
        float, NOT_IN_JSON, Metric("queue_age_seconds", "How long ago the oldest product in the queue came.")
    ]
    minutes_when_full: float | None
    newest_age_seconds: float | None
    inserted: Annotated[int, NOT_IN_JSON, Metric("queue_inserted_total", "Products put into the queue.")]
    duplicates: Annotated[int, Metric("queue_duplicates_total", "Products left out because the queue has had them.")]

    @property
    def minutes_held(self) -> float:
        return round(self.seconds_held / 60, 2)

    @classmethod
    def of(cls, queue: ProductQueue, duplicates: int = 0) -> "QueueStatus":
        usage = queue.usage()
        when_full = usage.seconds_when_full
        return cls(
            products=usage.products,
            size=usage.used,
            reserved_bytes=usage.reserved,
            max_size=usage.max_size,
            max_age=usage.max_age,
            seconds_held=usage.seconds_held,
            minutes_when_full=None if when_full is None else round(when_full / 60, 1),
            newest_age_seconds=None if usage.newest_age is None else round(usage.newest_age, 1),
            inserted=queue.inserted,
            duplicates=duplicates,
        )


def _limits(config: Config) -> QueueLimits:
    backlogs = [source.backlog for source in (*config.upstream, config.bucket) if source]
    remember = max(_LEAST_MEMORY_SECONDS, 2 * max(backlogs, default=0))
    return QueueLimits(config.queue.max_size, config.queue.max_age, remember)


class QueueUpkeep(Service[Config]):
    reloads = ("queue",)

    def __init__(
        self,
        config: Config,
        store: Store,
        clock: Clock,
        problems: Problems,
        health: DiskHealth,
        stats: Stats,
        *,
        is_piped: bool,
    ) -> None:
        #: None while nothing needs a queue.
        self.queue: ProductQueue | None = None
        #: What an earlier run left, if the queue is off now. Only to be read.
        self.leftover: ProductQueue | None = None
        self._first_config = config
        self._store = store
        self._clock = clock
        self._problems = problems
        self._health = health
        self._stats = stats
        self._is_piped = is_piped

    def _is_needed(self, config: Config) -> bool:
        return bool(config.pqact or config.server or config.queue.always or self._is_piped)

    async def open(self) -> None:
        config = self._first_config
        folder = self._store.in_state(FOLDER)
        if self._is_needed(config):
            disk = QueueDisk(sync=config.output.fsync)
            self.queue = await in_thread("queue", ProductQueue.open, folder, _limits(config), disk, self._clock.now)
        elif leftover := await in_thread("queue", ProductQueue.look, folder):
            self.leftover = leftover
            log.info("the queue is no longer used, so its folder may be deleted", folder=folder)

    def handlers(self) -> Mapping[str, Handler]:
        async def tell_usage(_request: dict[str, Any], _payload: Payload) -> dict[str, Any]:
            return dict(as_json(self.status()["queue"]))

        return {"queue": tell_usage} if self.queue else {}

    async def run(self) -> None:
        if (queue := self.queue) is None:
            return
        with contextlib.closing(queue):
            while True:
                self._maintain(queue)
                await wait_for_look()
                # The upkeep runs on the event loop, so it waits for a disk that answers.
                await in_thread("queue", self._store.state_room)

    def _maintain(self, queue: ProductQueue) -> None:
        failure = None
        try:
            queue.maintain(is_disk_full=self._health.is_out_of_room)
        except OSError as error:
            failure = error
        usage = queue.usage()
        troubles = []
        if failure := failure or usage.trouble:
            what = "The product queue cannot index or remove its older files"
            cure = f"Check that the disk of {queue.folder} has room and can be written. No product is lost by this."
            troubles.append(Trouble("upkeep", what, describe(failure), cure))
        if usage.is_cramped and (wanted := queue.limits.max_size):
            what = f"The product queue has only {say_size(usage.reserved)} of its {say_size(wanted)}"
            cause = f"The disk of {queue.folder} has no room for the rest."
            cure = "Free some room, move state_dir to a larger disk, or lower max_size under [queue]."
            troubles.append(Trouble("room", what, cause, cure))
        self._problems.show_only(Area.QUEUE, troubles)

    def prepare_reload(self, old: Config, new: Config) -> Apply:
        queue = self.queue
        if self._is_needed(new) != (queue is not None):
            raise NeedsRestart("whether there is a product queue")

        async def apply() -> None:
            if queue and queue.limits != _limits(new):
                with contextlib.suppress(OSError):  # the next upkeep reports it
                    queue.resize(_limits(new))

        return apply

    def status(self) -> Report:
        return {"queue": QueueStatus.of(self.queue, self._stats.queue_duplicates) if self.queue else None}
