"""Commands, S3, SNS and MQTT."""

import asyncio
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from prometheus_client.core import Metric

from ...config.settings import Config
from ...outputs.build import build_outputs
from ...outputs.delivery import Delivery, OutputStats
from ...runtime.metrics import by_label
from ...store.events import Event
from ...store.outbox import Outbox
from ..node import Node
from ..part import Part, StopStep

_METRICS = [
    ("output_delivered_total", "delivered", "Events that the output delivered."),
    ("output_failures_total", "failures", "Attempts that failed."),
    ("output_dropped_total", "dropped", "Events that were given up."),
    ("output_backlog_events", "backlog", "Events waiting in the outbox."),
]


class OutputsPart(Part):
    stops_at = StopStep.OUTPUTS

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._outputs = build_outputs(node.config)
        self._stats = {output.label: OutputStats() for output in self._outputs}
        self._deliveries: dict[str, Delivery] = {}
        self._tasks: list[asyncio.Task[None]] = []
        #: The kinds of event that some output wants.
        self.posted = {kind for output in self._outputs for kind in output.kinds}

    async def open(self) -> None:
        store = self.node.store
        cursors = await asyncio.to_thread(Outbox(store.ledger.database).enrol, [o.name for o in self._outputs])
        for output in self._outputs:
            stats = self._stats[output.label]
            self._deliveries[output.name] = Delivery(output, store, stats, cursors[output.name], self._deliveries)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            self._tasks = [group.create_task(delivery.run()) for delivery in self._deliveries.values()]

    async def finish(self, hurry: asyncio.Event) -> None:
        for delivery in self._deliveries.values():
            delivery.drain()
        while not all(task.done() for task in self._tasks) and not hurry.is_set():
            await asyncio.sleep(0.01)
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=0.25)
        await asyncio.gather(*(task for task in self._tasks if task.cancel()), return_exceptions=True)
        for delivery in self._deliveries.values():
            await delivery.save()

    def unsaved(self) -> str | None:
        return "which events the outputs have delivered, so the last few may come twice" if self._outputs else None

    def prepare_reload(self, config: Config) -> None:
        build_outputs(config)

    def on_event(self, event: Event) -> None:
        for delivery in self._deliveries.values():
            delivery.on_event(event)

    def status(self) -> dict[str, Any]:
        return {"outputs": [{"name": name} | asdict(stats) for name, stats in self._stats.items()]}

    def metrics(self) -> Iterable[Metric]:
        return by_label("output", dict(self._stats), _METRICS)
