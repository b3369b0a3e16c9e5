"""Decides when to commit, runs each commit off the event loop, and holds reading back meanwhile."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import count

from ..runtime.gate import wait_for_wake
from ..store.checkpoint import PrepareShare
from ..store.committer import Batch
from ..store.events import Event
from ..store.ledger import ResumePoint
from .health import DiskHealth
from .intake import Intake

CHECKPOINT_SECONDS = 1.0
_TICK_SECONDS = 0.2
_RETRY_SECONDS = 0.5
_SLOW_SECONDS = 10.0
# Below the kernel's own limit on dirty pages, where it would block our writes and so the event loop.
_CHECKPOINT_BYTES = 96 << 20
_MAX_UNSAVED_BYTES = 384 << 20
_MAX_URGENT = 1000
_MAX_DEFERRED_POINTS = 1000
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
        self._participants: list[PrepareShare] = []
        self._tickets = count(1)
        self._waiters: deque[tuple[int, asyncio.Future[None]]] = deque()
        self._thread = ThreadPoolExecutor(1, "commit")
        # Resume points wait here until every tap is done with the products before them.
        self._deferred: deque[tuple[list[int], dict[str, ResumePoint]]] = deque()
        self._paused_at: float | None = None
        intake.on_stored = self._check_load
        intake.gate.listeners.add(self._on_gate)

    def join(self, prepare: PrepareShare) -> None:
        """Take part in every checkpoint from now on."""
        self._participants.append(prepare)

    def durable(self) -> asyncio.Future[None]:
        """Bring a checkpoint forward. The future is done once all that was delivered before the call is on disk."""
        ticket, done = next(self._tickets), asyncio.get_running_loop().create_future()
        self._waiters.append((ticket, done))
        self._intake.pass_position((_WAITERS, b"%d" % ticket))
        self._wake.set()
        return done

    def _check_load(self) -> None:
        engine = self._engine
        if engine.urgent or self._waiters or engine.unsaved_bytes > _CHECKPOINT_BYTES:
            self._wake.set()
            if engine.urgent > _MAX_URGENT or engine.unsaved_bytes > _MAX_UNSAVED_BYTES:
                self._intake.gate.hold("commit")

    def _on_gate(self, is_open: bool) -> None:
        if not is_open:
            self._paused_at = time.monotonic()
        elif self._paused_at is not None:
            now = time.monotonic()
            if now - self._paused_at > _TICK_SECONDS:
                self._engine.assembler.postpone(now - self._paused_at, now)
            self._paused_at = None

    def stop(self) -> None:
        """`run` returns after one more checkpoint."""
        self._stopping = True
        self._wake.set()

    async def run(self) -> None:
        engine = self._engine
        last_tick = last_checkpoint = time.monotonic()
        while not self._stopping:
            await wait_for_wake(self._wake, _TICK_SECONDS)
            now = time.monotonic()
            if now - last_tick >= _TICK_SECONDS and self._paused_at is None:
                if not engine.stats.is_fed:
                    engine.assembler.postpone_expiry(now - last_tick, now)
                last_tick = now
                engine.tick(now)
            is_due = now - last_checkpoint >= CHECKPOINT_SECONDS or engine.unsaved_bytes > _CHECKPOINT_BYTES
            if is_due or self._waiters:
                last_checkpoint = now
                await self._checkpoint()
            elif engine.urgent:
                await self._commit(engine.take_batch(None))
        await self._checkpoint()

    async def _checkpoint(self) -> None:
        shares = [share for prepare in self._participants if (share := prepare()) is not None]
        points = self._intake.take_resume_points()
        reached = int(points.pop(_WAITERS).position) if _WAITERS in points else 0
        await self._commit(self._engine.take_batch(self._safe_points(points), shares))
        while self._waiters and self._waiters[0][0] <= reached:
            if not (done := self._waiters.popleft()[1]).done():
                done.set_result(None)

    async def close(self) -> None:
        """Wait for a commit that was abandoned in mid-run."""
        await asyncio.to_thread(self._thread.shutdown)

    def _safe_points(self, points: dict[str, ResumePoint]) -> dict[str, ResumePoint]:
        progress = [tap.progress() for tap in self._intake.taps]
        if points:
            if len(self._deferred) >= _MAX_DEFERRED_POINTS:
                points = self._deferred.pop()[1] | points
            self._deferred.append(([offered for offered, _ in progress], points))
        safe: dict[str, ResumePoint] = {}
        while self._deferred and all(n <= done for n, (_, done) in zip(self._deferred[0][0], progress, strict=True)):
            safe |= self._deferred.popleft()[1]
        return safe

    async def _commit(self, batch: Batch) -> None:
        self._intake.gate.hold("commit", False)
        if not (batch.changes or batch.resume_points or batch.shares):
            self._engine.settle(batch, time.time())
            return
        loop = asyncio.get_running_loop()
        while True:
            slow = f"the disk is slow: a sync has taken over {_SLOW_SECONDS:.0f} s"
            alarm = loop.call_later(_SLOW_SECONDS, self._health.report, "commit", slow)
            try:
                await loop.run_in_executor(self._thread, self._engine.committer.commit, batch, time.time())
                break
            except OSError as error:
                self._health.failed("commit", error)
                if self._stopping:
                    raise
            finally:
                alarm.cancel()
            await asyncio.sleep(_RETRY_SECONDS)
        self._health.report("commit", None)
        self.announce(self._engine.settle(batch, time.time()))
        if self._engine.urgent or self._engine.unsaved_bytes > _CHECKPOINT_BYTES:
            self._check_load()

    def announce(self, events: list[Event]) -> None:
        for event in events:
            for listener in self.listeners:
                listener(event)
