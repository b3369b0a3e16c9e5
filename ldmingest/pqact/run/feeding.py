"""What the lanes of programs share, and the lane that starts one for each product."""

import asyncio
import os
from abc import abstractmethod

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
END_AT_ONCE = 0.1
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
            context.accounts.drop(step.entry, OVERRUN)
        except ValueError as error:
            context.accounts.fail(step, str(error))
            return self._finish(job.number, has_failed=True)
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

    def _finish(self, number: int, *, has_failed: bool = False) -> None:
        self._context.handed_over.discard(number)
        self._context.journal.finish(number, has_failed=has_failed)
        self._context.note_done(number)

    async def _start(self, number: int, step: Step, *, piped: bool) -> Program | None:
        """If it cannot be started, the job has failed and is finished.

        A shortage is waited out, like a full disk. The pipe counts as the lane's until `_close_pipe`.
        """
        context = self._context
        descriptors = context.outside.descriptors
        problems = context.problems
        label = context.accounts[step.entry].entry
        subject = f"{label} start"
        backoff = Backoff(0.05, 2.0)

        async def attempt() -> Program:
            await context.until(lambda: descriptors.make_room_to_start() and not context.is_stopping)
            logged_as = label if descriptors.can_spare_error_pipe else None
            descriptors.starting += 1
            context.starting += 1
            try:
                return await context.outside.start_program(step.words, context.rules.directory, piped, logged_as)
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
                what = f"pqact's {label} cannot start its program, so its products wait"
                problems.report(Area.PQACT, subject, what=what, cause=str(error.strerror), cure=SHORTAGE_CURE)

        try:
            program = await retry(attempt, OSError, backoff, wait_if_short)
        except (OSError, ValueError) as error:
            cause = f"cannot start {step.words[0]}: {getattr(error, 'strerror', None) or describe(error)}"
            context.accounts.count_failure(step, cause)
            (context.accounts.drop_for_decoder if piped else context.accounts.remember)(step, cause)
            self._finish(number, has_failed=True)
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
        program = await self._start(number, step, piped=data is not None)
        if program is None:
            context.children -= 1
            return
        self._running[program] = step.words
        problem = await program.feed(data or b"", context.settings.pipe_timeout)
        self._close_pipe(program)
        self.is_stuck = program.is_stuck
        if not problem:
            context.handed_over.add(number)
        context.ending += 1
        ending = context.spawn(self._see_out(program, number, step, problem))
        if self.kind is LaneKind.WAIT:
            await asyncio.wait([ending])

    async def _see_out(self, program: Program, number: int, step: Step, problem: str | None) -> None:
        context = self._context
        accounts = context.accounts
        if failure := await program.end(END_AT_ONCE if problem else context.settings.exec_timeout, problem):
            cause = f"{step.words[0]} {failure}"
            accounts.count_failure(step, cause)
            (accounts.drop_for_decoder if problem else accounts.remember)(step, cause)
        else:
            accounts.succeed(step)
        self._finish(number, has_failed=bool(failure))
        del self._running[program]
        context.children -= 1
        context.ending -= 1
        context.notify()
