"""The running tables, and which saved table each configured one carries on."""

import asyncio
import hashlib
import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from ...config.sections import Pqact
from ...config.settings import Config
from ...errors import ConfigError, Error, StateLost, describe
from ...ldm.product import Info
from ...runtime.log import log
from ...runtime.problems import Area
from ...runtime.service import Apply, Handler, Payload, Service, StopStep
from ...runtime.status import MetricsOnly, Report, Status
from ...runtime.threads import in_thread
from ...runtime.units import say_count
from ...runtime.waiting import wait_for_wake
from ...store.ledger.pqact import (
    SavedTable,
    add_table,
    describe_table,
    forget_acted,
    has_any_acted,
    move_to_queue,
    saved_tables,
)
from ...store.state import require_writable
from ..language.conf import Conf
from .accounts import OVERRUN, WHOLE_TABLE, EntryAccounts, EntryStatus
from .again import dismiss, retire_decoders, run_again
from .filing import FileLane
from .format1 import old_name
from .lanes import Context
from .rules import Surroundings, TableRules, load_tables
from .table import Table

#: A configured table carries on the saved one that agrees with it in the first of these that any does.
_LIKENESSES = (("file", "filter"), ("entries", "filter"), ("file",), ("entries",), ("format_1",), ())
#: Release 1.0 remembered products for this long, or for twice the longest backlog.
_OLD_MEMORY_SECONDS = 6 * 3600.0

Description = dict[str, str]


@dataclass(frozen=True, slots=True)
class TableStatus(Status):
    file: str
    removed: bool
    behind: int
    missed: int
    programs: int
    entries: list[EntryStatus]


