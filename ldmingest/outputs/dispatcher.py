"""Runs a delivery for each output, changes the set of them in place, and keeps the outbox within its bound."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable

from ..errors import describe
from ..runtime.gate import wait_for_wake
from ..runtime.log import log
from ..runtime.problems import Area, Problems
from ..runtime.threads import in_thread
from ..runtime.units import say_count
from ..store.events import Event
from ..store.ledger.outbox import Outbox
from ..store.places import Store
from .base import Output
from .delivery import Delivery

_TICK_SECONDS = 0.25
_TRIM_SECONDS = 5.0
_OVERFLOW_SHOWN_SECONDS = 3600.0
#: At a stop, how long waiting events are still taken, and how long attempts that are under way may then go on.
_LAST_CALL_SECONDS, _GRACE_SECONDS = 0.25, 3.0
_OUTBOX = "outbox"


class Dispatcher:
    def __init__(self, store: Store, problems: Problems, posted: set[str], max_events: Callable[[], int]) -> None:
        """It keeps `posted`, the kinds of event that the store puts in the outbox, to what the outputs want."""
        #: By their names in the ledger.
        self.deliveries: dict[str, Delivery] = {}
        self._store, self._problems, self._posted, self._max_events = store, problems, posted, max_events
        self._outbox = Outbox(store.ledger.database)
        self._tasks: dict[Delivery, asyncio.Task[None]] = {}
        self._not_yet_enrolled: list[Output] | None = None
        self._changing = asyncio.Lock()
        self._wake = asyncio.Event()
        self._overflow: Counter[str] = Counter()
        self._overflowed_at = 0.0
        self._is_finishing = False

    def on_event(self, event: Event) -> None:
        for delivery in self.deliveries.values():
            delivery.on_event(event)

    async def enrol(self, outputs: list[Output]) -> None:
        """Make these the outputs. After an OSError the old ones go on, and `run` tries again."""
        async with self._changing:
            self._not_yet_enrolled = outputs
            wanted = {kind for output in outputs for kind in output.kinds}
            self._posted |= wanted
            cursors = await in_thread("outbox", self._outbox.enrol, [output.subscriber for output in outputs])
            self._not_yet_enrolled = None
            self._posted -= self._posted - wanted
            before, by_output = self.deliveries, {}
            for output, cursor in zip(outputs, cursors, strict=True):
                by_output[output] = before.get(cursor.name) or Delivery(output, self._store, cursor)
            for output, delivery in by_output.items():
                _update(delivery, output, {kind: by_output[leader] for kind, leader in output.follows.items()})
            self.deliveries = {cursor.name: by_output[output] for output, cursor in zip(outputs, cursors, strict=True)}
        for removed in (delivery for name, delivery in before.items() if name not in self.deliveries):
            log.info("output removed", output=removed.output.label, undelivered=removed.health.stats.backlog)
            removed.stop()
        self._wake.set()

    async def run(self) -> None:
        trimmed_at = float("-inf")
        try:
            while True:
                self._tend_tasks()
                try:
                    if self._not_yet_enrolled is not None and not self._changing.locked():
                        await self.enrol(self._not_yet_enrolled)
                    if self.deliveries and time.monotonic() - trimmed_at >= _TRIM_SECONDS:
                        trimmed_at = time.monotonic()
                        await self._trim()
                except OSError as error:
                    log.warning("the outbox cannot be used just now", detail=describe(error))
                self._show_problems()
                await wait_for_wake(self._wake, _TICK_SECONDS)
        finally:
            await self._cancel_tasks()

    def _tend_tasks(self) -> None:
        for delivery, task in list(self._tasks.items()):
            if task.done():
                del self._tasks[delivery]
                if not task.cancelled():
                    task.result()
        for delivery in self.deliveries.values():
            if delivery not in self._tasks and not self._is_finishing:
                self._tasks[delivery] = asyncio.create_task(delivery.run())

    async def _cancel_tasks(self) -> None:
        await asyncio.gather(*(task for task in self._tasks.values() if task.cancel()), return_exceptions=True)

    async def finish(self, hurry: asyncio.Event) -> None:
        self._tend_tasks()
        self._is_finishing = True
        for delivery in self.deliveries.values():
            delivery.drain()
        while not all(task.done() for task in self._tasks.values()) and not hurry.is_set():
            await asyncio.sleep(0.01)
        await self._wait_for_tasks(_LAST_CALL_SECONDS)
        for delivery in self.deliveries.values():
            delivery.stop()
        await self._wait_for_tasks(_GRACE_SECONDS)
        await self._cancel_tasks()
        for delivery in self.deliveries.values():
            await delivery.save()

    async def _wait_for_tasks(self, seconds: float) -> None:
        if self._tasks:
            await asyncio.wait(self._tasks.values(), timeout=seconds)

    async def _trim(self) -> None:
        while lost := await in_thread("outbox", self._outbox.trim, self._max_events()):
            self._overflowed_at = time.monotonic()
            for name in lost.keys() & self.deliveries.keys():
                self.deliveries[name].health.stats.dropped += lost[name]
                self._overflow[self.deliveries[name].output.label] += lost[name]

    def _show_problems(self) -> None:
        subjects = []
        for delivery in self.deliveries.values():
            if failure := delivery.health.problem:
                subjects.append(label := delivery.output.label)
                what = f"The output {label} {delivery.health.describe()}"
                self._problems.report(Area.OUTPUT, label, what=what, cause=failure.cause, cure=str(failure.cure))
        if time.monotonic() - self._overflowed_at > _OVERFLOW_SHOWN_SECONDS:
            self._overflow.clear()
        if self._overflow:
            subjects.append(_OUTBOX)
            losses = ", ".join(f"{say_count(lost, 'event')} for {label}" for label, lost in self._overflow.items())
            self._problems.report(
                Area.OUTPUT,
                _OUTBOX,
                what=f"The outbox is full, and has dropped {losses}",
                cause=f"more than {self._max_events():,} events (retention.max_outbox_events) were waiting",
                cure="mend or remove that output; `ldmingest rerun` then delivers the stored volumes again",
            )
        self._problems.keep_only(Area.OUTPUT, subjects)


def _update(delivery: Delivery, output: Output, leaders: dict[str, Delivery]) -> None:
    """An output that has not changed is kept as it is, with its connection and its problem."""
    old, follows = delivery.output, {kind: leader.output for kind, leader in leaders.items()}
    if old is output or (old.settings, old.kinds, old.follows) != (output.settings, output.kinds, follows):
        delivery.replace_output(output)
    delivery.output.label, delivery.output.follows, delivery.leaders = output.label, follows, leaders
