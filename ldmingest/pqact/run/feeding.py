"""The lanes of programs. A job is done when its program has ended, or when its decoder has read it."""

import asyncio
import os
from abc import abstractmethod
from collections import deque

from ...errors import describe
from ...ldm.product import WIRE_TEXT
from ...runtime.buffer import Data, LongData
from ...runtime.children import SHORTAGE_CURE, is_shortage
from ...runtime.problems import Area
from ...runtime.retry import Backoff, retry
from ...runtime.threads import in_thread
from .accounts import OVERRUN
from .jobs import Job, LaneKind, Step
from .lanes import Context, Lane
from .payload import payload
from .programs import Program

_ORDER_GRACE_SECONDS = 0.05
_END_AT_ONCE = 0.1
_SHORTAGES_FOR_A_PROBLEM = 5


class ProgramLane(Lane):
    async def run(self) -> None:
        try:
            await super().run()
        finally:
            self._context.outside.descriptors.give_back(self)

    @property
    def is_closing(self) -> bool:
        return self._closing

    def close_if_idle(self) -> bool:
        return not self.is_busy and self.close()

    async def _perform(self, job: Job) -> None:
        context = self._context
        step = job.steps[0]
        if job.number in context.journal.done:
            return self._finish(job.number)
        await self._wait_for_turn(job, writes=step.action != "EXEC")
        await self._wait_for_volume(job)
        if step.action == "EXEC":
            return await self._hand_over(job.number, step, None)
        products = await context.load({step.source}, job.number)
        try:
            product = products[step.source]
            if isinstance(product.data, LongData):
                data = await in_thread("pqact", payload, step.action, step.options, product)
            else:
                data = payload(step.action, step.options, product)
        except KeyError:
            context.accounts.drop(step.label, OVERRUN)
        except ValueError as error:
            context.accounts.fail(step.label, str(error), step.identifier)
        else:
            return await self._hand_over(job.number, step, data)
        return self._finish(job.number)

    async def _wait_for_volume(self, job: Job) -> None:
        loop = asyncio.get_running_loop()
        rules = self._context.rules
        deadline = max(self.busy_since + rules.gap_timeout, loop.time() + rules.settings.wait_limit)
        while job.volume and loop.time() < deadline:
            if await in_thread("pqact", os.path.exists, job.volume.encode(WIRE_TEXT)):
                return
            await asyncio.sleep(0.05)

    @abstractmethod
    async def _hand_over(self, number: int, step: Step, data: Data | None) -> None: ...

    def _finish(self, number: int) -> None:
        self._context.handed_over.discard(number)
        self._context.journal.finish(number)

    async def _start(self, step: Step, *, piped: bool) -> Program | None:
        """A shortage is waited out, like a full disk. The pipe counts as the lane's until `_close_pipe`."""
        context = self._context
        descriptors = context.outside.descriptors
        problems = context.accounts.problems
        subject = f"{step.label} start"
        backoff = Backoff(0.05, 2.0)

        async def attempt() -> Program:
            await context.until(lambda: descriptors.make_room_to_start() and not context.is_stopping)
            descriptors.starting += 1
            context.starting += 1
            try:
                return await context.outside.start_program(step.words, context.rules.directory, piped)
            finally:
                context.starting -= 1
                descriptors.starting -= 1
                context.notify()

        def wait_if_short(error: OSError) -> None:
            if not is_shortage(error):
                raise error
            descriptors.close_one_idle()
            if backoff.failures >= _SHORTAGES_FOR_A_PROBLEM:
                self.is_stuck = True
                what = f"pqact's {step.label} cannot start its program, so its products wait"
                problems.report(Area.PQACT, subject, what=what, cause=str(error.strerror), cure=SHORTAGE_CURE)

        try:
            program = await retry(attempt, OSError, backoff, wait_if_short)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or describe(error)
            context.accounts.fail(step.label, f"cannot start {step.words[0]}: {cause}", step.identifier)
            return None
        finally:
            problems.clear(Area.PQACT, subject)
        if piped:
            descriptors.use_pipe(self)
        return program

    def _close_pipe(self, program: Program) -> None:
        program.close_pipe()
        self._context.outside.descriptors.give_back(self)
        self._context.notify()

    def _fail(self, step: Step, problem: str) -> None:
        self._context.accounts.fail(step.label, f"{step.words[0]} {problem}", step.identifier)


