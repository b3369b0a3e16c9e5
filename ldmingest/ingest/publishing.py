"""The one publisher. It decides when to commit, runs each commit off the event loop, and announces what came of it."""

import asyncio
import math
import time
from collections.abc import Callable
from functools import partial

from ..config.settings import Config
from ..runtime.hangs import wait_out
from ..runtime.retry import Backoff, retry
from ..runtime.service import Apply, Service, StopStep
from ..runtime.threads import in_thread
from ..runtime.units import say_duration
from ..runtime.waiting import Alarm, wait_for_look
from ..store.committer import Batch
from ..store.events import Event, EventKind
from .health import DiskHealth
from .intake import Intake

_SHORTEST_CHECKPOINT_SECONDS = 1.0
_LONGEST_CHECKPOINT_SECONDS = 30.0
#: A checkpoint syncs each file that has grown, so the more there are, the longer it gathers records for them.
_FILES_A_SECOND = 7
#: What a crash takes back must be well within what the next start asks for.
_SHARE_OF_BACKLOG = 0.01
_SLOW_SECONDS = 10.0
# Below the kernel's own limit on dirty pages, where it would block our writes and so the event loop.
_CHECKPOINT_BYTES = 96 << 20
_MAX_UNSAVED_BYTES = 384 << 20
_MAX_URGENT = 1000
_EVENTS_PER_TURN = 500


class Publisher(Service[Config]):
    stops_at = StopStep.COMMIT

    def __init__(self, config: Config, intake: Intake, health: DiskHealth, announce: Callable[[Event], None]) -> None:
        #: Called after whatever may have changed the engine.
        self.on_change: Callable[[], None] = lambda: None
        self._longest_wait = _longest_wait(config)
        self._intake = intake
        self._engine = intake.engine
        self._health = health
        self._announce = announce
        self._wake = Alarm()
        self._checkpoint_due = math.inf
        self._is_stopping = False
        self._saved = asyncio.Event()
        self._commit_in_thread: asyncio.Future[None] | None = None
        self._next_batch: asyncio.Future[Batch] | None = None
        intake.on_change = self.look

    def look(self) -> None:
        """Call it whenever the engine or the intake may have something to commit."""
        engine = self._engine
        if engine.urgent or engine.unsaved_bytes > _CHECKPOINT_BYTES or self._intake.is_awaited:
            self._wake.set()
            if engine.urgent > _MAX_URGENT or engine.unsaved_bytes > _MAX_UNSAVED_BYTES:
                self._intake.gate.hold("commit")
        if self._intake.is_saving_pressing or self._checkpoint_due == math.inf:
            self._plan_checkpoint()
        self.on_change()

    def _plan_checkpoint(self) -> None:
        intake = self._intake
        engine = self._engine
        if not (engine.has_unsaved or intake.has_unsaved):
            return
        is_pressing = intake.is_saving_pressing or EventKind.RECORD in engine.committer.posted
        gathering = 0.0 if is_pressing else min(len(engine.assembler.open) / _FILES_A_SECOND, self._longest_wait)
        seconds = max(gathering, _SHORTEST_CHECKPOINT_SECONDS)
        if (due := time.monotonic() + seconds) < self._checkpoint_due:
            self._checkpoint_due = due
            self._wake.set_within(seconds)

    def prepare_reload(self, old: Config, new: Config) -> Apply:
        async def apply() -> None:
            self._longest_wait = _longest_wait(new)

        return apply

    def next_batch(self) -> "asyncio.Future[Batch]":
        """The batch that has all that the engine has decided by now, once it is committed."""
        self._next_batch = self._next_batch or asyncio.get_running_loop().create_future()
        self._wake.set()
        return asyncio.shield(self._next_batch)

    async def run(self) -> None:
        engine = self._engine
        try:
            while not self._is_stopping:
                self._plan_checkpoint()
                await wait_for_look(self._wake, self._checkpoint_due - time.monotonic())
                is_due = time.monotonic() >= self._checkpoint_due
                if is_due or engine.unsaved_bytes > _CHECKPOINT_BYTES or self._intake.is_awaited:
                    await self._checkpoint()
                elif engine.urgent or self._next_batch:
                    await self._commit(engine.take_urgent_batch())
            await self._checkpoint()
            self._saved.set()
        finally:
            if self._commit_in_thread:  # it may have been abandoned in mid-run
                await asyncio.wait([self._commit_in_thread], timeout=1.0)

    async def finish(self, hurry: asyncio.Event) -> None:
        self._is_stopping = True
        self._wake.set()
        await self._saved.wait()

    def unsaved(self) -> str | None:
        return "the last records, which upstreams will send again"

    async def _checkpoint(self) -> None:
        self._checkpoint_due = math.inf
        queue = self._intake.queue
        sync_queue = queue.prepare_sync() if queue and queue.needs_sync else None
        waiters = self._intake.take_waiters()
        await self._commit(self._engine.take_checkpoint(self._intake.take_resume_points(), sync_queue))
        for waiter in waiters:
            if not waiter.done():
                waiter.set_result(None)

    async def _commit(self, batch: Batch) -> None:
        self._intake.gate.hold("commit", False)
        committed = self._next_batch
        self._next_batch = None
        if not batch.is_empty:
            await retry(partial(self._attempt, batch), OSError, Backoff(), self._report_failure)
        events = self._engine.apply_commit(batch, time.time())
        self._health.report_parked(self._engine.parking)
        self._health.clear("commit")
        for count_so_far, event in enumerate(events, 1):
            self._announce(event)
            if count_so_far % _EVENTS_PER_TURN == 0:  # a long outage of every radar makes tens of thousands
                await asyncio.sleep(0)
        if committed:
            committed.set_result(batch)
        self.look()

    async def _attempt(self, batch: Batch) -> None:
        self._commit_in_thread = in_thread("commit", self._engine.committer.commit, batch, time.time())
        await wait_out(self._commit_in_thread, _SLOW_SECONDS, self._report_slow)

    def _report_failure(self, error: OSError) -> None:
        self._health.failed("commit", error)
        if self._is_stopping:
            raise error

    def _report_slow(self) -> None:
        store = self._engine.store
        is_one_place = store.state_dir.startswith(f"{store.data_dir}/")
        places = store.data_dir if is_one_place else f"{store.data_dir} or {store.state_dir}"
        self._health.hangs("commit", places, f"saving has taken over {say_duration(_SLOW_SECONDS)}")


def _longest_wait(config: Config) -> float:
    backlogs = [source.backlog for source in (*config.upstream, config.bucket) if source]
    if config.bucket and config.bucket.backlog_at_start is not None:
        backlogs.append(config.bucket.backlog_at_start)
    return min(_LONGEST_CHECKPOINT_SECONDS, _SHARE_OF_BACKLOG * min(backlogs, default=0.0))
