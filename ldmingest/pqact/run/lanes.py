"""A lane works off its jobs in order. It waits for another lane only where one of its jobs depends on that one."""

import asyncio
import contextlib
import json
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Coroutine, Iterable
from typing import Any

from ...config.sections import Pqact
from ...errors import describe
from ...runtime.problems import Area
from ...runtime.retry import Backoff, retry
from ...runtime.threads import in_thread
from ...runtime.waiting import Alarm, wait_for_wake
from ...store.ledger.pqact import JournalChange, SavedTable, expire_failures, forget_jobs
from ...store.queue import QueueEntry
from .accounts import EntryAccounts
from .format1 import Format1
from .jobs import BEGIN, BEGIN_PRODUCT, Job, LaneKind, Source, StoredProduct, named_paths, with_folders
from .journal import Journal
from .rules import Surroundings, TableRules

_IDLE_SECONDS = 6 * 3600.0
_MOMENT_SECONDS = 0.5
TICK_SECONDS = 0.1
SAVE_SECONDS = 1.0
#: The other jobs of a backlog are in the ledger only.
_JOBS_IN_MEMORY = 8


class Context:
    """What a table and its lanes share."""

    group: asyncio.TaskGroup

    def __init__(self, outside: Surroundings, saved: SavedTable, rules: TableRules) -> None:
        self.outside = outside
        self.saved = saved
        self.rules = rules
        self.queue = outside.queue
        self.problems = outside.problems
        self.journal = Journal(outside.store, saved, outside.boot)
        self.accounts = EntryAccounts(outside.problems, rules, entries := self.journal.rows.entries())
        # Format 2 kept no entries, so it is not known since when a table that has worked has had them.
        self.accounts.use(rules, 0 if saved.last_job and not entries else saved.position)
        self.accounts.take_counts(self.journal.rows.count_failures())
        self.journal.entry_at = {(str(e.line), e.action): stats.number for e, stats in self.accounts.of_entry.items()}
        self.format_1 = Format1(outside.store, json.loads(saved.description)["format_1"])
        #: The least recently used first.
        self.lanes: dict[str, Lane] = {}
        self.tasks: set[asyncio.Task[None]] = set()
        #: The unfinished jobs whose programs have been given their products.
        self.handed_over: set[int] = set()
        #: The unfinished jobs that a `rerun` waits for.
        self.awaited: dict[int, Job] = {}
        #: How many decoders have lived through their trial.
        self.trials_passed = 0
        #: Why its progress cannot be saved, for as long as that lasts.
        self.saving_fault: str | None = None
        #: What waits for programs.
        self.backlog_bytes = 0
        #: Programs that count against `max_children` and `max_pipes`, and those that are starting or ending.
        self.children = self.pipes = self.starting = self.ending = 0
        #: How many `EXEC -wait` jobs the lanes have yet to do.
        self.open_waits = 0
        self.is_stopping = False
        self.save_wanted = Alarm()
        #: At a tick the table says what it needs of the queue, and calls `notify`.
        self.tick_wanted = Alarm()
        self._changed = asyncio.Event()
        self._saving_accounts = asyncio.Lock()

    @property
    def settings(self) -> Pqact:
        return self.rules.settings

    def spawn(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        task = self.group.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)
        return task

    def notify(self) -> None:
        self._changed.set()
        self._changed.clear()
        if self.journal.finished or self.accounts.has_unsaved:
            self.save_wanted.set_within(SAVE_SECONDS)

    async def until(self, is_over: Callable[[], object], seconds: float | None = None, *, ticking: bool = True) -> bool:
        """The condition is tried again at each `notify`, and with `ticking` also ten times a second."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not is_over():
                    if ticking:
                        self.tick_wanted.set_within(TICK_SECONDS)
                    await self._changed.wait()
        return bool(is_over())

    async def commit(self, changes: list[JournalChange], *, durable: bool) -> None:
        subject = f"{self.rules.name} progress"

        def report(error: OSError) -> None:
            if self.is_stopping:
                raise error
            self.saving_fault = describe(error)
            what = "pqact cannot save its progress, so it waits"
            cure = "make room in the state directory"
            self.problems.report(Area.PQACT, subject, what=what, cause=describe(error), cure=cure)

        await retry(lambda: self.commit_once(changes, durable=durable), OSError, Backoff(), report)
        self.saving_fault = None
        self.problems.clear(Area.PQACT, subject)

    async def commit_once(self, changes: list[JournalChange], *, durable: bool) -> None:
        """It takes along what the accounts have not saved, so no job is forgotten before its failure is on record."""
        journal = self.journal
        if not (self.accounts.has_unsaved or journal.failed):
            await in_thread("pqact", journal.rows.commit, changes, durable)
            return
        async with self._saving_accounts:
            unsaved = self.accounts.unsaved()
            failed = list(journal.failed)
            await in_thread("pqact", journal.rows.commit, [*changes, *unsaved.changes, *forget_jobs(failed)], durable)
            self.accounts.mark_saved(unsaved)
            del journal.failed[: len(failed)]

    async def count_failures(self) -> None:
        """Forget those whose products have left the queue, and bring the accounts up to date with the rest."""
        rows = self.journal.rows
        start = self.queue.start
        if self.accounts.has_unsaved:
            await self.commit([], durable=False)
        if expired := await in_thread("pqact", rows.count_failures, start):
            await self.commit([expire_failures(start)], durable=False)
            self.accounts.note_expired(expired)
        async with self._saving_accounts:
            self.accounts.take_counts(await in_thread("pqact", rows.count_failures))

    def note_done(self, job: int) -> None:
        if self.awaited.pop(job, None):
            self.notify()

    async def find(self, places: Iterable[int]) -> list[QueueEntry]:
        """Those that the queue still has, in its order."""
        listed: dict[int, QueueEntry] = {}
        numbers = sorted(places)
        for number in numbers:
            if number not in listed:
                listed |= {e.seq: e for e in await self.queue.cursor(number).read(min(256, 4 * len(numbers) - 3))}
        return [listed[number] for number in numbers if number in listed]

    async def load(self, sources: set[Source], job: int | None = None) -> dict[Source, StoredProduct]:
        """Those of the products that are still there."""
        is_of_lost_queue = job is not None and job <= self.saved.orphaned
        entries = [] if is_of_lost_queue else await self.find(source for source in sources if isinstance(source, int))
        found = zip(entries, await self.queue.load(entries), strict=True)
        products: dict[Source, StoredProduct] = {
            e.seq: StoredProduct(e.info, data) for e, data in found if data is not None
        }
        for name in [source for source in sources if isinstance(source, str)]:
            if product := BEGIN_PRODUCT if name == BEGIN else await in_thread("pqact", self.format_1.read, name):
                products[name] = product
        return products


class Lane(ABC):
    def __init__(self, name: str, context: Context) -> None:
        self.name = name
        self.kind = LaneKind.of(name)
        self.backlog_bytes = 0
        #: Its program or its file system has held it up, and it has not caught up since.
        self.is_stuck = False
        self.sync_fails = False
        #: It waits for a job of another lane.
        self.is_held = False
        self.busy_since = 0.0
        self._context = context
        self._ready: deque[Job] = deque()
        self._waiting = self._done_through = 0
        self._wake = asyncio.Event()
        self._closing = False

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting)

    @property
    def has_live_work(self) -> bool:
        """Any but that of a `rerun`."""
        return self._waiting > sum(job.lane == self.name for job in self._context.awaited.values())

    @property
    def in_hand(self) -> Job | None:
        return self._ready[0] if self._ready else None

    @property
    def oldest_needed(self) -> int | None:
        """The product that reading should pause for, rather than push it out of the queue. A program gets a moment."""
        is_new = asyncio.get_running_loop().time() - self.busy_since < _MOMENT_SECONDS
        return self.in_hand.oldest_product if self.in_hand and is_new else None

    @property
    def progress(self) -> int:
        """It rises with each job that it has done."""
        return self._done_through

    @property
    def is_in_trouble(self) -> bool:
        return self.is_stuck or self.sync_fails

    def is_idle_or_in_trouble(self) -> bool:
        return self.is_in_trouble or not self._waiting

    def may_be_cut_off(self) -> bool:
        """Whether a stop has nothing more to wait for here."""
        return True

    def sync_soon(self) -> None:  # noqa: B027 - only files are synced
        """The queue needs the room of products that this lane may still need."""

    def put(self, job: Job) -> None:
        if not self._waiting:
            self.busy_since = asyncio.get_running_loop().time()
            self._done_through = job.number - 1
        if len(self._ready) == self._waiting < _JOBS_IN_MEMORY:
            self._ready.append(job)
        self._waiting += 1
        self._closing = False
        self._weigh(job, +1)
        self._wake.set()

    def _weigh(self, job: Job, sign: int) -> None:
        change = self._context.accounts.add_backlog(job.steps, sign)
        self.backlog_bytes += change
        self._context.backlog_bytes += change * (self.kind is not LaneKind.FILES)
        self._context.open_waits += sign * (self.kind is LaneKind.WAIT)

    def close(self) -> bool:
        """Make `run` return once the backlog is done. Return False if that was asked for already."""
        was_closing = self._closing
        self._closing = True
        self._wake.set()
        return not was_closing

    async def run(self) -> None:
        context = self._context
        while await self._has_more():
            if not self._ready:
                count = min(self._waiting, _JOBS_IN_MEMORY)
                self._ready += await in_thread("pqact", context.journal.jobs, self._done_through, count, self.name)
            job = self._ready[0]
            await self._perform(job)
            self._ready.popleft()
            self._waiting -= 1
            self._done_through = job.number
            self.is_stuck &= self.is_busy
            self._weigh(job, -1)
            context.notify()
            await asyncio.sleep(0)

    async def _has_more(self) -> bool:
        loop = asyncio.get_running_loop()
        idle_since = loop.time()
        while not self._waiting and not self._closing and loop.time() - idle_since < _IDLE_SECONDS:
            await wait_for_wake(self._wake, _IDLE_SECONDS)
        return self.is_busy and not self._context.is_stopping

    @abstractmethod
    async def _perform(self, job: Job) -> None:
        """The journal may say that it was done before a crash."""

    async def _wait_for_turn(self, job: Job, *, writes: bool) -> None:
        """Wrong content is worse than late content, so nothing is written where an unfinished `EXEC -wait` works."""
        context = self._context
        earlier = job.after
        if writes and context.open_waits:
            paths = {step.words[0] for step in job.steps if self.kind is LaneKind.FILES}
            paths = paths or named_paths(job.steps[0].words, context.rules.planner.directory, holding="/")
            earlier = earlier | await in_thread(
                "pqact", context.journal.rows.waits_naming, with_folders(paths), job.number
            )

        def has_turn() -> bool:
            ahead = [lane for name, n in earlier.items() if (lane := context.lanes.get(name)) and lane._has_yet(n)]
            self.is_held = bool(ahead)
            self.is_stuck |= any(lane.is_in_trouble for lane in ahead)
            return not ahead

        if earlier:
            await context.until(has_turn)

    def _has_yet(self, number: int) -> bool:
        return self.is_busy and self._done_through < number
