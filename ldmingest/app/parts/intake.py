"""The door that every source delivers to."""

import asyncio
import time

from ...config.settings import Config
from ...ingest import handoff
from ...ingest.intake import Intake
from ...ingest.screening import Screening
from ...runtime.threads import in_thread
from ...runtime.units import say_count
from ...sources.inserts import Inserts
from ..part import Apply, Part, StopStep
from .assembly import AssemblyPart
from .queue import QueuePart

_PATIENCE_SECONDS = 0.5


class IntakePart(Part):
    stops_at = StopStep.INTAKE

    async def open(self) -> None:
        node, assembly, queues = self.node, self.node.part(AssemblyPart), self.node.part(QueuePart)
        self.intake = Intake(node.config, assembly.engine, node.gate, assembly.health, queues.queue)
        self.intake.durable = self._durable
        if queue := queues.queue or queues.leftover:
            position = await in_thread("state", handoff.saved_position, queue, node.store.ledger)
            self.intake.catch_up(queue, position)
        self._inserts = Inserts(self.intake, assembly.health, node.config.limits.max_product_size)
        node.control.handlers |= {"insert": self._inserts.insert, "confirm": self._inserts.confirm}
        self._list_insert_if_only_source()

    def _list_insert_if_only_source(self) -> None:
        """That makes the daemon ready without any other."""
        if self.intake.queue and not (self.node.config.has_source or self.node.pipe):
            self._inserts.source()

    def _durable(self) -> "asyncio.Future[None]":
        from .commits import CommitsPart  # which opens after this part, and imports it

        return self.node.part(CommitsPart).commits.durable()

    async def run(self) -> None:
        await self.intake.run()

    async def finish(self, hurry: asyncio.Event) -> None:
        patience = time.monotonic() + _PATIENCE_SECONDS
        while not self.intake.is_idle:
            if hurry.is_set() and time.monotonic() > patience and not self.intake.irreplaceable:
                break
            await asyncio.sleep(0.005)
        self.intake.close()

    def unsaved(self) -> str | None:
        count = self.intake.irreplaceable
        return f"{say_count(count, 'product')} that cannot be asked for again" if count else None

    def prepare_reload(self, config: Config) -> Apply:
        async def apply() -> None:
            self.intake.screening = Screening(config)
            self._list_insert_if_only_source()

        return apply
