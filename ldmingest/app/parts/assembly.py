"""Assembly: the engine that turns records into volumes."""

import asyncio
import time

from ...assembly.assembler import Rules
from ...ingest.engine import Engine
from ...ingest.health import DiskHealth
from ...store.committer import Committer
from ..part import Part
from .outputs import OutputsPart


class AssemblyPart(Part):
    async def open(self) -> None:
        node, config = self.node, self.node.config
        assembly, limits, append = config.assembly, config.limits, config.output.extras == "append"
        timeouts = (assembly.gap_timeout, assembly.idle_timeout, assembly.repair_window)
        rules = Rules(*timeouts, limits.max_records, limits.max_open_volumes, hold_extras=append)
        committer = Committer(node.store, append_extras=append, posted=node.part(OutputsPart).posted)
        self.health = DiskHealth(node.gate, node.problems, node.store.state_dir)
        self.engine = Engine(node.store, committer, rules, node.stats)
        self._recovered = await asyncio.to_thread(self.engine.recover, time.monotonic(), time.time(), config.sites)

    async def run(self) -> None:
        for event in self._recovered:
            self.node.announce(event)