class ProgramPerJob(ProgramLane):
    """EXEC and `PIPE -close`. In a lane of `EXEC -wait`, each program ends before the next starts."""

    def __init__(self, name: str, context: Context) -> None:
        super().__init__(name, context)
        self._running: dict[Program, list[str]] = {}

    def _has_room(self) -> bool:
        # A share only, so that one entry's stuck programs leave room for the others.
        context = self._context
        limit = context.settings.max_children
        return context.children < limit and len(self._running) < max(1, limit // 4) and not context.is_stopping

    async def _hand_over(self, number: int, step: Step, data: Data | None) -> None:
        context = self._context
        if data is not None and list(self._running.values()) == [step.words]:
            # Quick decoders that append to one file then keep the products' order, as they mostly do in LDM.
            await next(iter(self._running)).child.wait(_ORDER_GRACE_SECONDS)
        await context.until(self._has_room)
        context.children += 1
        program = await self._start(step, piped=data is not None)
        if program is None:
            context.children -= 1
            if data is not None:
                context.accounts.drop_for_decoder(step.label, "their decoder cannot be started")
            return self._finish(number)
        self._running[program] = step.words
        problem = await program.feed(data or b"", context.settings.pipe_timeout)
        self._close_pipe(program)
        self.is_stuck = program.is_stuck
        if problem:
            self._fail(step, problem)
            context.accounts.drop_for_decoder(step.label, f"their decoder {problem}")
        context.handed_over.add(number)
        context.ending += 1
        ending = context.spawn(self._see_out(program, number, step, has_failed=bool(problem)))
        if self.kind is LaneKind.WAIT:
            await asyncio.wait([ending])
        return None

    async def _see_out(self, program: Program, number: int, step: Step, *, has_failed: bool) -> None:
        context = self._context
        problem = await program.child.finish(_END_AT_ONCE if has_failed else context.settings.exec_timeout)
        self._finish(number)
        if problem and not has_failed:
            self._fail(step, problem)
        elif not has_failed:
            context.accounts.succeed(step.label)
        del self._running[program]
        context.children -= 1
        context.ending -= 1
        context.notify()


class Decoder(ProgramLane):
    """PIPE: one long-lived program, replaced when it dies or sticks."""

    def __init__(self, name: str, context: Context) -> None:
        super().__init__(name, context)
        self._program: Program | None = None
        #: The jobs that are still in the pipe, and where each ends.
        self._unread: deque[tuple[int, Step, int]] = deque()
        self._watching: asyncio.Task[None] | None = None

    async def run(self) -> None:
        try:
            await super().run()
        except asyncio.CancelledError:
            if self._program:
                self._program.close_pipe()
            raise
        self._let_go(self._context.settings.pipe_timeout)

    async def _hand_over(self, number: int, step: Step, data: Data | None) -> None:
        context = self._context
        if self._program and self._program.child.status is not None:
            self._drop_unread()
            self._let_go(0)
        for _attempt in range(2):
            if not self._program:
                await context.until(self._find_a_pipe)
                context.pipes += 1
                self._program = await self._start(step, piped=True)
                self._step = step
            if not (program := self._program):
                context.pipes -= 1
                break
            problem = await program.feed(data or b"", context.settings.pipe_timeout)
            if problem is None:
                self._unread.append((number, step, program.bytes_written))
                context.outside.descriptors.use_pipe(self)
                context.handed_over.add(number)
                if not self._watching or self._watching.done():
                    self._watching = context.spawn(self._watch_reading())
                return None
            self.is_stuck |= program.is_stuck
            self._fail(step, problem)
            self._drop_unread()
            self._let_go(_END_AT_ONCE, report=False)
        context.accounts.drop_for_decoder(step.label, "no decoder would take them")
        return self._finish(number)

    def _find_a_pipe(self) -> bool:
        context = self._context
        if context.pipes >= context.settings.max_pipes:
            for lane in context.lanes.values():
                if isinstance(lane, Decoder) and lane.close_if_idle():
                    break
        return context.pipes < context.settings.max_pipes and not context.is_stopping

    async def _watch_reading(self) -> None:
        pause = 0.002
        while self._unread and self._program:
            await asyncio.sleep(pause)
            pause = 0.002 if self._note_reading() else min(2 * pause, 0.1)
            if self._program and self._program.child.status is not None:
                self._drop_unread()

    def _note_reading(self) -> bool:
        read = self._program.bytes_read() if self._program else 0
        count = len(self._unread)
        while self._unread and self._unread[0][2] <= read:
            self._context.accounts.succeed(self._forget_first().label)
        return len(self._unread) < count

    def _drop_unread(self) -> None:
        self._note_reading()
        while self._unread:
            self._context.accounts.drop_for_decoder(
                self._forget_first().label, "their decoder ended without reading them"
            )

    def _forget_first(self) -> Step:
        number, step, _ = self._unread.popleft()
        self._finish(number)
        return step

    def _let_go(self, seconds: float, *, report: bool = True) -> None:
        """Close its input, and give it that long to read the rest and end."""
        if program := self._program:
            self._note_reading()
            self._close_pipe(program)
            unread = [number for number, _, _ in self._unread]
            self._program = None
            self._unread = deque()
            self._context.ending += 1
            self._context.spawn(self._see_out(program, seconds, unread, self._step if report else None))

    async def _see_out(self, program: Program, seconds: float, unread: list[int], step: Step | None) -> None:
        if (problem := await program.child.finish(seconds)) and step:
            self._fail(step, problem)
        for number in unread:
            self._finish(number)
        self._context.pipes -= 1
        self._context.ending -= 1
        self._context.notify()
