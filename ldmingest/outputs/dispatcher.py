"""Runs a delivery for each output, changes the set of them in place, and keeps the outbox within its bound."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import PurePosixPath
from typing import Any

from ..config.settings import Config
from ..errors import Error, describe
from ..runtime.log import log
from ..runtime.problems import Area, Problems, Trouble
from ..runtime.service import Apply, Handler, Payload, Service, StopStep
from ..runtime.status import Report
from ..runtime.threads import in_thread
from ..runtime.units import say_count
from ..runtime.waiting import Alarm, wait_for_look
from ..store.events import Event, EventFilter
from ..store.ledger.outbox import Outbox, OutputFailures
from ..store.places import Store
from ..store.state import Role
from .base import Output
from .build import build_outputs, doubts_about
from .delivery import Delivery, GiveUpListener
from .rerun import RerunOutcome, deliver_again

#: Failures come in bunches, which share one count.
_GATHER_SECONDS = 0.25
_TRIM_SECONDS = 5.0
#: At a stop, how long waiting events are still taken, and how long attempts that are under way may then go on.
_LAST_CALL_SECONDS = 0.25
_GRACE_SECONDS = 3.0
_OUTBOX = "outbox"


class Dispatcher(Service[Config]):
    stops_at = StopStep.OUTPUTS
    reloads = ("command", "s3", "sns", "mqtt")

    def __init__(
        self,
        outputs: list[Output],
        store: Store,
        problems: Problems,
        max_events: int,
        role: Role = Role.OWNER,
    ) -> None:
        """A guest delivers to its own outputs, and leaves the events for all others in the outbox."""
        #: Told of each event that an output gives up.
        self.on_give_up: GiveUpListener = lambda output, event, failure: None
        #: Once it has finished: how many events still wait for each of its outputs, and for all others together.
        self.left_over: dict[Delivery, int] = {}
        self.left_for_others = 0
        self._is_owner = role is Role.OWNER
        #: The kinds of event that the store is to put in the outbox. A reload changes this very set.
        self.posted: set[str] = set()
        #: Told which sweeps are asked for, by these outputs and by any others that have a cursor.
        self.on_asking: Callable[[list[EventFilter]], None] = lambda filters: None
        #: Whether it keeps the outbox within its bound.
        self.trims = self._is_owner
        self.max_events = max_events
        #: By their names in the ledger.
        self.deliveries: dict[str, Delivery] = {}
        self._first_outputs = outputs
        self._store = store
        self._problems = problems
        self._outbox = Outbox(store.ledger.database)
        self._tasks: dict[Delivery, asyncio.Task[None]] = {}
        self._not_yet_enrolled: list[Output] | None = None
        self._changing = asyncio.Lock()
        self._wake = Alarm()
        self._may_have_grown = True
        self._overflow: Counter[str] = Counter()
        self._is_finishing = False
        #: The time of the oldest volume that a full outbox may have dropped.
        self._overflow_since: str | None = None
        #: By the outputs' names in the ledger.
        self._failures: dict[str, OutputFailures] = {}
        self._counting = asyncio.Lock()

    async def open(self) -> None:
        await self._use(self._first_outputs)
        await self._count_failures()

    def prepare_reload(self, old: Config, new: Config) -> Apply:
        outputs = build_outputs(new)

        async def apply() -> None:
            self.max_events = new.retention.max_outbox_events
            self._may_have_grown = True
            if any(getattr(new, name) != getattr(old, name) for name in self.reloads):
                with contextlib.suppress(OSError):  # `run` tries again until the disk lets it
                    await self._use(outputs)

        return apply

    async def _use(self, outputs: list[Output]) -> None:
        for doubt in doubts_about(outputs):
            log.warning("configuration", detail=doubt, always=True)
        await self.enrol(outputs)

    def status(self) -> Report:
        return {"outputs": [delivery.health.stats for delivery in self.deliveries.values()]}

    def unsaved(self) -> str | None:
        return "which events the outputs have delivered, so the last few may come twice" if self.deliveries else None

    def handlers(self) -> Mapping[str, Handler]:
        return {"outputs": self._describe, "rerun": self._rerun, "dismiss events": self._dismiss}

    async def _describe(self, _request: dict[str, Any], _payload: Payload) -> dict[str, Any]:
        outputs = [delivery.output for delivery in self.deliveries.values()]
        for delivery in list(self.deliveries.values()):
            await delivery.save()  # so that the ledger has every failure
        return {
            "kinds": {output.label: sorted(output.kinds) for output in outputs},
            "identities": [output.consumer.identity for output in outputs],
            "names": self._names(),
        }

    def _names(self) -> dict[str, str]:
        return {delivery.output.label: name for name, delivery in self.deliveries.items()}

    async def _rerun(self, request: dict[str, Any], _payload: Payload) -> dict[str, Any]:
        events = [Event.from_json(text) for text in request["events"]]
        if any(".." in PurePosixPath(event.public().get("path") or "").parts for event in events):
            raise Error("only files in the data directory can be delivered again")
        chosen = [delivery for delivery in self.deliveries.values() if delivery.output.label in request["outputs"]]
        health = {delivery.output.label: delivery.health for delivery in chosen}
        results = await deliver_again([delivery.output for delivery in chosen], events, self._store, self._names())
        for result in (result for result in results if result.output in health):
            if result.outcome is RerunOutcome.DELIVERED:
                health[result.output].delivered()
            else:
                health[result.output].stats.failures += 1
        await self._count_failures()
        return {"results": results}

    async def _dismiss(self, request: dict[str, Any], _payload: Payload) -> dict[str, Any]:
        events = map(Event.from_json, request["events"])
        await in_thread("outbox", self._outbox.forget_failures, self._names()[request["output"]], events)
        await self._count_failures()
        return {}

    async def _count_failures(self) -> None:
        async with self._counting:
            for delivery in self.deliveries.values():
                delivery.has_new_failures = False
            self._failures = await in_thread("outbox", self._outbox.count_failures)
        self._show_problems()

    def on_event(self, event: Event) -> None:
        self._may_have_grown = True
        for delivery in self.deliveries.values():
            delivery.on_event(event)

    async def enrol(self, outputs: list[Output]) -> None:
        """Make these the outputs. After an OSError the old ones go on, and `run` tries again."""
        async with self._changing:
            self._not_yet_enrolled = outputs
            wanted = {kind for output in outputs for kind in output.kinds}
            self.posted |= wanted
            consumers = [output.consumer for output in outputs]
            cursors = await in_thread("outbox", self._outbox.enrol if self._is_owner else self._outbox.join, consumers)
            if not self._is_owner:
                wanted = await in_thread("outbox", self._outbox.wanted_kinds)
            self.on_asking(await in_thread("outbox", self._outbox.asked_sweeps))
            self._not_yet_enrolled = None
            self.posted.intersection_update(wanted)
            self.posted.update(wanted)
            before = self.deliveries
            by_output = {}
            for output, cursor in zip(outputs, cursors, strict=True):
                by_output[output] = before.get(cursor.name) or Delivery(output, self._store, cursor, self.on_give_up)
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
                self._start_and_reap_tasks()
                try:
                    if self._not_yet_enrolled is not None and not self._changing.locked():
                        await self.enrol(self._not_yet_enrolled)
                    has_chores = self.trims and self.deliveries and (self._may_have_grown or self._failures)
                    if has_chores and time.monotonic() - trimmed_at >= _TRIM_SECONDS:
                        trimmed_at = time.monotonic()
                        self._may_have_grown = False
                        await self._trim()
                        if self._failures:
                            await in_thread("outbox", self._outbox.expire_failures)
                        await self._count_failures()
                    elif any(delivery.has_new_failures for delivery in self.deliveries.values()):
                        await self._count_failures()
                except OSError as error:
                    log.warning("the outbox cannot be used just now", detail=describe(error))
                    self._may_have_grown = True
                self._show_problems()
                await wait_for_look(self._wake)
        finally:
            await self._cancel_tasks()

    def _start_and_reap_tasks(self) -> None:
        for delivery, task in list(self._tasks.items()):
            if task.done():
                del self._tasks[delivery]
                if not task.cancelled():
                    task.result()
        for delivery in self.deliveries.values():
            if delivery not in self._tasks and not self._is_finishing:
                delivery.on_trouble = partial(self._wake.set_within, _GATHER_SECONDS)
                self._tasks[delivery] = asyncio.create_task(delivery.run())
                self._tasks[delivery].add_done_callback(lambda _: self._wake.set())

    async def _cancel_tasks(self) -> None:
        await asyncio.gather(*(task for task in self._tasks.values() if task.cancel()), return_exceptions=True)

    async def finish(self, hurry: asyncio.Event) -> None:
        self._start_and_reap_tasks()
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
        if not self._is_owner:
            await self._leave()

    async def _leave(self) -> None:
        waiting = await in_thread("outbox", self._outbox.waiting)
        self.left_over = {delivery: waiting.pop(name) for name, delivery in self.deliveries.items() if name in waiting}
        self.left_for_others = sum(waiting.values())
        if self.deliveries:
            await in_thread("outbox", self._outbox.leave, list(self.deliveries))

    async def _wait_for_tasks(self, seconds: float) -> None:
        if self._tasks:
            await asyncio.wait(self._tasks.values(), timeout=seconds)

    async def _trim(self) -> None:
        if not await in_thread("outbox", self._outbox.may_exceed, self.max_events):
            return
        if not self._problems.has(Area.OUTPUT, _OUTBOX):
            self._overflow.clear()
            self._overflow_since = None
        oldest = await in_thread("outbox", self._outbox.oldest_time)
        self._overflow_since = min(self._overflow_since or oldest, oldest)
        while lost := await in_thread("outbox", self._outbox.trim, self.max_events):
            for name in lost.keys() & self.deliveries.keys():
                self.deliveries[name].health.stats.dropped += lost[name]
                self.deliveries[name].may_hold_dropped = True
                self._overflow[self.deliveries[name].output.label] += lost[name]
            if losses := ", ".join(f"{say_count(n, 'event')} for {label}" for label, n in self._overflow.items()):
                outputs = (word for label in self._overflow for word in ("--output", label))
                rerun = self._problems.command("rerun", *outputs, "--since", self._overflow_since)
                self._problems.notice(
                    Area.OUTPUT,
                    _OUTBOX,
                    what=f"The outbox is full, and has dropped {losses}",
                    cause=f"more than {self.max_events:,} events (retention.max_outbox_events) were waiting",
                    cure=f"mend or remove that output; `{rerun}` then delivers the stored volumes again",
                )

    def _show_problems(self) -> None:
        troubles = []
        for name, delivery in self.deliveries.items():
            stats = delivery.health.stats
            stats.failed, cause = self._failures.get(name, (0, ""))
            stats.rerun = self._problems.command("rerun", "--output", stats.name, "--failed") if stats.failed else None
            failure = delivery.health.problem
            if failure or stats.failed:
                how = [delivery.health.describe()] if failure else []
                cure = str(failure.cure) if failure else "mend it"
                if stats.failed:
                    how.append(f"has yet to get {say_count(stats.failed, 'event')} that it gave up")
                    cure += f"; then deliver {'it' if stats.failed == 1 else 'them'} again with `{stats.rerun}`"
                what = f"The output {stats.name} {', and '.join(how)}"
                troubles.append(Trouble(stats.name, what, failure.cause if failure else cause, cure))
        self._problems.show_only(Area.OUTPUT, troubles)


def _update(delivery: Delivery, output: Output, leaders: dict[str, Delivery]) -> None:
    """An output that has not changed is kept as it is, with its connection and its problem."""
    old = delivery.output
    follows = {kind: leader.output for kind, leader in leaders.items()}
    if old is output or (old.settings, old.kinds, old.follows) != (output.settings, output.kinds, follows):
        delivery.replace_output(output)
    delivery.output.label = output.label
    delivery.output.follows = follows
    delivery.leaders = leaders
    delivery.health.stats.name = output.label
