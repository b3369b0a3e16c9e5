"""Retention, pruning of the ledger, and the polling index files."""

import asyncio

from ...ingest.housekeeping import Housekeeping
from ...store.events import Event
from ..part import Part, StopStep


class HousekeepingPart(Part):
    stops_at = StopStep.OUTPUTS

    async def open(self) -> None:
        self._chores = Housekeeping(self.node.store, self.node.config.retention, self.node.stats)

    async def make_room(self) -> None:
        if self.node.config.retention.is_on:
            await self._chores.purge()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as chores:
            chores.create_task(self._chores.keep_limits())
            chores.create_task(self._chores.keep_indexes())

    async def finish(self, hurry: asyncio.Event) -> None:
        await self._chores.refresh_indexes()

    def on_event(self, event: Event) -> None:
        self._chores.on_event(event)
