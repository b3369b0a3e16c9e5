"""`rerun` for pqact's tables. The daemon runs the products if there is one, and otherwise this process does."""

import asyncio
import contextlib
import select
import sys
from argparse import Namespace
from collections import Counter, defaultdict
from collections.abc import Coroutine, Iterator
from datetime import UTC, datetime
from itertools import chain
from typing import Any, Protocol, TypeVar

from ...errors import Error
from ...level2.keys import parse_key
from ...pqact.language.conf import Entry, read_conf
from ...pqact.records import RecordedTable, recorded_tables
from ...pqact.rerun import RerunPlan, choose_entries, failed_products, make_plan, run_in_batches
from ...pqact.run.again import BatchResult, Products, dismiss, retire_decoders, run_again
from ...pqact.run.journal import boot_name
from ...pqact.run.rules import Surroundings
from ...pqact.run.table import Table
from ...runtime import log as logging
from ...runtime.control_client import ControlClient
from ...runtime.error_output import ErrorOutput
from ...runtime.hangs import wait_out
from ...runtime.logformat import printable
from ...runtime.problems import Problems
from ...runtime.units import say_count, say_time
from ...store.ledger.pqact import read_tables
from ...store.ledger.volumes import Selection
from ...store.queue import ProductQueue, QueueEntry
from ..queued import QueueReader
from .reach import Reach, RerunProgress

T = TypeVar("T")
_DISMISSED_AT_ONCE = 20_000
#: How often it looks whether a daemon wants the state directory.
_RECALL_SECONDS = 0.5


class _Runner(Protocol):
    def run(self, products: Products) -> BatchResult: ...

    def retire_decoders(self, *, wait: bool) -> None: ...

    def dismiss(self, products: Products) -> None: ...

    def finish(self) -> None: ...


class _ThroughDaemon:
    def __init__(self, daemon: ControlClient, plan: RerunPlan) -> None:
        self._daemon = daemon
        self._plan = plan

    def _ask(self, request: str, **fields: object) -> dict[str, Any]:
        saved = self._plan.table.saved
        return self._daemon.ask(request, b"", table=saved.id, queue=saved.queue, **fields)

    def run(self, products: Products) -> BatchResult:
        only_failed = self._plan.is_of_failures
        return BatchResult(**self._ask("rerun products", products=list(products.items()), only_failed=only_failed))

    def retire_decoders(self, *, wait: bool) -> None:
        self._ask("retire decoders", entries=self._plan.entries, wait=wait)

    def dismiss(self, products: Products) -> None:
        self._ask("dismiss products", products=list(products.items()))

    def finish(self) -> None:
        """The table goes on with the live products."""


class _InThisProcess:
    def __init__(self, reach: Reach, plan: RerunPlan, queue: ProductQueue) -> None:
        self._reach = reach
        self._plan = plan
        self._runner = asyncio.Runner()
        self._table = _visit(reach, plan.table, queue)
        self._running = self._runner.get_loop().create_task(self._table.run())
        self._runner.run(asyncio.sleep(0))

    def _while_welcome(self, work: Coroutine[Any, Any, T]) -> T:
        async def watched() -> T:
            task = asyncio.create_task(work)
            try:
                self._reach.require_welcome()
                return await wait_out(task, _RECALL_SECONDS, self._reach.require_welcome)
            finally:
                task.cancel()

        return self._runner.run(watched())

    def run(self, products: Products) -> BatchResult:
        return self._while_welcome(run_again(self._table, products, only_failed=self._plan.is_of_failures))

    def retire_decoders(self, *, wait: bool) -> None:
        self._while_welcome(retire_decoders(self._table, self._plan.entries, wait=wait))

    def dismiss(self, products: Products) -> None:
        self._while_welcome(dismiss(self._table, products))

    def finish(self) -> None:
        hurry = asyncio.Event()
        if sys.exception():
            hurry.set()

        async def stop() -> None:
            self._table.stop(hurry)
            try:
                await self._running
            finally:
                ErrorOutput.leave_all()

        self._runner.run(stop())


def _visit(reach: Reach, table: RecordedTable, queue: ProductQueue) -> Table:
    store = reach.store
    return Table(
        Surroundings(queue, store, Problems(), boot_name(store.state_dir), is_visit=True), table.saved, table.rules
    )


