"""One running pqact.conf. Each round has four steps.

1. Take the next products from the queue, and match them.
2. Have the queue sync them, so that no crash can take back a product that has been acted on.
3. Commit their jobs and the new position together.
4. Release the jobs to their lanes in order, waiting for each file job and each `EXEC -wait`.

A start releases the jobs that are in the ledger in the same way, and then goes on from the saved position.
"""

import asyncio
import contextlib
import math
from bisect import bisect
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import accumulate, islice
from typing import TypeVar

from ...errors import StateLost, describe
from ...ldm.product import Info
from ...runtime.log import log
from ...runtime.threads import in_thread
from ...runtime.waiting import wait_for_look, wait_for_wake
from ...store.ledger.pqact import (
    JournalChange,
    SavedTable,
    forget_failures,
    forget_jobs,
    forget_table,
    set_fields,
    set_volumes,
)
from .accounts import OVERRUN, WHOLE_TABLE
from .decoder import Decoder
from .feeding import ProgramPerJob
from .filing import FileLane
from .jobs import BEGIN, BEGIN_PRODUCT, Job, LaneKind, Source
from .journal import add_jobs
from .lanes import SAVE_SECONDS, TICK_SECONDS, Context, Lane
from .ordering import Sequencer
from .planning import JobMaker
from .rules import Surroundings, TableRules

_ROUND_PRODUCTS = 2048
_ROUND_BYTES = 8 << 20
#: Each round costs syncs, so on a busy feed it gathers products for this long.
_ROUND_SECONDS = 0.1
#: While records are held back for a hole.
_OVERDUE_SECONDS = 0.5
_FAILURES_COUNTED_A_SECOND = 20_000
#: At a stop: how long to go on filing, to wait for programs, and to wait for syncs.
_FILING_SECONDS = 8.0
_PROGRAM_SECONDS = 0.5
_SYNCING_SECONDS = 7.0
_LANES: dict[LaneKind, Callable[[str, Context], Lane]] = {
    LaneKind.FILES: FileLane,
    LaneKind.DECODER: Decoder,
    LaneKind.EACH: ProgramPerJob,
    LaneKind.WAIT: ProgramPerJob,
}


T = TypeVar("T")


def _next_round(items: Iterator[T]) -> list[T]:
    return list(islice(items, _ROUND_PRODUCTS))


