"""The pqact tables."""

import asyncio
from collections.abc import Iterable
from typing import Any

from prometheus_client.core import Metric

from ...config.settings import Config
from ...errors import ConfigError, Error, StateLost, describe
from ...pqact.language.load import load_conf
from ...pqact.run.accounts import OVERRUN, Accounts, EntryStats
from ...pqact.run.journal import boot_name
from ...pqact.run.rules import Rules, Services
from ...pqact.run.table import Table
from ...pqact.run.tables import Tables
from ...runtime.log import log
from ...runtime.status import by_label
from ...runtime.units import say_count
from ...store.state import require_writable
from ..node import Node
from ..part import Apply, Part, StopStep
from .intake import IntakePart
from .queue import QueuePart

_METRICS = [
    ("pqact_matches_total", "matches", "Products that the entry matched."),
    ("pqact_failures_total", "failures", "Actions that failed or were refused."),
    ("pqact_dropped_total", "dropped", "Products that no program or file received."),
    ("pqact_backlog_products", "backlog", "Products waiting for the entry's program or file system."),
    ("pqact_backlog_bytes", "backlog_bytes", "Bytes waiting for the entry's program or file system."),
]


def _load(config: Config) -> list[Rules]:
    return [Rules.of(settings, load_conf(settings, config), config) for settings in config.pqact]


class PqactPart(Part):
    stops_at = StopStep.READERS
    reloads = ("pqact",)

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._configured = _load(node.config)
        self._accounts = Accounts(node.problems)
        self._tables: Tables | None = None
        self._saved = asyncio.Event()

    async def open(self) -> None:
        node = self.node
        if queue := node.part(QueuePart).queue:
            self._tables = Tables(Services(queue, node.store, self._accounts, boot_name(node.store.state_dir)))
            await self._use(self._tables, self._configured)
            node.part(IntakePart).intake.filed = self._tables.matches

    async def _use(self, tables: Tables, configured: list[Rules]) -> None:
        await tables.configure(configured, self.node.config)
        self._configured = configured
        for rules in configured:
            for warning in rules.conf.warnings:
                log.warning("pqact file", detail=warning, always=True)
            for note in rules.conf.notes:
                log.info("pqact file", detail=note)

    async def run(self) -> None:
        if self._tables:
            await self._tables.run()
        self._saved.set()

    async def finish(self, hurry: asyncio.Event) -> None:
        if self._tables:
            self._tables.stop(hurry)
        await self._saved.wait()
        if not hurry.is_set() and (undone := self._undone()):
            self.node.failure = self.node.failure or Error("\n".join(undone))

    def _undone(self) -> list[str]:
        """What `pipe` must own up to at the end of its input."""
        lines = []
        if self._tables and self._tables.unfinished:
            lines.append(f"pqact could not finish its files on {', '.join(sorted(self._tables.unfinished))}")
            lines.append("their products wait in the queue; mend that file system, and the next start writes them")
        elif waiting := [label for label, stats in self._accounts.items() if stats.backlog]:
            lines.append(f"the programs of {', '.join(waiting)} are stuck; their products wait for the next start")
        if count := self._accounts.overruns:
            lines.append(f"pqact missed {say_count(count, 'product')}: {OVERRUN}")
        return lines

    def unsaved(self) -> str | None:
        return "how far pqact got, which the next start works out" if self._configured else None

    def prepare_reload(self, config: Config) -> Apply:
        try:
            configured = _load(config)
        except ConfigError as error:
            log.error("the pqact file is bad, so the old table stays in force", detail=str(error), always=True)
            raise
        for directory in {r.directory for r in configured} - {r.directory for r in self._configured}:
            require_writable(directory, "pqact's directory")

        async def apply() -> None:
            try:
                if self._tables:
                    await self._use(self._tables, configured)
            except OSError as error:
                raise StateLost(f"pqact cannot save its new tables: {describe(error)}") from None
            for rules in configured:
                log.info("pqact file reloaded", file=str(rules.settings.file), entries=len(rules.conf.entries))

        return apply

    def status(self) -> dict[str, Any]:
        return {"pqact": [self._table_status(table) for table in (self._tables.running if self._tables else ())]}

    def _table_status(self, table: Table) -> dict[str, Any]:
        rules, unused = table.context.rules, EntryStats()
        entries = [
            {
                "entry": e.label,
                "pattern": e.pattern.text,
                "action": e.action,
                **vars(self._accounts.get(e.label, unused)),
            }
            for e in rules.conf.entries
        ]
        return {
            "file": str(rules.settings.file),
            "removed": table.is_removed,
            "behind": table.behind,
            "missed": self._accounts.get(rules.settings.file.name, unused).dropped,
            "programs": table.context.children + table.context.pipes,
            "entries": entries,
        }

    def metrics(self) -> Iterable[Metric]:
        return by_label("entry", dict(self._accounts), _METRICS)
