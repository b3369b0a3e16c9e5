"""The lane of one file system. Its jobs stay in the ledger until their files are synced."""

import asyncio
import contextlib
import errno
import os
import time
from collections import Counter
from collections.abc import Callable, Container
from functools import partial
from typing import Any, TypeVar

from ...errors import StateLost, describe
from ...ldm.product import WIRE_TEXT
from ...runtime.hangs import has_returned, wait_out
from ...runtime.log import log
from ...runtime.problems import Area
from ...runtime.retry import Backoff, retry
from ...runtime.systemd import sandbox_cure
from ...runtime.threads import in_thread
from ...runtime.waiting import Alarm, wait_for_wake
from ...store.ledger.pqact import set_offsets
from .accounts import OVERRUN
from .jobs import Job, Source, StoredProduct, with_folders
from .lanes import Context, Lane
from .writing import Writing

T = TypeVar("T")
_SYNC_SECONDS = 1.0
_HUNG_SECONDS = 2.0
_HUNG_SYNC_SECONDS = 10.0
_FIRST_SECONDS = 3600.0
_MAX_UNSYNCED = 20_000


class _Unsynced:
    """Jobs that have been written, and what must be synced before they may be forgotten."""

    def __init__(self) -> None:
        self.numbers: list[int] = []
        self.files: set[str] = set()
        self.folders: set[str] = set()
        self.size = 0
        self.oldest: int | None = None


