"""The one publisher. It decides when to commit, runs each commit off the event loop, and announces what came of it."""

import asyncio
import time
from collections.abc import Callable
from functools import partial

from ..config.settings import Config
from ..runtime.gate import wait_for_wake
from ..runtime.hangs import wait_out
from ..runtime.retry import Backoff, retry
from ..runtime.service import Service, StopStep
from ..runtime.threads import in_thread
from ..runtime.units import say_duration
from ..store.committer import Batch
from ..store.events import Event
from .health import DiskHealth
from .intake import Intake

CHECKPOINT_SECONDS = 1.0
_SLOW_SECONDS = 10.0
# Below the kernel's own limit on dirty pages, where it would block our writes and so the event loop.
_CHECKPOINT_BYTES = 96 << 20
_MAX_UNSAVED_BYTES = 384 << 20
_MAX_URGENT = 1000
_EVENTS_PER_TURN = 500


class Publisher(Service[Config]):
    stops_at = StopStep.COMMIT

    def __init__(self, intake: Intake, health: DiskHealth, announce: Callable[[Event], None]) -> None:
        self._intake = intake
        self._engine = intake.engine
        self._health = health
        self._announce = announce
        self._wake = asyncio.Event()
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

    def next_batch(self) -> "asyncio.Future[Batch]":
        """The batch that has all that the engine has decided by now, once it is committed."""
        self._next_batch = self._next_batch or asyncio.get_running_loop().create_future()
        self._wake.set()
        return asyncio.shield(self._next_batch)

    async def run(self) -> None:
        engine = self._engine
        checkpoint_due = time.monotonic() + CHECKPOINT_SECONDS
        try:
            while not self._is_stopping:
                await wait_for_wake(self._wake, checkpoint_due - time.monotonic())
                now = time.monotonic()
                if now >= checkpoint_due or engine.unsaved_bytes > _CHECKPOINT_BYTES or self._intake.is_awaited:
                    checkpoint_due = now + CHECKPOINT_SECONDS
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
