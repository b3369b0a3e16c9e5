"""The checkpoints that make everything durable."""

import asyncio
import contextlib

from ...ingest.commits import Commits
from ..part import Part, StopStep
from .assembly import AssemblyPart
from .intake import IntakePart


class CommitsPart(Part):
    stops_at = StopStep.COMMIT

    async def open(self) -> None:
        self.commits = Commits(self.node.part(IntakePart).intake, self.node.part(AssemblyPart).health)
        self.commits.listeners.append(self.node.announce)
        self._saved = asyncio.Event()

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                timers = tasks.create_task(self.commits.keep_time())
                await self.commits.run()
                timers.cancel()
            self._saved.set()
        finally:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self.commits.close(), 1.0)

    async def finish(self, hurry: asyncio.Event) -> None:
        if not hurry.is_set():  # the input has ended, so what has not come by now never will
            self.node.part(AssemblyPart).engine.search_for_losses()
        self.commits.stop()
        await self._saved.wait()

    def unsaved(self) -> str | None:
        return "the last records, which upstreams will send again"
