"""Decides when to commit, runs each commit off the event loop, and holds reading back meanwhile."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from itertools import count

from ..runtime.gate import wait_for_wake
from ..runtime.hangs import wait_out
from ..runtime.retry import Backoff, retry
from ..runtime.threads import in_thread
from ..runtime.units import say_duration
from ..store.committer import Batch
from ..store.events import Event
from .health import DiskHealth
from .intake import Intake
from .publisher import Fetched, Published, describe_published

CHECKPOINT_SECONDS = 1.0
_TICK_SECONDS = 0.2
_SLOW_SECONDS = 10.0
# Below the kernel's own limit on dirty pages, where it would block our writes and so the event loop.
_CHECKPOINT_BYTES = 96 << 20
_MAX_UNSAVED_BYTES = 384 << 20
_MAX_URGENT = 1000
_EVENTS_PER_TURN = 500
#: A wait for durability passes through the intake as the position of this source, so it overtakes no record.
_WAITERS = ""


class Commits:
    def __init__(self, intake: Intake, health: DiskHealth) -> None:
        self.listeners: list[Callable[[Event], None]] = []
        self._intake = intake
        self._engine = intake.engine
        self._health = health
        self._wake = asyncio.Event()
        self._stopping = False
        self._tickets = count(1)
        self._waiters: deque[tuple[int, asyncio.Future[None]]] = deque()
        self._commit_in_thread: asyncio.Future[None] | None = None
        #: Done once the next batch is committed.
        self._next_batch: asyncio.Future[None] | None = None
        self._paused_at: float | None = None
        #: Since the last tick.
        self._paused_seconds = 0.0
        intake.on_stored = self._on_stored
        intake.gate.listeners.add(self._on_gate)

    def durable(self) -> asyncio.Future[None]:
        """Bring a checkpoint forward. The future is done once all that was delivered before the call is on disk."""
        ticket, done = next(self._tickets), asyncio.get_running_loop().create_future()
        self._waiters.append((ticket, done))
        self._intake.pass_position((_WAITERS, b"%d" % ticket))
        self._wake.set()
        return done

    async def publish(self, fetched: Fetched, *, again: bool = False) -> Published:
        """Give a fetched file to `Engine.adopt`, and return once what became of it is on disk."""
        is_new = self._engine.adopt(fetched, time.monotonic(), time.time(), again=again)
        self._next_batch = self._next_batch or asyncio.get_running_loop().create_future()
        self._wake.set()
        await asyncio.shield(self._next_batch)
        return describe_published(self._engine.store, fetched.key, is_new=is_new)

    def _on_stored(self) -> None:
        if self._waiters:
            self._wake.set()
        self._check_load()

    def _check_load(self) -> None:
        engine = self._engine
        if engine.urgent or engine.unsaved_bytes > _CHECKPOINT_BYTES:
            self._wake.set()
            if engine.urgent > _MAX_URGENT or engine.unsaved_bytes > _MAX_UNSAVED_BYTES:
                self._intake.gate.hold("commit")

    def _on_gate(self, is_open: bool) -> None:
        now = time.monotonic()
        if self._paused_at is not None:
            self._paused_seconds += now - self._paused_at
        self._paused_at = None if is_open else now

    async def keep_time(self) -> None:
        """Runs beside `run`, so that deadlines can free room while a commit waits for it."""
        engine, last_tick = self._engine, time.monotonic()
        while not self._stopping:
            self._on_gate(self._intake.gate.is_open)
            now, paused, self._paused_seconds = time.monotonic(), self._paused_seconds, 0.0
            if self._health.is_out_of_room:
                engine.assembler.postpone_sound_volumes(paused, now)
            else:
                if paused:
                    engine.assembler.postpone(paused, now)
                if not engine.stats.is_fed:
                    engine.assembler.postpone_expiry(max(0.0, now - last_tick - paused), now)
            last_tick = now
            try:
                engine.tick(now)
            except OSError as error:
                self._health.failed("deadlines", error)
            else:
                self._health.clear("deadlines")
            self._check_load()
            await asyncio.sleep(_TICK_SECONDS)

    def stop(self) -> None:
        """`run` returns after one more checkpoint."""
        self._stopping = True
        self._wake.set()

    async def run(self) -> None:
        engine, last_checkpoint = self._engine, time.monotonic()
        while not self._stopping:
            await wait_for_wake(self._wake, _TICK_SECONDS)
            now = time.monotonic()
            is_due = now - last_checkpoint >= CHECKPOINT_SECONDS or engine.unsaved_bytes > _CHECKPOINT_BYTES
            if is_due or self._waiters:
                last_checkpoint = now
                await self._checkpoint()
            elif engine.urgent or self._next_batch:
                await self._commit(engine.take_urgent_batch())
        await self._checkpoint()

    async def _checkpoint(self) -> None:
        queue = self._intake.queue
        sync_queue = queue.prepare_sync() if queue and queue.needs_sync else None
        points = self._intake.take_resume_points()
        reached = int(points.pop(_WAITERS).position) if _WAITERS in points else 0
        await self._commit(self._engine.take_checkpoint(points, sync_queue))
        while self._waiters and self._waiters[0][0] <= reached:
            if not (done := self._waiters.popleft()[1]).done():
                done.set_result(None)

    async def close(self) -> None:
        """Wait for a commit that was abandoned in mid-run."""
        if self._commit_in_thread:
            await asyncio.gather(self._commit_in_thread, return_exceptions=True)

    async def _commit(self, batch: Batch) -> None:
        self._intake.gate.hold("commit", False)
        committed, self._next_batch = self._next_batch, None
        if not batch.is_empty:
            await self._commit_until_done(batch)
        events = self._engine.apply_commit(batch, time.time())
        self._health.report_parked(self._engine.parking)
        self._health.clear("commit")
        for count_so_far, event in enumerate(events, 1):
            for listener in self.listeners:
                listener(event)
            if count_so_far % _EVENTS_PER_TURN == 0:  # a long outage of every radar makes tens of thousands
                await asyncio.sleep(0)
        if committed:
            committed.set_result(None)
        self._check_load()

    async def _commit_until_done(self, batch: Batch) -> None:
        async def attempt() -> None:
            self._commit_in_thread = in_thread("commit", self._engine.committer.commit, batch, time.time())
            await wait_out(self._commit_in_thread, _SLOW_SECONDS, self._report_slow)

        def report(error: OSError) -> None:
            self._health.failed("commit", error)
            if self._stopping:
                raise error

        await retry(attempt, OSError, Backoff(), report)

    def _report_slow(self) -> None:
        store = self._engine.store
        is_one_place = store.state_dir.startswith(f"{store.data_dir}/")
        places = store.data_dir if is_one_place else f"{store.data_dir} or {store.state_dir}"
        self._health.pause(
            "commit",
            what=f"The disk of {places} does not keep up",
            cause=f"the disk is slow or hung: saving has taken over {say_duration(_SLOW_SECONDS)}",
            cure="Look for a file server that is gone, a failing disk, or another program that keeps it busy.",
        )
