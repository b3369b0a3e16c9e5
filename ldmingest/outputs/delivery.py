"""Works off the outbox for one output: at least once, with back-off, never holding up ingest."""

import asyncio
import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated

from ..errors import describe
from ..runtime.log import log
from ..runtime.retry import Backoff, retry
from ..runtime.status import Label, Metric, Status
from ..runtime.threads import in_thread
from ..runtime.units import say_count
from ..runtime.waiting import Alarm, wait_for_wake
from ..store.events import Event, EventFilter
from ..store.ledger.outbox import Outbox, OutboxCursor
from ..store.places import Store
from .base import Failure, GiveUp, Output
from .line import Line

#: Services drop a request now and then, and a decoder may choke on one odd volume.
_FAILED_ATTEMPTS_FOR_A_PROBLEM = 2
_DROPS_FOR_A_PROBLEM = 3
_SAVE_SECONDS = 1.0
_COUNT_SECONDS = 5.0
_FOLLOW_SECONDS = 0.25
#: The cursor must also move past the events that the output does not want.
_PASS_SECONDS = 5.0
#: So many events are read ahead, to find each radar's next or newest.
_LOOK_AHEAD = 2000
GiveUpListener = Callable[[Output, Event, Failure], None]


class Progress:
    """Events are taken in order, and may be settled in any."""

    def __init__(self, start: OutboxCursor) -> None:
        self.name = start.name
        #: Every event up to this one has been taken or passed over.
        self.taken = self._saved = start.sequence
        self.in_hand: set[int] = set()
        #: The events settled since the last save, and whether each was dropped.
        self.unsaved: dict[int, bool] = {}

    @property
    def cursor(self) -> OutboxCursor:
        return OutboxCursor(self.name, min(self.in_hand, default=self.taken + 1) - 1)

    @property
    def needs_saving(self) -> bool:
        return bool(self.unsaved) or self.cursor.sequence > self._saved

    def take(self, found: Collection[int], room: int, through: int) -> None:
        """`found` came from asking for up to `room` events after `taken`, as far as `through`."""
        self.in_hand.update(found)
        self.taken = max(found) if len(found) == room else through

    def acknowledge(self, sequence: int, *, dropped: bool) -> None:
        self.in_hand.remove(sequence)
        self.unsaved[sequence] = dropped

    def mark_saved(self, cursor: OutboxCursor, settled: Mapping[int, bool]) -> None:
        self._saved = cursor.sequence
        for sequence in settled:
            self.unsaved.pop(sequence, None)


@dataclass(slots=True)
class OutputStatus(Status):
    name: Annotated[str, Label("output")] = ""
    delivered: Annotated[int, Metric("output_delivered_total", "Events that the output delivered.")] = 0
    failures: Annotated[int, Metric("output_failures_total", "Attempts that failed.")] = 0
    dropped: Annotated[int, Metric("output_dropped_total", "Events that were given up.")] = 0
    passed: Annotated[int, Metric("output_passed_total", "Events that were left out for newer ones.")] = 0
    backlog: Annotated[int, Metric("output_backlog_events", "Events waiting in the outbox.")] = 0
    failed: Annotated[int, Metric("output_failed_events", "Events that were given up, and can be run again.")] = 0
    #: The command that does so, while there are any.
    rerun: str | None = None
    #: The last failure, until a delivery succeeds.
    trouble: str | None = None


class OutputHealth:
    def __init__(self) -> None:
        self.stats = OutputStatus()
        #: The failure to show as a problem, if there is one.
        self.problem: Failure | None = None
        self._retrying: dict[int, Failure] = {}
        self._drops_in_a_row = 0

    @property
    def is_down(self) -> bool:
        """Whether an event is waiting for a service to come back."""
        return any(failure.retries is None for failure in self._retrying.values())

    def describe(self) -> str:
        """What the problem amounts to."""
        if self.problem and self.problem.retries is not None:
            return f"fails every time ({say_count(self._drops_in_a_row, 'event')} in a row given up)"
        return "cannot deliver, so its events wait"

    def delivered(self) -> None:
        self.stats.delivered += 1
        self._drops_in_a_row = 0
        if not self.is_down:
            self.problem = self.stats.trouble = None

    def will_retry(self, sequence: int, failure: Failure, attempts: int) -> None:
        self.stats.failures += 1
        self.stats.trouble = failure.cause
        self._retrying[sequence] = failure
        if failure.retries is None and attempts >= _FAILED_ATTEMPTS_FOR_A_PROBLEM:
            self.problem = failure

    def gave_up(self, failure: Failure) -> None:
        self.stats.failures += 1
        self.stats.dropped += 1
        if failure.cure and not self.is_down:
            self._drops_in_a_row += 1
            self.stats.trouble = failure.cause
            if self._drops_in_a_row >= _DROPS_FOR_A_PROBLEM or not self.stats.delivered:
                self.problem = failure

    def forget(self, sequence: int) -> None:
        """The event no longer waits to be tried again."""
        self._retrying.pop(sequence, None)

    def start_afresh(self) -> None:
        """The output was edited, so what went wrong before says nothing of it."""
        self.problem = self.stats.trouble = None
        self._drops_in_a_row = 0


