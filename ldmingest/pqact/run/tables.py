"""The running tables, and which saved table each configured one carries on."""

import asyncio
import hashlib
import json
import time
from collections.abc import Sequence
from itertools import product
from pathlib import Path

from ...config.sections import Pqact
from ...config.settings import Config
from ...ldm.product import Info
from ...runtime.gate import wait_for_wake
from ...runtime.log import log
from ...runtime.threads import in_thread
from ...store.ledger.pqact import (
    SavedTable,
    add_table,
    describe_table,
    forget_acted,
    has_any_acted,
    move_to_queue,
    saved_tables,
)
from ..language.conf import Conf
from .accounts import EntryStats
from .filing import FileLane
from .format1 import old_name
from .lanes import Context
from .rules import Rules, Services
from .table import Table

#: A configured table carries on the saved one that agrees with it in the first of these that any does.
_LIKENESSES = (("file", "filter"), ("entries", "filter"), ("file",), ("entries",), ("format_1",), ())
#: Release 1.0 remembered products for this long, or for twice the longest backlog.
_OLD_MEMORY_SECONDS = 6 * 3600.0

Description = dict[str, str]


class Tables:
    def __init__(self, services: Services) -> None:
        self.running: list[Table] = []
        self._services, self._database = services, services.store.ledger.database
        #: The file systems for which work was still waiting when a table stopped.
        self.unfinished: set[str] = set()
        self._unstarted: list[Table] = []
        self._changed = asyncio.Event()
        self._is_stopping = False

    def matches(self, info: Info) -> bool:
        return any(t.context.rules.selects(info) and t.context.rules.conf.matches(info) for t in self.running)

    async def configure(self, configured: Sequence[Rules], config: Config) -> None:
        """At the start and at each reload. A table that has left the configuration still finishes its work."""
        services, self._config = self._services, config
        running = {table.saved.id: table for table in self.running}
        leaving = {number for number, table in running.items() if table.is_removed}
        position = services.queue.end
        for saved, rules in await in_thread("pqact", self._register, configured, position, leaving):
            if (table := running.get(saved.id)) is None:
                table = await in_thread("pqact", Table, services, saved, rules or _without_entries(saved, config))
                table.protect(0)
                self.running.append(table)
                self._unstarted.append(table)
            if rules:
                table.context.rules = rules
            else:
                table.remove()
        self._keep_accounts(configured)
        self._changed.set()

    def _register(
        self, configured: Sequence[Rules], position: int, leaving: set[int]
    ) -> list[tuple[SavedTable, Rules | None]]:
        queue, wanted = self._services.queue, [_describe(rules, configured) for rules in configured]
        was_used_by_format_1 = has_any_acted(self._database)
        with self._database.write() as transaction:
            rows = [row for row in saved_tables(transaction) if row.id not in leaving]
            if wanted and not (rows or self.running or was_used_by_format_1):
                self._services.began_afresh = time.time() - 0.1  # the clock of file times is coarse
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
                self._services.accounts.notice(
                    "queue", what, "the product queue was lost", "check its files for repeats"
                )
            rows = [row for row in saved_tables(transaction) if row.id not in leaving]
        rules_of = {number: configured[place] for place, number in saved_for.items()}
        return [(row, rules_of.get(row.id)) for row in rows]

    def _keep_accounts(self, configured: Sequence[Rules]) -> None:
        accounts = self._services.accounts
        labels = [entry.label for rules in configured for entry in rules.conf.entries]
        labels += [rules.settings.file.name for rules in configured]
        for label in accounts.keys() - set(labels):
            accounts.succeed(label)
            if not accounts[label].backlog:
                del accounts[label]
        for label in labels:
            accounts.setdefault(label, EntryStats())

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        began = loop.time()
        async with asyncio.TaskGroup() as group:
            while self.running or not self._is_stopping:
                while self._unstarted:
                    group.create_task(self._run(self._unstarted.pop(0)))
                await wait_for_wake(self._changed, 10.0)
                self._services.accounts.expire_notices(time.monotonic())
                if loop.time() - began > max([_OLD_MEMORY_SECONDS, *(2 * u.backlog for u in self._config.upstream)]):
                    await self._forget_format_1([table.context for table in self.running])

    async def _run(self, table: Table) -> None:
        await table.run()
        lanes = table.context.lanes.values()
        self.unfinished |= {lane.mount for lane in lanes if isinstance(lane, FileLane) and lane.is_in_trouble}
        self.running.remove(table)
        self._changed.set()

    async def _forget_format_1(self, contexts: list[Context]) -> None:
        if any(c.format_1.is_in_use for c in contexts) and not any(c.format_1.has_files for c in contexts):
            await contexts[0].commit([forget_acted()], durable=False)
            for context in contexts:
                context.format_1.is_in_use = False

    def stop(self, hurry: asyncio.Event) -> None:
        self._is_stopping = True
        for table in self.running:
            table.stop(hurry)
        self._changed.set()


def _describe(rules: Rules, configured: Sequence[Rules]) -> Description:
    settings = rules.settings
    twins = [other for other in configured if other.settings.file.name == settings.file.name]
    entries = [(entry.feed, entry.pattern.text, entry.action, entry.arguments.text) for entry in rules.conf.entries]
    return {
        "file": str(settings.file),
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


def _without_entries(saved: SavedTable, config: Config) -> Rules:
    description = json.loads(saved.description)
    return Rules.of(Pqact(Path(description["file"]), directory=Path(description["directory"])), Conf(), config)