class Table:
    def __init__(self, outside: Surroundings, saved: SavedTable, rules: TableRules) -> None:
        """It blocks."""
        self.saved = saved
        self._name = f"pqact {saved.id}"
        self.context = Context(outside, saved, rules)
        self._maker = JobMaker(self.context, saved.last_job)
        self._sequencer = Sequencer(self.context.journal.rows.volumes())
        self._released = saved.released
        self._cursor = outside.queue.cursor(saved.position)
        #: The oldest product that a job which is not yet released may name. 0 is the start of the queue.
        self._needed = 0
        #: The lane that the table is waiting for, and how long programs have held up this round.
        self._awaited: Lane | None = None
        self._held_seconds = self._held_since = 0.0
        self._is_pressed = False
        self._count_wanted = asyncio.Event()
        #: Set by a new product, and by whatever ends the table.
        self._has_news = asyncio.Event()
        #: Jobs are made and released by one at a time, since a lane takes them in the order of their numbers.
        self._turn = asyncio.Lock()
        self._end = rules.until
        self._hurry: asyncio.Event | None = None
        self.is_removed = rules.until is not None
        self.is_running = False

    @property
    def is_ending(self) -> bool:
        return self._end is not None

    @property
    def behind(self) -> int:
        return self._cursor.behind

    def use(self, rules: TableRules) -> str:
        """Return, in words, how their entries differ from those that were in force."""
        self.context.rules = rules
        return self.context.accounts.use(rules, self._cursor.position)

    def stop(self, hurry: asyncio.Event) -> None:
        """`run` returns once all that is in the queue now has been acted on, or after `hurry` once it is saved."""
        self._end = self._end or self.context.queue.end
        self._hurry = hurry
        self._has_news.set()
        self.context.notify()

    def remove(self) -> None:
        """`run` returns once all that is in the queue now has been acted on, however long that takes."""
        self._end = self.context.queue.end
        self.is_removed = True
        self._has_news.set()
        self.context.notify()

    def _is_hurried(self) -> bool:
        return self._hurry is not None and self._hurry.is_set()

    async def run(self) -> None:
        context = self.context
        context.queue.pressure_listeners.add(self._on_pressure)
        try:
            async with asyncio.TaskGroup() as context.group:
                self.is_running = True
                context.spawn(self._keep_watch())
                context.spawn(self._keep_saved())
                context.spawn(self._keep_failures_counted())
                await self._wind_down(context.spawn(self._read()))
                for task in list(context.tasks):
                    task.cancel()
            self._leave_programs()
            is_over = self.is_removed and not context.lanes and self._needed >= (self._end or 0)
            await self._save(set_fields() if context.outside.is_visit else set_fields(is_running=False))
            if not context.journal.done:
                context.journal.remove_done_log()
                await context.commit(forget_table() if is_over else [], durable=False)
        except* OSError as errors:
            raise StateLost(f"pqact cannot use the state directory: {describe(errors.exceptions[0])}") from None
        finally:
            self.is_running = False
            context.queue.pressure_listeners.discard(self._on_pressure)
            self.protect(None)
            if self.is_removed:
                context.queue.still_needs(self._name, None)

    def _leave_programs(self) -> None:
        """One that has its product is left to run, and is not started again. Nobody will see how it ends."""
        context = self.context
        for number in context.handed_over:
            if again := context.awaited.get(number):
                context.accounts.remember(again.steps[0], "its rerun was stopped before the program had ended")
            context.journal.finish(number, has_failed=again is not None)

    async def _wind_down(self, reading: "asyncio.Task[None]") -> None:
        context = self.context
        lanes = context.lanes

        def is_drained() -> bool:
            for lane in lanes.values():
                lane.close()
            return not context.ending and all(lane.is_in_trouble for lane in lanes.values())

        reading.add_done_callback(lambda _: context.notify())
        await context.until(lambda: reading.done() or self.is_ending, ticking=False)
        await context.until(lambda: reading.done() or self._is_hurried())
        await context.until(lambda: reading.done() or self._held_seconds >= _PROGRAM_SECONDS, _FILING_SECONDS)
        reading.cancel()
        await context.until(lambda: (is_drained() and (self._hurry or not lanes)) or self._is_hurried())
        await context.until(is_drained, _PROGRAM_SECONDS)
        context.is_stopping = True
        # Files that are not synced in time stay in the journal, and the next start sees to them.
        await context.until(
            lambda: not context.starting and all(lane.may_be_cut_off() for lane in lanes.values()), _SYNCING_SECONDS
        )

    async def _read(self) -> None:
        if self.context.outside.is_visit:
            await self.context.until(lambda: self.is_ending, ticking=False)
            return
        async with self._turn:
            await self._take_up_earlier_work()
        while self._end is None or self._cursor.position < self._end:
            await self._read_round()
        if self.is_removed:
            async with self._turn:
                await self._take([], heard_before=math.inf)
        self._needed = max(self._needed, self._end)

    async def _take_up_earlier_work(self) -> None:
        context = self.context
        format_1 = context.format_1
        last = 0
        while last < self.saved.last_job and (jobs := await in_thread("pqact", context.journal.jobs, last, 16)):
            await self._release(jobs)
            last = jobs[-1].number
        old_jobs = format_1.jobs(context.journal.entry_number)
        old_products = format_1.products()
        while format_1.has_files and (steps := await in_thread("pqact", _next_round, old_jobs)):
            await self._finish_round([self._maker.new_job(lane, [step], {}) for lane, step in steps])
        # After a crash, the files have had it already.
        self._maker.add(BEGIN, BEGIN_PRODUCT.info, with_files=not self.saved.is_running)
        await self._finish_round([], set_fields(is_running=True))
        while format_1.has_files and (some := await in_thread("pqact", _next_round, old_products)):
            await self._take(some)
        format_1.is_taken_over = True

    async def _read_round(self) -> None:
        context = self.context
        cursor = self._cursor
        loop = asyncio.get_running_loop()
        self._needed = cursor.position
        if not cursor.behind:
            await self._wait_for_news()
        began = loop.time()
        entries = await cursor.read(_ROUND_PRODUCTS)
        sizes = list(accumulate([entry.info.size for entry in entries]))
        count = max(1, bisect(sizes, min(_ROUND_BYTES, (context.settings.max_backlog or math.inf) / 4)))
        if self._end is not None:  # what came after a table was removed is not its business
            count = min(count, sum(entry.seq < self._end for entry in entries))
        if entries[count:]:
            cursor.position = entries[count].seq
        if cursor.missed:
            context.accounts.drop(WHOLE_TABLE, OVERRUN, cursor.missed)
            cursor.missed = 0
        format_1 = context.format_1
        products = [(entry.seq, entry.info) for entry in entries[:count]]
        if not context.rules.selects_all:
            products = [(number, info) for number, info in products if context.rules.selects(info)]
        if format_1.is_in_use:
            products = [(number, info) for number, info in products if not format_1.has_acted(info)]
        # A hole is passed only when the record that fills it cannot be waiting further on in the queue.
        patience = math.inf if cursor.behind else context.rules.gap_timeout * (context.settings.order == "record")
        async with self._turn:
            await self._take(products, heard_before=began - patience)
        was_full = count < len(entries) or cursor.behind >= len(entries) + _ROUND_PRODUCTS // 8
        if entries and not was_full and self._end is None:
            await asyncio.sleep(began + _ROUND_SECONDS - loop.time())

    async def _wait_for_news(self) -> None:
        listeners = self.context.queue.listeners
        listeners.add(self._has_news.set)
        self._has_news.clear()
        try:
            if self._end is None:
                await wait_for_wake(self._has_news, _OVERDUE_SECONDS if self._sequencer.has_early else None)
        finally:
            listeners.discard(self._has_news.set)

    async def _take(self, products: Sequence[tuple[Source, Info]], heard_before: float = -math.inf) -> None:
        context = self.context
        now = asyncio.get_running_loop().time()
        infos = dict(products)
        due = [source for source, _ in products]
        if context.settings.order == "record":
            take = self._sequencer.take
            had_turn = context.format_1.had_turn
            due = [each for source, info in products for each in take(source, info.identifier, now, had_turn)]
        due += self._sequencer.overdue(heard_before, now)
        for count, source in enumerate(due, 1):
            if source not in infos:
                infos |= {each: product.info for each, product in (await context.load({source})).items()}
            if source in infos:
                self._maker.add(source, infos[source])
            else:
                context.accounts.drop(WHOLE_TABLE, OVERRUN)
            if not count % 256:
                await asyncio.sleep(0)
        if due or self._cursor.position != self._needed or products:
            await self._finish_round([])

    async def _finish_round(self, jobs: list[Job], *more: JournalChange) -> None:
        context = self.context
        volumes = self._sequencer.take_changes()
        jobs += await self._maker.take_jobs(asyncio.get_running_loop().time())
        if (jobs or volumes) and context.queue.durable < self._cursor.position:
            await context.queue.sync()
        changes = [
            *add_jobs(jobs, context.rules.planner.directory),
            *set_volumes(volumes),
            context.format_1.take_changes(),
        ]
        progress = set_fields(position=self._cursor.position, last_job=self._maker.last_job)
        await context.commit([*changes, progress, *more], durable=False)
        if self._held_seconds:
            self._held_seconds = 0.0
            context.tick_wanted.set()
        await self._release(jobs)
        context.notify()

    async def _release(self, jobs: list[Job]) -> None:
        context = self.context
        for job in jobs:
            lane = self._lane_for(job)
            was_busy = lane.kind is LaneKind.WAIT and lane.has_live_work
            lane.put(job)
            self._awaited = lane
            self._held_since = asyncio.get_running_loop().time()
            if lane.kind is LaneKind.FILES:
                await context.until(lane.is_idle_or_in_trouble)
            elif lane.kind is LaneKind.WAIT and not was_busy and job.number > self._released:
                await context.until(lane.is_idle_or_in_trouble, context.settings.wait_limit)
                if lane.is_busy:
                    label = context.accounts[job.steps[0].entry].entry
                    log.warning("EXEC -wait is past wait_limit; actions on other files go ahead", entry=label)
            self._awaited = None
            self._released = max(self._released, job.number)

    async def start_again(
        self, products: Mapping[int, Collection[int]], infos: Mapping[int, Info], *, only_failed: bool
    ) -> list[Job]:
        """Give each product, by its place in the queue, another turn with the entries of those numbers.

        Its failures are forgotten in the commit that stores its jobs, so a job that fails again is on record again.
        The table waits for none of these jobs.
        """
        context = self.context
        if infos and context.queue.durable <= max(infos):
            await context.queue.sync()
        async with self._turn:
            if self._end is not None:
                return []
            if only_failed and infos:  # another `rerun` may have taken them meanwhile
                failures = await in_thread("pqact", context.journal.rows.failures_of, list(infos))
                products = {p: [entry for entry in products[p] if (p, entry) in failures] for p in infos}
            in_force = {stats.number for stats in context.accounts.of_entry.values()}
            for product in filter(infos.__contains__, products):
                self._maker.add(product, infos[product], again=products[product])
            jobs = await self._maker.take_jobs(asyncio.get_running_loop().time())
            tried = [(product, entry) for product in infos for entry in products[product] if entry in in_force]
            changes = [*add_jobs(jobs, context.rules.planner.directory), forget_failures(tried)]
            await context.commit([*changes, set_fields(last_job=self._maker.last_job)], durable=False)
            for job in jobs:
                context.awaited[job.number] = job
                self._lane_for(job).put(job)
                self._released = job.number
        return jobs

    def _lane_for(self, job: Job) -> Lane:
        lanes = self.context.lanes
        lane = lanes[job.lane] = lanes.pop(job.lane) if job.lane in lanes else self._open_lane(job.lane)
        return lane

    def _open_lane(self, name: str) -> Lane:
        lane = _LANES[LaneKind.of(name)](name, self.context)

        async def run() -> None:
            await lane.run()
            if not lane.is_busy:
                del self.context.lanes[name]
            self.context.notify()

        self.context.spawn(run())
        return lane

    def protect(self, position: int | None) -> None:
        self.context.queue.protect(self._name, position)

    def _on_pressure(self) -> None:
        self._is_pressed = True
        self.context.tick_wanted.set()

    async def _keep_watch(self) -> None:
        """Reading pauses for a disk that is keeping up, but for no program and no file system that is in trouble."""
        context = self.context
        loop = asyncio.get_running_loop()
        context.tick_wanted.set_within(TICK_SECONDS)
        while True:
            await wait_for_look(context.tick_wanted)
            if self._is_pressed:
                self._is_pressed = False
                context.save_wanted.set()
                for lane in context.lanes.values():
                    lane.sync_soon()
                await asyncio.sleep(TICK_SECONDS / 10)
            if self._awaited and (self._awaited.kind is LaneKind.WAIT or self._awaited.is_held):
                self._held_seconds += loop.time() - self._held_since
            self._held_since = loop.time()
            needed = [lane.oldest_needed for lane in context.lanes.values()]
            needed += context.journal.finished.values()
            needed.append(self._needed if self._held_seconds < _PROGRAM_SECONDS else None)
            self.protect(min((position for position in needed if position is not None), default=None))
            needed += [lane.in_hand.oldest_product for lane in context.lanes.values() if lane.in_hand]
            needed += self._sequencer.early_products()
            context.queue.still_needs(self._name, min([self._needed, *filter(None, needed)]))
            if context.accounts.remembered:
                self._count_wanted.set()
            context.notify()

    async def _keep_saved(self) -> None:
        context = self.context
        while True:
            await wait_for_wake(context.save_wanted)
            if context.journal.finished or context.accounts.has_unsaved:
                await self._save()
                self._count_wanted.set()
            with contextlib.suppress(OSError):
                context.journal.trim_done_log()

    async def _keep_failures_counted(self) -> None:
        context = self.context
        counted = None
        while True:
            await wait_for_wake(self._count_wanted)
            if context.accounts.remembered and counted != (context.accounts.remembered, context.queue.start):
                start = context.queue.start
                await context.count_failures()
                counted = (context.accounts.remembered, start)
                await asyncio.sleep(max(SAVE_SECONDS, context.accounts.remembered / _FAILURES_COUNTED_A_SECOND))

    async def _save(self, *more: JournalChange) -> None:
        context = self.context
        journal = context.journal
        numbers = list(journal.finished)
        await context.commit([*forget_jobs(numbers), set_fields(released=self._released), *more], durable=True)
        for number in numbers:
            del journal.finished[number]
            journal.done.pop(number, None)
        if context.format_1.has_files and context.format_1.is_taken_over:
            await in_thread("pqact", context.format_1.remove_spent_files, journal.rows)