class Delivery:
    """It outlives edits of its output, so that what it has in hand is neither lost nor begun twice."""

    def __init__(self, output: Output, store: Store, start: OutboxCursor, on_give_up: GiveUpListener) -> None:
        self.output = output
        self._on_give_up = on_give_up
        #: Called when its trouble may have begun, changed or ended.
        self.on_trouble: Callable[[], None] = lambda: None
        #: By kind of event, the deliveries of the outputs that this one follows.
        self.leaders: dict[str, Delivery] = {}
        self.health = OutputHealth()
        self._progress = Progress(start)
        self._line = Line()
        self._store = store
        self._outbox = Outbox(store.ledger.database)
        self._wake = Alarm()
        self._waiting_to_retry: dict[int, asyncio.Event] = {}
        self._is_draining = self._is_stopping = False
        #: Why each event that was given up since the last save has failed.
        self._causes: dict[int, str] = {}
        #: The ledger has failures of this output that are not counted yet.
        self.has_new_failures = False
        #: A full outbox has dropped events, and some of those that were read ahead may be among them.
        self.may_hold_dropped = False
        self._saved_at = self._counted_at = float("-inf")

    def on_event(self, event: Event) -> None:
        if self.output.wants(event):
            self._wake.set()
        else:
            self._wake.set_within(_PASS_SECONDS)

    def replace_output(self, output: Output) -> None:
        """Attempts that are under way end as they began. Those that wait are made at once, with the new output."""
        self.output = output
        self.health.start_afresh()
        self._interrupt()

    def drain(self) -> None:
        """`run` returns once nothing waits, or what waits cannot be delivered now."""
        self._is_draining = True
        self._is_stopping |= self.output.is_callers
        self._wake.set()

    def stop(self) -> None:
        """`run` returns once the attempts that are under way have ended."""
        self._is_stopping = True
        self._interrupt()

    def _interrupt(self) -> None:
        for wake in self._waiting_to_retry.values():
            wake.set()
        self._wake.set()

    async def run(self) -> None:
        tasks: set[asyncio.Task[None]] = set()
        try:
            while True:
                for task in [task for task in tasks if task.done()]:
                    tasks.remove(task)
                    task.result()
                if self._is_stopping and (not tasks or self.output.is_callers):
                    return
                try:
                    is_draining = self._is_draining  # no event is posted after that is set
                    newest = await in_thread("outbox", self._outbox.newest)
                    await self._read_ahead(newest)
                    if self.output.is_callers:
                        await self.save()
                    tasks.update(self._begin_next())
                    await self._keep_books(newest)
                    if is_draining and (self._position >= newest or self._is_blocked()):
                        return
                    if self._position < newest or self._progress.needs_saving:
                        self._wake.set_within(_FOLLOW_SECONDS if self.leaders else _SAVE_SECONDS)
                except OSError as error:
                    log.warning("the outbox cannot be used just now", detail=describe(error))
                    self._wake.set_within(_SAVE_SECONDS)
                await wait_for_wake(self._wake)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    @property
    def _position(self) -> int:
        return self._progress.cursor.sequence

    def _is_blocked(self) -> bool:
        is_down = self.health.is_down and self.health.problem is not None
        return is_down or any(leader._is_blocked() for leader in self.leaders.values())

    @property
    def _takes_turns(self) -> bool:
        return self.output.is_shared or self.output.takes_newest

    async def _read_ahead(self, newest: int) -> None:
        progress = self._progress
        output = self.output
        through = min([newest, *(leader._position for leader in self.leaders.values())])
        most = max(output.concurrency, _LOOK_AHEAD if self._takes_turns or output.filter != EventFilter() else 0)
        while not self._is_stopping and (room := most - len(progress.in_hand)) > 0 and progress.taken < through:
            items = await in_thread(
                "outbox", self._outbox.between, progress.name, progress.taken, through, output.kinds, room
            )
            progress.take([sequence for sequence, _ in items], room, through)
            for sequence, event in items:
                if not output.wants(event):
                    progress.acknowledge(sequence, dropped=False)
                elif older := self._line.add(sequence, event, only_newest=output.takes_newest):
                    progress.acknowledge(older[0], dropped=False)
                    self.health.stats.passed += 1
                    output.note_passed(older[1])

    def _begin_next(self) -> Iterator[asyncio.Task[None]]:
        while self._line and self._line.running < self.output.concurrency and not self._is_stopping:
            if self.output.is_callers and self._progress.unsaved:
                return  # the caller has asked for the next meanwhile, which must be on record first
            yield asyncio.create_task(self._deliver(*self._line.take(by_turns=self._takes_turns)))

    async def _keep_books(self, newest: int) -> None:
        now = asyncio.get_running_loop().time()
        stats = self.health.stats
        if now - self._saved_at >= _SAVE_SECONDS:
            self._saved_at = now
            await self.save()
        if self._position >= newest:
            stats.backlog = 0
            self.may_hold_dropped = False
        elif now - self._counted_at >= _COUNT_SECONDS:
            self._counted_at = now
            span = (*self._progress.cursor, newest)
            stats.backlog = await in_thread("outbox", self._outbox.count, *span, self.output.kinds, self.output.filter)

    async def save(self) -> None:
        if self._progress.needs_saving:
            cursor = self._progress.cursor
            settled = dict(self._progress.unsaved)
            causes = dict(self._causes)
            await in_thread("outbox", self._outbox.advance, cursor, settled, causes)
            self._causes = {sequence: cause for sequence, cause in self._causes.items() if sequence not in causes}
            if causes:
                self.has_new_failures = True
                self.on_trouble()
            self._progress.mark_saved(cursor, settled)

    async def _deliver(self, sequence: int, event: Event) -> None:
        backoff = Backoff(0.5, 30)
        wake = self._waiting_to_retry[sequence] = asyncio.Event()
        output = self.output

        async def attempt() -> None:
            nonlocal output
            output = self.output
            wake.clear()
            if self._is_stopping:
                return
            is_in_doubt = backoff.failures or self.may_hold_dropped
            if output.wants(event) and not (is_in_doubt and await self._was_trimmed(sequence)):
                await self._require_leader_delivered(sequence, event)
                await output.attempt(event, self._store)
                self.health.forget(sequence)
                if self.health.problem:
                    self.on_trouble()
                self.health.delivered()
            self._progress.acknowledge(sequence, dropped=False)

        def note_failure(failure: Failure) -> None:
            if output is self.output:  # otherwise it has been edited meanwhile, and perhaps mended
                self._note_failure(sequence, event, failure, backoff.failures + 1)

        try:
            await retry(attempt, Failure, backoff, note_failure, wake)
        except Failure as failure:
            self._causes[sequence] = failure.cause
            self._progress.acknowledge(sequence, dropped=True)
        finally:
            del self._waiting_to_retry[sequence]
            self._line.note_done(event)
            self.health.forget(sequence)
            self._wake.set()

    def _note_failure(self, sequence: int, event: Event, failure: Failure, attempts: int) -> None:
        """Raises the failure again if that was the event's last attempt."""
        self.health.forget(sequence)
        self.on_trouble()
        about = {"output": self.output.label, "site": event.volume.site, "time": event.volume.iso_time}
        about |= {"cure": failure.cure} if failure.cure else {}
        if failure.retries is not None and attempts > failure.retries:
            self.health.gave_up(failure)
            self._on_give_up(self.output, event, failure)
            log.warning("output failed", detail=failure.cause, **about)
            raise failure
        self.health.will_retry(sequence, failure, attempts)
        log.warning("output failed, and will be tried again", detail=failure.cause, **about)

    async def _was_trimmed(self, sequence: int) -> bool:
        """A full outbox has let the event go, and it was counted then."""
        with contextlib.suppress(OSError):
            return not await in_thread("outbox", self._outbox.holds, sequence)
        return False

    async def _require_leader_delivered(self, sequence: int, event: Event) -> None:
        if (leader := self.leaders.get(event.kind)) is None:
            return
        progress = leader._progress
        try:
            is_dropped = progress.unsaved.get(sequence)
            is_dropped = is_dropped or await in_thread("outbox", self._outbox.was_dropped, progress.name, sequence)
        except OSError as error:
            raise Failure(describe(error), "check the state directory's disk") from None
        if is_dropped:
            raise GiveUp(f"{leader.output.label} gave it up")
