"""A running table's side of `rerun`. The products share the lanes of the live ones, so a decoder never runs twice."""

import asyncio
from collections.abc import Collection, Coroutine, Mapping
from typing import Any, NamedTuple

from ...errors import Error
from ...runtime.hangs import wait_out
from ...store.ledger.pqact import dismiss_failures
from .decoder import TRIAL_SECONDS, Decoder
from .jobs import Job, LaneKind
from .table import Table

#: By its place in the queue, the numbers of each product's entries.
Products = Mapping[int, Collection[int]]
#: How long a lane in trouble is waited for.
_PATIENCE_SECONDS = 5.0


class BatchResult(NamedTuple):
    #: From the release of its jobs until the last was done, less the wait for a new decoder's trial.
    seconds: float
    has_failures: bool
    #: The kinds of lane that its jobs went to.
    lanes: list[str]
    #: Its jobs do not get on. They stay in the journal, and are done once they can be.
    is_stuck: bool
    #: How many products had left the queue.
    gone: int


async def run_again(table: Table, products: Products, *, only_failed: bool) -> BatchResult:
    """It returns once their jobs are done. Raises Error if the table ends first."""
    results = []

    async def work() -> None:
        context = table.context
        loop = asyncio.get_running_loop()
        entries = [context.accounts[entry] for entry in set().union(*products.values()) if entry in context.accounts]
        failures = sum(stats.failures + stats.dropped for stats in entries)
        infos = {entry.seq: entry.info for entry in await context.find(products)}
        jobs = await table.start_again(products, infos, only_failed=only_failed)
        began = loop.time()
        trials = context.trials_passed
        is_done = await _wait_for(table, jobs)
        seconds = max(0.0, loop.time() - began - TRIAL_SECONDS * (context.trials_passed > trials))
        await context.count_failures()
        has_failures = failures < sum(stats.failures + stats.dropped for stats in entries)
        kinds = sorted({LaneKind.of(job.lane).value for job in jobs})
        results.append(BatchResult(seconds, has_failures, kinds, not is_done, len(products) - len(infos)))

    await _within(table, work())
    return results[0]


async def retire_decoders(table: Table, entries: Collection[int], *, wait: bool) -> None:
    """One that stays open has the code that it started with, and only its end tells that it did not fail."""

    async def work() -> None:
        context = table.context
        decoders = [lane for lane in context.lanes.values() if isinstance(lane, Decoder)]
        for decoder in decoders:
            decoder.retire(entries)
        if wait:
            await context.until(lambda: not any(decoder.is_retiring for decoder in decoders))
            await context.count_failures()

    await _within(table, work())


async def dismiss(table: Table, products: Products) -> None:
    """They stay on record as failed, but no longer wait to be run again."""

    async def work() -> None:
        pairs = [(product, entry) for product, entries in products.items() for entry in entries]
        await table.context.commit([dismiss_failures(pairs)], durable=True)
        await table.context.count_failures()

    await _within(table, work())


async def _within(table: Table, work: Coroutine[Any, Any, None]) -> None:
    """As one of the table's own tasks, so that it ends with the table and not with whoever has asked."""

    def require_saving() -> None:
        if fault := table.context.saving_fault:
            raise Error(f"pqact cannot save its progress: {fault}", "make room, and run the command again")

    if table.is_running and not table.is_ending:
        task = table.context.spawn(work)
        await wait_out(asyncio.ensure_future(asyncio.wait([task])), 1.0, require_saving)
        if not (task.cancelled() or task.exception() or table.is_ending):
            return
    work.close()
    raise Error("the daemon is starting or stopping, or has let go of that table", "run the command again")


async def _wait_for(table: Table, jobs: list[Job]) -> bool:
    """False if they have stopped getting on."""
    context = table.context
    loop = asyncio.get_running_loop()
    numbers = {job.number for job in jobs}
    names = {job.lane for job in jobs}
    has_programs = any(LaneKind.of(name) in (LaneKind.EACH, LaneKind.WAIT) for name in names)
    limit = 2 * context.settings.pipe_timeout + has_programs * context.settings.exec_timeout + _PATIENCE_SECONDS
    progress = None
    progress_at = loop.time()
    while not await context.until(lambda: numbers.isdisjoint(context.awaited), 0.5):
        lanes = [lane for name in names if (lane := context.lanes.get(name))]
        # A lane that has passed these jobs gets on with live ones, which says nothing of them.
        now = (len(numbers & context.awaited.keys()), [min(lane.progress, max(numbers)) for lane in lanes])
        if now != progress:
            progress = now
            progress_at = loop.time()
        if loop.time() - progress_at > (_PATIENCE_SECONDS if any(lane.is_in_trouble for lane in lanes) else limit):
            return False
    return True
