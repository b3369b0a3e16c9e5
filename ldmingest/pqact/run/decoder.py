"""The lane of a PIPE entry: one long-lived program, replaced when it dies or sticks.

A job is done once the decoder has read its product. Nothing tells which product a decoder failed on, so those of its
last read count as failed, with all that it left unread. A decoder that follows a failure is on trial: whatever it reads
counts as done only once it has lived for a second.
"""

import asyncio
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from ...runtime.buffer import Data
from .feeding import END_AT_ONCE, ProgramLane
from .jobs import Step
from .lanes import Context
from .programs import Program

TRIAL_SECONDS = 1.0
#: How long a new decoder waits for the end of one that was retired.
_OVERLAP_SECONDS = 1.0


class _Given(NamedTuple):
    job: int
    step: Step
    #: Where it ends among the bytes that went into the pipe.
    end: int


@dataclass(slots=True)
class _Life:
    program: Program
    #: The last that was meant for it.
    step: Step
    is_on_trial: bool
    first_read_at: float | None = None
    unread: deque[_Given] = field(default_factory=deque)
    last_read: list[_Given] = field(default_factory=list)
    #: All that it has read while it is on trial. Those jobs are not finished yet.
    read_on_trial: list[_Given] = field(default_factory=list)
    #: The numbers of those whose products it has been given.
    entries: set[int] = field(default_factory=set)
    is_being_fed: bool = False
    is_retired: bool = False
    is_over: bool = False

    @property
    def at_stake(self) -> list[_Given]:
        """What it has read, and is taken to have lost if it fails."""
        return self.read_on_trial if self.is_on_trial else self.last_read


class Decoder(ProgramLane):
    def __init__(self, name: str, context: Context) -> None:
        super().__init__(name, context)
        self._life: _Life | None = None
        self._watching: asyncio.Task[None] | None = None
        self._follows_failure = False
        self._retired: _Life | None = None

    def retire(self, entries: Collection[int]) -> None:
        """If its program serves any of these entries, close its input. The next product starts it afresh."""
        if (life := self._life) and not life.entries.isdisjoint(entries):
            life.is_retired = True
            self._retired = life
            self._let_go_if_ended()

    @property
    def is_retiring(self) -> bool:
        return self._retired is not None and not self._retired.is_over

    async def run(self) -> None:
        try:
            await super().run()
        except asyncio.CancelledError:
            if self._life:
                self._life.program.close_pipe()
            raise
        self._let_go_if_ended()
        self._let_go(self._context.settings.pipe_timeout)

    async def _hand_over(self, number: int, step: Step, data: Data | None) -> None:
        context = self._context
        self._let_go_if_ended()
        for is_last_attempt in (False, True):
            if (life := self._life or await self._begin_life(number, step)) is None:
                return
            life.step = step
            life.entries.add(step.entry)
            life.is_being_fed = True
            problem = await life.program.feed(data or b"", context.settings.pipe_timeout)
            life.is_being_fed = False
            given = _Given(number, step, life.program.bytes_written + bool(problem))
            if problem is None or is_last_attempt:
                life.unread.append(given)
            if problem is None:
                context.outside.descriptors.use_pipe(self)
                context.handed_over.add(number)
                if not self._watching or self._watching.done():
                    self._watching = context.spawn(self._watch_reading())
                return
            self.is_stuck |= life.program.is_stuck
            self._let_go(END_AT_ONCE, problem)

    async def _begin_life(self, number: int, step: Step) -> _Life | None:
        context = self._context
        await context.until(lambda: not self.is_retiring, _OVERLAP_SECONDS)
        await context.until(self._find_a_pipe)
        context.pipes += 1
        if (program := await self._start(number, step, piped=True)) is None:
            context.pipes -= 1
            return None
        stats = context.accounts[step.entry]
        self._life = _Life(program, step, self._follows_failure or bool(stats.failures_in_a_row or stats.failed))
        self._follows_failure = False
        context.spawn(self._watch_end(program))
        return self._life

    def _find_a_pipe(self) -> bool:
        context = self._context
        if context.pipes >= context.settings.max_pipes:
            for lane in context.lanes.values():
                if isinstance(lane, Decoder) and lane.close_if_idle():
                    break
        return context.pipes < context.settings.max_pipes and not context.is_stopping

    async def _watch_end(self, program: Program) -> None:
        await program.child.wait()
        self._let_go_if_ended()

    async def _watch_reading(self) -> None:
        pause = 0.002
        while (life := self._life) and (life.unread or life.is_on_trial):
            await asyncio.sleep(pause)
            self._let_go_if_ended()
            pause = 0.002 if self._life and self._note_reading(self._life) else min(2 * pause, 0.1)

    def _note_reading(self, life: _Life) -> bool:
        """Return whether it has read a product since the last call."""
        now = asyncio.get_running_loop().time()
        bytes_read = life.program.bytes_read()
        read = []
        while life.unread and life.unread[0].end <= bytes_read:
            read.append(life.unread.popleft())
        life.last_read = read or life.last_read
        if not life.is_on_trial:
            self._succeed(read)
            return bool(read)
        life.read_on_trial += read
        if life.first_read_at is None:
            life.first_read_at = now if read else None
        elif now - life.first_read_at >= TRIAL_SECONDS and life.program.child.status is None:
            life.is_on_trial = False
            self._context.trials_passed += 1
            self._succeed(life.read_on_trial)
            life.read_on_trial = []
        return bool(read)

    def _succeed(self, products: list[_Given]) -> None:
        for job, step, _ in products:
            self._context.accounts.succeed(step)
            self._finish(job)

    def _let_go_if_ended(self) -> None:
        if (life := self._life) is None or life.is_being_fed:
            return
        if life.program.child.status is not None:
            self._let_go(0)
        elif life.is_retired:
            self._let_go(self._context.settings.pipe_timeout)

    def _let_go(self, seconds: float, problem: str | None = None) -> None:
        """Close its input, and give it that long to read the rest and end."""
        if (life := self._life) is None:
            return
        context = self._context
        self._life = None
        self._note_reading(life)
        self._close_pipe(life.program)
        is_cut_off = bool(problem) or life.program.child.status is not None
        self._follows_failure = bool(problem or life.program.child.status)
        if is_cut_off:  # if we stop before it has been seen out, the next start has these jobs again
            context.handed_over -= {given.job for given in (*life.unread, *life.at_stake)}
        context.ending += 1
        context.spawn(self._see_out(life, seconds, problem, is_cut_off=is_cut_off))

    async def _see_out(self, life: _Life, seconds: float, problem: str | None, *, is_cut_off: bool) -> None:
        context = self._context
        accounts = context.accounts
        failure = await life.program.end(seconds, problem)
        cause = f"{life.step.words[0]} {failure or 'ended without reading all its input'}"
        # One that stops reading and exits 0 has done its work on what it did read.
        has_failed = life.program.child.status != 0 and failure is not None
        if failure:
            accounts.count_failure(life.step, cause)
        unfinished = life.read_on_trial
        if has_failed:
            for given in life.at_stake:
                accounts.remember(given.step, cause)
            for given in unfinished:
                self._finish(given.job, has_failed=True)
            context.save_wanted.set()  # the others are finished already, so nothing would bring them back
        else:
            self._succeed(unfinished)
        if is_cut_off or has_failed:
            for given in life.unread:
                (accounts.drop_for_decoder if is_cut_off else accounts.remember)(given.step, cause)
                self._finish(given.job, has_failed=True)
        else:
            self._succeed(list(life.unread))
        life.is_over = True
        context.pipes -= 1
        context.ending -= 1
        context.notify()