def rerun_products(arguments: Namespace, selection: Selection, reach: Reach) -> list[int]:
    """An exit status for each table that had anything to do."""
    if not arguments.entry and not read_tables(reach.store.ledger.database):
        return []
    if not (reach.daemon or arguments.dry_run):
        reach.become_guest()
        logging.configure("warning", "text", sys.stderr)
    if reach.daemon:
        with contextlib.suppress(Error):  # it may have no tables now, or be an earlier release
            reach.daemon.ask("save failures")
    reader = QueueReader(reach.config)
    statuses = []
    for table, entries in _choose(arguments, reach, reader):
        failed = failed_products(table, entries, reader.queue.start) if arguments.failed else None
        plan = make_plan(table, entries, _products(table, failed, selection, reader), failed)
        name = entries[0].label if len(entries) == 1 else table.rules.name
        if plan.products or plan.unmatched:
            statuses.append(_carry_out(plan, name, arguments, reach, reader))
        elif not arguments.failed:
            print(f"No product of that time in the queue matches {name}.")
        elif not failed and (others := _entries_with_failures(table, reader.queue.start)):
            # The line in a command that was copied before an edit may be that of another entry by now.
            cure = f"run `{reach.config.origin.command('rerun', '--entry', table.rules.name, '--failed')}`"
            print(f"{name} has no failed products, but there are some at {', '.join(others)}; {cure}")
            statuses.append(0)
    return statuses


def _entries_with_failures(table: RecordedTable, start: int) -> list[str]:
    numbers = set().union(*failed_products(table, table.entries, start).values())
    return [entry.label for entry, saved in table.entries.items() if saved.number in numbers]


def _choose(arguments: Namespace, reach: Reach, reader: QueueReader) -> list[tuple[RecordedTable, list[Entry]]]:
    def read() -> list[RecordedTable]:
        return recorded_tables(reach.store.ledger.database, reach.config, reader.queue.identity)

    tables = read()
    edited = {table.saved.id for table in tables if table.differs_from_its_file()}
    if not (reach.daemon or arguments.dry_run):  # the next start would take up the edits in the same way
        for table in (table for table in tables if table.saved.id in edited):
            rules = table.rules._replace(conf=read_conf(table.rules.settings.file, table.rules.name))
            visit = _visit(reach, RecordedTable(table.saved, rules, table.rows, {}), reader.queue)
            asyncio.run(visit.context.commit_once([], durable=True))
        tables = read()
        edited = set()
    chosen: dict[int, dict[Entry, None]] = defaultdict(dict)
    every = [(table, list(table.entries)) for table in tables]
    for table, entries in (
        chain.from_iterable(choose_entries(tables, n) for n in arguments.entry) if arguments.entry else every
    ):
        chosen[table.saved.id] |= dict.fromkeys(entries)
    found = [(table, list(chosen[table.saved.id])) for table in tables if table.saved.id in chosen]
    for table, entries in found:
        if table.saved.id in edited and (arguments.entry or failed_products(table, entries, 0)):
            cause = f"{table.rules.settings.file} has changed since the daemon read it"
            if arguments.dry_run or arguments.forget:
                print(f"warning: {cause}, so this goes by the old entries", file=sys.stderr)
            else:
                raise Error(cause, f"run `{reach.config.origin.command('reload')}` first; its lines may have moved")
    return found


def _products(
    table: RecordedTable, failed: Products | None, selection: Selection, reader: QueueReader
) -> Iterator[QueueEntry]:
    """A product that the table has yet to read will get its first turn by itself."""
    if failed is not None and not failed:
        return
    start = reader.position_at(selection.since.timestamp() if selection.since else None)
    end = reader.position_at(selection.until.timestamp()) if selection.until else reader.queue.end
    end = min(end, table.saved.position if failed is None else max(failed) + 1)
    for product in reader.between(max(start, min(failed or [0])), end):
        key = parse_key(product.info.identifier) if selection.sites else None
        is_of_sites = not selection.sites or (key and key.volume.site in selection.sites)
        if is_of_sites and (failed is None or product.seq in failed):
            yield product


