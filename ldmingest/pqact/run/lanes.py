"""A lane is a backlog of jobs and the programs that work it off. No lane ever waits for another."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

from ...runtime.gate import wait_for_wake
from .programs import Job, Program, Shop
from .spill import SpillQueue

_MEMORY_PER_LANE = 1 << 16
_DECODER_IDLE_SECONDS = 6 * 3600.0
_ORDER_GRACE_SECONDS = 0.25


class Lane(ABC):
    def __init__(self, shop: Shop, folder: Path) -> None:
        self.queue = SpillQueue(folder, _MEMORY_PER_LANE)
        #: Set while it has no job waiting, and none in hand.
        self.idle = asyncio.Event()
        #: Its program would not take the last job in time.
        self.is_stuck = False
        self._shop = shop
        self._wake = asyncio.Event()
        self._closing = False
        self._job_is_queued = False
        for packed in self.queue.stored_items():
            self._account(Job.unpack(packed), len(packed), +1)

    def _account(self, job: Job, size: int, sign: int) -> None:
        self._shop.accounts.queue(job.label, size, sign)
        self._shop.backlog_bytes += sign * size

    def put(self, job: Job) -> None:
        packed = job.pack()
        self.queue.put(packed)
        self._account(job, len(packed), +1)
        self._closing = False
        self.idle.clear()
        self._wake.set()

    def close(self) -> bool:
        """Make `run` return once the backlog is done. Return False if that was asked for already."""
        was_closing, self._closing = self._closing, True
        self._wake.set()
        return not was_closing

    @abstractmethod
    async def run(self) -> None:
        """Work until closed."""

    async def _next(self) -> tuple[Job, bytes] | None:
        """None when it is time to close."""
        while not self.queue:
            self.idle.set()
            if self._closing:
                return None
            began = asyncio.get_running_loop().time()
            await wait_for_wake(self._wake, _DECODER_IDLE_SECONDS)
            self._closing |= asyncio.get_running_loop().time() - began >= _DECODER_IDLE_SECONDS
        packed = self.queue.first()
        return Job.unpack(packed), packed

    async def _work(self, perform: Callable[[Job], Coroutine[Any, Any, None]]) -> None:
        while found := await self._next():
            job, packed = found
            self._job_is_queued = True
            await perform(job)
            self._never_repeat()
            self._account(job, len(packed), -1)

    def _never_repeat(self) -> None:
        """Take the job in hand off the queue. Until then a restart would begin with it."""
        if self._job_is_queued:
            self._job_is_queued = False
            self.queue.pop()


class ProgramPerJob(Lane):
    """EXEC and `PIPE -close`. With `serial`, each program ends before the next starts."""

    def __init__(self, shop: Shop, folder: Path, *, serial: bool) -> None:
        super().__init__(shop, folder)
        self._serial = serial
        self._previous: tuple[list[str], Program] | None = None
        # A share only, so that one entry's stuck programs leave room for the others.
        self._share = asyncio.Semaphore(max(1, shop.settings.max_children // 4))

    async def run(self) -> None:
        await self._work(self._perform)

    async def _perform(self, job: Job) -> None:
        shop, reaped = self._shop, asyncio.Event()
        if self._previous and self._previous[0] == job.argv and len(self.queue) < 100:
            # Decoders that append to one file then keep the products' order, as they mostly do in LDM.
            await self._previous[1].child.wait(_ORDER_GRACE_SECONDS)
        await self._share.acquire()
        await shop.children.acquire()

        def release() -> None:
            shop.children.release()
            self._share.release()
            reaped.set()

        if job.data is None:  # an EXEC has all it needs once it starts
            self._never_repeat()
        program = await Program.start(shop, job)
        problem = await program.feed(job) if program else "its decoder cannot be started"
        self._never_repeat()
        if problem and job.data is not None:
            shop.accounts.drop(job.label, problem)
        if program is None:
            release()
            return
        self.is_stuck = program.is_stuck
        if problem:
            shop.accounts.fail(job.label, problem, job.identifier)
        program.let_go(0.1 if problem else shop.settings.exec_timeout, release, report=not problem)
        if self._serial:
            await reaped.wait()
        elif job.data is not None:
            self._previous = (job.argv, program)


class Decoder(Lane):
    """PIPE: one long-lived program, replaced when it dies or sticks."""

    def __init__(self, shop: Shop, folder: Path) -> None:
        super().__init__(shop, folder)
        self._program: Program | None = None

    async def run(self) -> None:
        try:
            await self._work(self._perform)
        except asyncio.CancelledError:
            if self._program:
                self._program.close_pipe()
            raise
        self._let_go(self._shop.settings.pipe_timeout)

    def _let_go(self, seconds: float, *, report: bool = True) -> None:
        if self._program:
            self._program.let_go(seconds, self._shop.pipes.release, report=report)
            self._program = None

    async def _perform(self, job: Job) -> None:
        shop = self._shop
        if self._program and self._program.child.status is not None:
            self._count_unread(job, self._program.unread_products())
            self._let_go(0)
        for _attempt in range(2):
            program = self._program = self._program or await self._start(job)
            if program is None:
                break
            problem = await program.feed(job)
            if problem is None:
                self.is_stuck &= len(self.queue) > 1
                return
            self.is_stuck = program.is_stuck
            shop.accounts.fail(job.label, problem, job.identifier)
            self._count_unread(job, program.unread_products() - 1)
            self._let_go(0.1, report=False)
        shop.accounts.drop(job.label, "no decoder would take it")

    def _count_unread(self, job: Job, count: int) -> None:
        if count > 0:
            self._shop.accounts.drop(job.label, "their decoder ended without reading them", count)

    async def _start(self, job: Job) -> Program | None:
        pipes = self._shop.pipes
        while pipes.locked():
            self._shop.free_a_pipe()
            await asyncio.sleep(0.05)
        await pipes.acquire()
        program = await Program.start(self._shop, job)
        if program is None:
            pipes.release()
        return program