class Tables(Service[Config]):
    stops_at = StopStep.READERS
    reloads = ("pqact",)

    def __init__(self, outside: Surroundings, configured: Sequence[TableRules], config: Config) -> None:
        self._configured = configured
        self._config = config
        self._saved = asyncio.Event()
        self.running: list[Table] = []
        self._outside = outside
        self._database = outside.store.ledger.database
        #: The file systems for which work was still waiting when a table stopped.
        self.unfinished: set[str] = set()
        self._unstarted: list[Table] = []
        #: Those of the tables that the stop has ended.
        self._stopped: list[EntryAccounts] = []
        self._changed = asyncio.Event()
        self._is_stopping = False

    def matches(self, info: Info) -> bool:
        return any(t.context.rules.selects(info) and t.context.rules.conf.matches(info) for t in self.running)

    @property
    def accounts(self) -> list[EntryAccounts]:
        return [*(table.context.accounts for table in self.running), *self._stopped]

    def handlers(self) -> Mapping[str, Handler]:
        async def rerun(request: dict[str, Any], _payload: Payload) -> dict[str, Any]:
            products = dict(request["products"])
            return (await run_again(self._table_for(request), products, only_failed=request["only_failed"]))._asdict()

        async def retire(request: dict[str, Any], _payload: Payload) -> dict[str, Any]:
            await retire_decoders(self._table_for(request), request["entries"], wait=request["wait"])
            return {}

        async def forget(request: dict[str, Any], _payload: Payload) -> dict[str, Any]:
            await dismiss(self._table_for(request), dict(request["products"]))
            return {}

        async def save(_request: dict[str, Any], _payload: Payload) -> dict[str, Any]:
            """For a command that is about to read the ledger."""
            for table in list(self.running):
                await table.context.commit_once([], durable=False)
            return {}

        return {"save failures": save, "rerun products": rerun, "retire decoders": retire, "dismiss products": forget}

    def _table_for(self, request: dict[str, Any]) -> Table:
        for table in self.running if request["queue"] == self._outside.queue.identity else ():
            if table.saved.id == request["table"]:
                return table
        raise Error("the daemon no longer runs that table, or has another queue")

    async def open(self) -> None:
        await self._configure(self._configured, self._config)

    def prepare_reload(self, old: Config, new: Config) -> Apply:
        try:
            configured = load_tables(new)
        except ConfigError as error:
            log.error("the pqact file is bad, so the old table stays in force", detail=str(error), always=True)
            raise
        for directory in {rules.directory for rules in configured} - {rules.directory for rules in self._configured}:
            require_writable(directory, "pqact's directory")

        async def apply() -> list[str]:
            try:
                changes = await self._configure(configured, new)
            except OSError as error:
                raise StateLost(f"pqact cannot save its new tables: {describe(error)}") from None
            for rules in configured:
                log.info("pqact file reloaded", file=str(rules.settings.file), entries=len(rules.conf.entries))
            return changes

        return apply

    async def _configure(self, configured: Sequence[TableRules], config: Config) -> list[str]:
        """At the start and at each reload. A table that has left the configuration still finishes its work.

        Return, in words, the changes in the tables that were running.
        """
        changes = []
        outside = self._outside
        self._config = config
        running = {table.saved.id: table for table in self.running}
        leaving = {number for number, table in running.items() if table.is_removed}
        position = outside.queue.end
        for saved, rules in await in_thread("pqact", self._register, configured, position, leaving):
            if (table := running.get(saved.id)) is None:
                table = await in_thread("pqact", Table, outside, saved, rules or _without_entries(saved, config))
                table.protect(0)
                self.running.append(table)
                self._unstarted.append(table)
            elif rules and (change := table.use(rules)):
                changes.append(f"the table {rules.name} ({change})")
            accounts = table.context.accounts
            if not rules:
                if failed := sum(stats.failed for stats in accounts.values()):
                    given_up = say_count(failed, "failed product")
                    changes.append(f"the table {table.context.rules.name} (removed; {given_up} given up)")
                table.remove()
            if accounts.has_unsaved_entries:  # a mere SIGHUP must need no room on the disk
                await table.context.commit_once([], durable=False)
                await table.context.count_failures()
        self._configured = configured
        self._changed.set()
        for warning in dict.fromkeys(warning for rules in configured for warning in rules.conf.warnings):
            log.warning("pqact file", detail=warning, always=True)
        return changes

    def _register(
        self, configured: Sequence[TableRules], position: int, leaving: set[int]
    ) -> list[tuple[SavedTable, TableRules | None]]:
        queue = self._outside.queue
        problems = self._outside.problems
        wanted = [description_of(rules, configured) for rules in configured]
        was_used_by_format_1 = has_any_acted(self._database)
        with self._database.write() as transaction:
            rows = [row for row in saved_tables(transaction) if row.id not in leaving]
            if wanted and not (rows or self.running or was_used_by_format_1):
                self._outside.began_afresh = time.time() - 0.1  # the clock of file times is coarse
                log.info("pqact has no record of earlier work, and begins with the next product")
            described = {row.id: json.loads(row.description) for row in rows}
            saved_for = _pair(wanted, described)
            for place, description in enumerate(wanted):
                if place not in saved_for:
                    saved_for[place] = add_table(transaction, queue.identity, position)
                else:
                    description["format_1"] = described[saved_for[place]]["format_1"]
                describe_table(transaction, saved_for[place], json.dumps(description))
            for row in (row for row in rows if row.queue != queue.identity):
                move_to_queue(transaction, row.id, queue.identity)
                what = "pqact has lost its place: it may have missed products, and may act on some again"
                cause = "the product queue was lost"
                problems.notice(Area.PQACT, "queue", what=what, cause=cause, cure="check its files for repeats")
            rows = [row for row in saved_tables(transaction) if row.id not in leaving]
        rules_of = {number: configured[place] for place, number in saved_for.items()}
        return [(row, rules_of.get(row.id)) for row in rows]

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        began = loop.time()
        async with asyncio.TaskGroup() as group:
            while self.running or not self._is_stopping:
                while self._unstarted:
                    group.create_task(self._run(self._unstarted.pop(0)))
                is_format_1_in_use = any(table.context.format_1.is_in_use for table in self.running)
                await wait_for_wake(self._changed, 10.0 if is_format_1_in_use else None)
                if loop.time() - began > max([_OLD_MEMORY_SECONDS, *(2 * u.backlog for u in self._config.upstream)]):
                    await self._forget_format_1([table.context for table in self.running])
        self._saved.set()

    async def _run(self, table: Table) -> None:
        await table.run()
        lanes = table.context.lanes.values()
        self.unfinished |= {lane.mount for lane in lanes if isinstance(lane, FileLane) and lane.is_in_trouble}
        self.running.remove(table)
        if self._is_stopping:
            self._stopped.append(table.context.accounts)
        else:
            table.context.accounts.clear_problems()
        self._changed.set()

    async def _forget_format_1(self, contexts: list[Context]) -> None:
        if any(c.format_1.is_in_use for c in contexts) and not any(c.format_1.has_files for c in contexts):
            await contexts[0].commit([forget_acted()], durable=False)
            for context in contexts:
                context.format_1.is_in_use = False

    async def finish(self, hurry: asyncio.Event) -> None:
        self._is_stopping = True
        for table in self.running:
            table.stop(hurry)
        self._changed.set()
        await self._saved.wait()
        if not hurry.is_set() and (undone := self._undone()):
            self.failure = Error("\n".join(undone))

    def _undone(self) -> list[str]:
        """What `pipe` must own up to at the end of its input."""
        entries = [stats for accounts in self.accounts for stats in accounts.values()]
        lines = []
        if self.unfinished:
            lines.append(f"pqact could not finish its files on {', '.join(sorted(self.unfinished))}")
            lines.append("their products wait in the queue; mend that file system, and the next start writes them")
        elif waiting := [stats.entry for stats in entries if stats.backlog]:
            lines.append(f"the programs of {', '.join(waiting)} are stuck; their products wait for the next start")
        if count := sum(accounts.overruns for accounts in self.accounts):
            lines.append(f"pqact missed {say_count(count, 'product')}: {OVERRUN}")
        return lines

    def unsaved(self) -> str | None:
        return "how far pqact got, which the next start works out" if self._configured else None

    def status(self) -> Report:
        tables = [self._table_status(table) for table in self.running]
        shown = {entry.entry for table in tables for entry in table.entries}
        others = [stats for accounts in self.accounts for stats in accounts.values() if stats.entry not in shown]
        return {"pqact": tables, "other pqact counters": MetricsOnly(others)}

    def _table_status(self, table: Table) -> TableStatus:
        accounts = table.context.accounts
        rules = table.context.rules
        return TableStatus(
            file=str(rules.settings.file),
            removed=table.is_removed,
            behind=table.behind,
            missed=accounts[WHOLE_TABLE].dropped,
            programs=table.context.children + table.context.pipes,
            entries=list(accounts.of_entry.values()),
        )