def _carry_out(plan: RerunPlan, name: str, arguments: Namespace, reach: Reach, reader: QueueReader) -> int:
    count = say_count(len(plan.products), "product")
    if not arguments.forget:
        _warn_of_repeats(plan, reach, must_ask=not (arguments.yes or arguments.dry_run))
    if arguments.dry_run:
        print(*map(printable, plan.trial.lines()), f"Would run {count} through {name}.", sep="\n")
        return 0
    runner: _Runner = _ThroughDaemon(reach.daemon, plan) if reach.daemon else _InThisProcess(reach, plan, reader.queue)
    try:
        _dismiss(runner, plan.unmatched)
        if plan.unmatched:
            print(f"{name}: giving up {say_count(len(plan.unmatched), 'failed product')} that it no longer matches")
        if arguments.forget:
            _dismiss(runner, plan.products)
            print(f"{name}: {count} given up")
            return 0
        print(f"Running {count} through {name}.", flush=True)
        gone = _run(plan, runner, reader)
    finally:
        runner.finish()
    return _sum_up(plan, name, gone)


def _warn_of_repeats(plan: RerunPlan, reach: Reach, *, must_ask: bool) -> None:
    for entry, count in plan.repeats.items():
        cure = "move those files away first, or name only the entries that you mean, or add --failed"
        repeat = f"would append {say_count(count, 'product')} to a file a second time"
        print(f"warning: {entry.label} ({entry.action}) {repeat}; {cure}", file=sys.stderr, flush=True)
    if plan.repeats and must_ask and sys.stdin and sys.stdin.isatty():
        print("Go on? [y/N] ", end="", file=sys.stderr, flush=True)
        while not select.select([sys.stdin], [], [], _RECALL_SECONDS)[0]:
            reach.require_welcome()
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise Error("nothing has been run")


def _dismiss(runner: _Runner, products: Products) -> None:
    places = list(products)
    for start in range(0, len(places), _DISMISSED_AT_ONCE):
        runner.dismiss({place: products[place] for place in places[start : start + _DISMISSED_AT_ONCE]})


def _run(plan: RerunPlan, runner: _Runner, reader: QueueReader) -> int:
    """Return how many products had left the queue before their turn."""
    gone = done = 0
    try:
        runner.retire_decoders(wait=False)
        with RerunProgress(len(plan.products), "product") as progress:
            for batch, result in run_in_batches(plan, runner.run):
                if result.is_stuck:
                    cause = f"after {say_count(done, 'product')}, a program or a file system takes no more"
                    cure = f"{len(batch):,} wait for it, and the rest were not begun; see `ldmingest status`"
                    raise Error(cause, cure)
                done += len(batch)
                gone += result.gone
                progress.advance(len(batch))
        runner.retire_decoders(wait=True)
    except KeyboardInterrupt:
        print(f"ldmingest: stopped after {say_count(done, 'product')}{_say_rest(plan, done, reader)}", file=sys.stderr)
        raise
    return gone


def _say_rest(plan: RerunPlan, done: int, reader: QueueReader) -> str:
    if plan.is_of_failures:
        return "; the same command takes up the rest"
    oldest = next(reader.between(min(list(plan.products)[done:], default=reader.queue.end)), None)
    return f"; the rest came from {say_time(datetime.fromtimestamp(oldest.inserted, UTC))} on" if oldest else ""


def _sum_up(plan: RerunPlan, name: str, gone: int) -> int:
    failures = [f for f in plan.table.rows.failures() if f.entry in plan.products.get(f.product, ())]
    failed = len({failure.product for failure in failures})
    words = [f"{say_count(len(plan.products) - failed - gone, 'product')} done"]
    words += [f"{failed:,} failed"] if failed else []
    words += [f"{gone:,} had left the queue"] if gone else []
    print(f"{name}: {', '.join(words)}")
    last = {failure.entry: failure.cause for failure in sorted(failures, key=lambda failure: failure.at)}
    tried = Counter(chain.from_iterable(plan.products.values()))
    failed_again = Counter(failure.entry for failure in failures)
    for entry, saved in plan.table.entries.items() if failures else ():
        if count := failed_again[saved.number]:
            cause = printable(last[saved.number] or "see the log")
            print(f"{entry.label}: {count:,} of {tried[saved.number]:,} failed: {cause}", file=sys.stderr)
        elif tried[saved.number]:
            print(f"{entry.label}: no failure")
    return int(bool(failed or gone))
