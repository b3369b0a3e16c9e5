"""The pqact tables."""

import asyncio
from collections.abc import Iterable

from prometheus_client.core import Metric

from ...config.settings import Config
from ...pqact.run.accounts import Accounts
from ...pqact.run.table import Table, load_conf
from ...runtime.metrics import by_label
from ..node import Node
from ..part import Apply, Part, StopStep
from .assembly import AssemblyPart
from .intake import IntakePart

_METRICS = [
    ("pqact_matches_total", "matches", "Products that the entry matched."),
    ("pqact_failures_total", "failures", "Actions that failed or were refused."),
    ("pqact_dropped_total", "dropped", "Products that no program received."),
    ("pqact_backlog_products", "backlog", "Products waiting for the entry's program."),
    ("pqact_backlog_bytes", "backlog_bytes", "Bytes waiting for the entry's program."),
]


class PqactPart(Part):
    stops_at = StopStep.READERS

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._confs = [load_conf(settings, node.config) for settings in node.config.pqact]
        self._accounts = Accounts()
        self._saved = asyncio.Event()

    async def open(self) -> None:
        node, health = self.node, self.node.part(AssemblyPart).health
        self._tables = [
            Table(settings, conf, node.config, node.store, node.gate, self._accounts, health.report)
            for settings, conf in zip(node.config.pqact, self._confs, strict=True)
        ]
        node.part(IntakePart).taps += self._tables

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            for table in self._tables:
                group.create_task(table.run())
        self._saved.set()

    async def finish(self, hurry: asyncio.Event) -> None:
        while not self._saved.is_set():
            for table in self._tables:
                table.stop(drain=not hurry.is_set())
            await asyncio.sleep(0.01)

    def unsaved(self) -> str | None:
        return "how far pqact got" if self._tables else None

    def prepare_reload(self, config: Config) -> Apply:
        for settings in config.pqact:
            load_conf(settings, config)

        async def apply() -> None:
            for table in self._tables:
                table.reload()

        return apply

    def metrics(self) -> Iterable[Metric]:
        return by_label("entry", dict(self._accounts), _METRICS)