def description_of(rules: TableRules, configured: Sequence[TableRules]) -> Description:
    settings = rules.settings
    twins = [other for other in configured if other.settings.file.name == settings.file.name]
    entries = [(entry.feed, entry.pattern.text, entry.action, entry.arguments.text) for entry in rules.conf.entries]
    return {
        "file": str(settings.file),
        "name": rules.name,
        "order": settings.order,
        "filter": f"{settings.feed} {settings.pattern}",
        "entries": hashlib.sha256(json.dumps(entries).encode()).hexdigest(),
        "directory": str(rules.directory),
        "format_1": old_name(settings.file, next(place for place, twin in enumerate(twins) if twin is rules)),
    }


def _pair(wanted: list[Description], saved: dict[int, Description]) -> dict[int, int]:
    """For each place in `wanted`, the saved table that it carries on, if there is one."""
    pairs: dict[int, int] = {}
    for keys, (place, description) in product(_LIKENESSES, enumerate(wanted)):
        free = (number for number in saved if number not in pairs.values())
        if place not in pairs and (alike := [n for n in free if all(saved[n][k] == description[k] for k in keys)]):
            pairs[place] = alike[0]
    return pairs


def _without_entries(saved: SavedTable, config: Config) -> TableRules:
    description = json.loads(saved.description)
    return TableRules.of(Pqact(Path(description["file"]), directory=Path(description["directory"])), Conf(), config)