class FileLane(Lane):
    def __init__(self, name: str, context: Context) -> None:
        super().__init__(name, context)
        self._call: asyncio.Future[Any] | None = None
        self._sync_wanted = Alarm()
        self.mount = name.partition("-")[2]
        self._disk = context.outside.store.disk
        self._files = context.outside.open_files()
        self._unsynced = _Unsynced()
        self._syncing = _Unsynced()
        self._writing = asyncio.Lock()

    @property
    def oldest_needed(self) -> int | None:
        if self.is_in_trouble:
            return None
        needed = (
            self._syncing.oldest,
            self._unsynced.oldest,
            self.in_hand.oldest_product if self.in_hand and not self.is_held else None,
        )
        return min((number for number in needed if number is not None), default=None)

    def may_be_cut_off(self) -> bool:
        self.sync_soon()
        return self.is_in_trouble or self._is_settled

    def sync_soon(self) -> None:
        self._sync_wanted.set()

    @property
    def _is_settled(self) -> bool:
        return not (self._unsynced.numbers or self._syncing.numbers or self._writing.locked())

    async def run(self) -> None:
        context = self._context
        syncing = context.spawn(self._keep_synced())
        try:
            while self.is_busy and not context.is_stopping:
                await super().run()
                self.sync_soon()
                await context.until(lambda: self._is_settled or (self.is_busy and not context.is_stopping))
        finally:
            syncing.cancel()
            if self._call is None or self._call.done():  # never under a call that hangs
                in_thread("pqact", self._files.close_all)

    async def _perform(self, job: Job) -> None:
        await self._wait_for_turn(job, writes=job.number not in self._context.journal.done)
        await self._context.until(lambda: max(len(self._unsynced.files), len(self._unsynced.numbers)) < _MAX_UNSYNCED)
        async with self._writing:
            await self._carry_out(job)

    async def _carry_out(self, job: Job) -> None:
        paths = {step.words[0] for step in job.steps}
        done = self._context.journal.done
        is_repair = done.get(job.number) is False
        if done.get(job.number):
            written = paths
            new = paths
        else:
            writing = await self._write(Writing(job, self._files, is_repair=is_repair))
            written = set(writing.written)
            new = {path for path, found in writing.written.items() if not found.size}
        unsynced = self._unsynced
        unsynced.numbers.append(job.number)
        self._sync_wanted.set_within(_SYNC_SECONDS)
        unsynced.files |= written
        unsynced.folders |= {os.path.dirname(path) for path in new} | self._files.changed_folders
        self._files.changed_folders = set()
        if is_repair or job.number <= self._context.saved.last_job:  # which names the earlier attempt made is not known
            unsynced.folders |= {path for path in with_folders(paths) - paths if len(path) >= len(self.mount)}
        unsynced.size += sum(step.size for step in job.steps)
        if unsynced.oldest is None:
            unsynced.oldest = job.oldest_product

    async def _write(self, writing: Writing) -> Writing:
        context = self._context
        job = writing.job
        sources = {step.source for step in job.steps}
        products = await context.load(sources, job.number)
        has_failed = False

        async def attempt() -> None:
            nonlocal products
            if has_failed:
                await self._watch(writing, self._files.close_all)
                # Give up what the queue has dropped, so that the backlog is the newest products and stays bounded.
                if any(isinstance(source, int) and source < context.queue.start for source in products):
                    products = await context.load(sources, job.number)
            if await self._watch(writing, partial(self._prepare, writing, products)):
                await context.commit([set_offsets(job.number, job.offsets)], durable=True)
            await self._watch(writing, writing.write)

        def park(error: OSError) -> None:
            nonlocal has_failed
            has_failed = True
            folder = os.path.dirname(os.fsdecode(error.filename or "")) or self.mount
            self._park(job, describe(error), sandbox_cure(error, folder) or "make room there, or mend the file system")

        await retry(attempt, OSError, Backoff(), park)
        self._account(writing, products)
        if writing.failed:  # or a kill would leave the job done, and its failures forgotten
            await context.commit([], durable=False)
        context.journal.log_done(job.number)
        context.note_done(job.number)
        if products or self._waiting <= 1:
            context.problems.clear(Area.PQACT, self._subject)
        return writing

    def _prepare(self, writing: Writing, products: dict[Source, StoredProduct]) -> bool:
        store = self._context.outside.store
        inside = os.fsencode(f"{store.data_dir}/").decode(WIRE_TEXT)
        writes_inside = any(step.words[0].startswith(inside) for step in writing.job.steps)
        if writes_inside and not store.mount.is_mounted(self._disk):
            raise OSError(errno.ENOTCONN, "Its disk is not mounted", store.data_dir)
        return writing.prepare(products)

    def _account(self, writing: Writing, products: Container[Source]) -> None:
        accounts = self._context.accounts
        failed = {(step.entry, step.source): detail for step, detail in writing.failed}
        missed = Counter[int]()
        for step in writing.job.steps:
            if failed and (detail := failed.get((step.entry, step.source))):
                accounts.fail(step, detail)
            elif step.source not in products:
                missed[step.entry] += 1
            else:
                accounts.succeed(step)
                if "log" in step.options:
                    log.info("filed", entry=accounts[step.entry].entry, product=step.identifier, path=step.words[0])
        for entry, count in missed.items():
            accounts.drop(entry, OVERRUN, count)
        self._warn_of_repeats(writing)

    def _warn_of_repeats(self, writing: Writing) -> None:
        outside = self._context.outside
        if (began := outside.began_afresh) is None or time.time() - began > _FIRST_SECONDS:
            return
        if old := [path for path, found in writing.written.items() if found.size and (found.modified or 0) < began]:
            outside.began_afresh = None
            what = f"pqact has no record of earlier work, and appends to files that were there before, such as {old[0]}"
            cause = "the state directory is new or was lost, so products that an upstream sends again are filed again"
            cure = "check those files for repeats; in a move from LDM, a take-over before the first start prevents them"
            outside.problems.notice(Area.PQACT, "no record", what=what, cause=cause, cure=cure)

    async def _watch(self, writing: Writing, call: Callable[[], T]) -> T:
        park = partial(self._park, writing.job, "the file system does not answer", "check its disk or its server")
        self._call = outcome = in_thread("pqact", call)
        return await wait_out(outcome, _HUNG_SECONDS, park, lambda: writing.calls)

    @property
    def _subject(self) -> str:
        """Of its problems. Another table may have a lane on the same mount."""
        return f"{self._context.rules.name} {self.name}"

    def _park(self, job: Job, cause: str, cure: str) -> None:
        self.is_stuck = True
        labels = sorted({self._context.accounts[step.entry].entry for step in job.steps})
        what = f"pqact's files on {self.mount} are waiting ({', '.join(labels[:3])}{', ...' * (len(labels) > 3)})"
        cure += "; their products wait in the queue for as long as it holds them"
        self._context.problems.report(Area.PQACT, self._subject, what=what, cause=cause, cure=cure)
        self._context.notify()

    async def _keep_synced(self) -> None:
        context = self._context
        subject = f"{self._subject} sync"
        while True:
            await wait_for_wake(self._sync_wanted)
            if not self._unsynced.numbers:
                continue
            self._syncing, self._unsynced = self._unsynced, _Unsynced()
            what = f"pqact's files on {self.mount} cannot be synced"
            cure = "check that file system; pqact tries again"
            sync = in_thread("pqact", self._sync, self._syncing)
            if not await has_returned(sync, _HUNG_SYNC_SECONDS):
                self.sync_fails = True
                context.problems.report(Area.PQACT, subject, what=what, cause="it does not answer", cure=cure)
            try:
                await sync
                context.journal.finished |= dict.fromkeys(self._syncing.numbers, self._syncing.oldest)
                context.problems.clear(Area.PQACT, subject)
            except (OSError, StateLost) as error:
                context.problems.report(Area.PQACT, subject, what=what, cause=describe(error), cure=cure)
                self.sync_fails = True
                await self._repair()
            else:
                self.sync_fails = False
            self._syncing = _Unsynced()
            context.notify()

    def _sync(self, unsynced: _Unsynced) -> None:
        files, folders = (
            list(filter(self._files.can_sync, [os.fsdecode(path.encode(WIRE_TEXT)) for path in sorted(paths)]))
            for paths in (unsynced.files, unsynced.folders)
        )
        try:
            self._disk.sync_files(files, unsynced.size)
        except FileNotFoundError:  # one was moved away just now
            for file in files:
                with contextlib.suppress(FileNotFoundError):
                    self._disk.sync_files([file])
        for folder in folders:
            with contextlib.suppress(FileNotFoundError):
                self._disk.sync_directory(folder)

    async def _repair(self) -> None:
        """The kernel has dropped the pages, so a second sync would succeed and be a lie. Write them again."""
        journal = self._context.journal
        for number in self._syncing.numbers:
            journal.log_done(number, done=False)
        async with self._writing:
            later = self._unsynced.numbers
            self._unsynced = _Unsynced()
            for number in later:
                journal.log_done(number, done=False)
            for number in self._syncing.numbers + later:
                (job,) = await in_thread("pqact", journal.jobs, number - 1, 1)
                await self._carry_out(job)
