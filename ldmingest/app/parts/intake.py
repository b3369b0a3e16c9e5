"""The door that every source delivers to."""

import asyncio
import time

from ...ingest.intake import Intake, Tap
from ..part import Part, StopStep
from .assembly import AssemblyPart

_PATIENCE_SECONDS = 0.5


class IntakePart(Part):
    stops_at = StopStep.INTAKE

    async def open(self) -> None:
        assembly = self.node.part(AssemblyPart)
        self.taps: list[Tap] = []
        self.intake = Intake(self.node.config, assembly.engine, self.taps, self.node.gate, assembly.health)

    async def run(self) -> None:
        await self.intake.run()

    async def finish(self, hurry: asyncio.Event) -> None:
        patience = time.monotonic() + _PATIENCE_SECONDS
        while not self.intake.is_idle and not (hurry.is_set() and time.monotonic() > patience):
            await asyncio.sleep(0.005)
