"""Commands, S3, SNS and MQTT."""

import asyncio
import contextlib
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import PurePosixPath
from typing import Any

from prometheus_client.core import Metric

from ...config.settings import Config
from ...errors import Error
from ...outputs.base import Output
from ...outputs.build import build_outputs, doubts_about
from ...outputs.delivery import OutputStats
from ...outputs.dispatcher import Dispatcher
from ...outputs.rerun import Outcome, deliver_again
from ...runtime.log import log
from ...runtime.status import by_label
from ...store.events import Event, FileEvent
from ..node import Node
from ..part import Apply, Part, StopStep

_METRICS = [
    ("output_delivered_total", "delivered", "Events that the output delivered."),
    ("output_failures_total", "failures", "Attempts that failed."),
    ("output_dropped_total", "dropped", "Events that were given up."),
    ("output_backlog_events", "backlog", "Events waiting in the outbox."),
]


class OutputsPart(Part):
    stops_at = StopStep.OUTPUTS
    reloads = ("command", "s3", "sns", "mqtt")

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._first_outputs = build_outputs(node.config)
        #: The kinds of event that some output wants. A reload changes this very set.
        self.posted: set[str] = set()

    async def open(self) -> None:
        node = self.node
        self._dispatcher = Dispatcher(
            node.store, node.problems, self.posted, lambda: node.config.retention.max_outbox_events
        )
        await self._enrol(self._first_outputs)
        node.control.handlers |= {"outputs": self._describe, "rerun": self._rerun}

    async def _enrol(self, outputs: list[Output]) -> None:
        for doubt in doubts_about(outputs):
            log.warning("configuration", detail=doubt, always=True)
        await self._dispatcher.enrol(outputs)

    async def run(self) -> None:
        await self._dispatcher.run()

    async def finish(self, hurry: asyncio.Event) -> None:
        await self._dispatcher.finish(hurry)

    def unsaved(self) -> str | None:
        return "which events the outputs have delivered, so the last few may come twice" if self.posted else None

    def prepare_reload(self, config: Config) -> Apply | None:
        outputs = build_outputs(config)
        if all(getattr(config, name) == getattr(self.node.config, name) for name in self.reloads):
            return None

        async def apply() -> None:
            with contextlib.suppress(OSError):  # the dispatcher tries again until the disk lets it
                await self._enrol(outputs)

        return apply

    def on_event(self, event: Event) -> None:
        self._dispatcher.on_event(event)

    def _outputs(self) -> list[Output]:
        return [delivery.output for delivery in self._dispatcher.deliveries.values()]

    def _stats(self) -> dict[str, OutputStats]:
        return {delivery.output.label: delivery.health.stats for delivery in self._dispatcher.deliveries.values()}

    async def _describe(self, _request: dict[str, Any], _payload: bytes) -> dict[str, Any]:
        kinds = {output.label: sorted(output.kinds) for output in self._outputs()}
        return {"kinds": kinds, "identities": [output.subscriber.identity for output in self._outputs()]}

    async def _rerun(self, request: dict[str, Any], _payload: bytes) -> dict[str, Any]:
        events = [Event.from_json(text) for text in request["events"]]
        if not all(isinstance(event, FileEvent) and ".." not in PurePosixPath(event.path).parts for event in events):
            raise Error("only files in the data directory can be delivered again")
        chosen = [d for d in self._dispatcher.deliveries.values() if d.output.label in request["outputs"]]
        health = {delivery.output.label: delivery.health for delivery in chosen}
        results = await deliver_again([delivery.output for delivery in chosen], events, self.node.store)
        for result in (result for result in results if result.output in health):
            if result.outcome is Outcome.DELIVERED:
                health[result.output].delivered()
            else:
                health[result.output].stats.failures += 1
        return {"results": results}

    def status(self) -> dict[str, Any]:
        return {"outputs": [{"name": name} | asdict(stats) for name, stats in self._stats().items()]}

    def metrics(self) -> Iterable[Metric]:
        return by_label("output", self._stats(), _METRICS)
