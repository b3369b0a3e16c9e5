"""Assembly: the engine that turns records into volumes."""

import asyncio
import contextlib
import time
from collections.abc import Iterable
from typing import Any

from prometheus_client.core import Metric

from ...config.settings import Config
from ...ingest.engine import Engine
from ...ingest.health import DiskHealth
from ...level2.assembly.assembler import Rules
from ...runtime.status import single
from ...runtime.threads import in_thread
from ...store import history
from ...store.committer import Committer
from ...store.ledger.losses import count_lost
from ...store.ledger.volumes import Selection
from ..part import Apply, NeedsRestart, Part
from .outputs import OutputsPart

_LOST_WINDOW_SECONDS = 86_400
_MAX_LISTED_LOST = 50
_REFRESH_SECONDS = 0.5
#: Losses also leave the window by age.
_RECOUNT_SECONDS = 60.0


def _rules(config: Config) -> Rules:
    return Rules(
        gap_timeout=config.assembly.gap_timeout,
        idle_timeout=config.assembly.idle_timeout,
        repair_window=config.assembly.repair_window,
        max_records=config.limits.max_records,
        max_open_volumes=config.limits.max_open_volumes,
        hold_extras=config.output.extras == "append",
    )


class AssemblyPart(Part):
    reloads = ("assembly",)

    async def open(self) -> None:
        node, rules = self.node, _rules(self.node.config)
        committer = Committer(node.store, append_extras=rules.hold_extras, posted=node.part(OutputsPart).posted)
        self.health = DiskHealth(node.gate, node.problems, node.store.state_dir)
        self.engine = Engine(node.store, committer, rules, node.stats)
        self._recovered = await in_thread(
            "state", self.engine.recover, time.monotonic(), time.time(), node.config.sites
        )
        self._lost = await in_thread("state", self._read_losses)
        self._spool_bytes = self.engine.spool_bytes

    async def run(self) -> None:
        for event in self._recovered:
            self.node.announce(event)
        changes, counted_at = 0, time.monotonic()
        while True:
            await asyncio.sleep(_REFRESH_SECONDS)
            self._spool_bytes = self.engine.spool_bytes
            if changes != self.engine.loss_changes or time.monotonic() - counted_at > _RECOUNT_SECONDS:
                changes, counted_at = self.engine.loss_changes, time.monotonic()
                with contextlib.suppress(OSError):  # the commits report trouble with the ledger
                    self._lost = await in_thread("state", self._read_losses)

    def _read_losses(self) -> dict[str, Any]:
        ledger, since = self.node.store.ledger, time.time() - _LOST_WINDOW_SECONDS
        by_site = count_lost(ledger, since)
        count = sum(by_site.values())
        newest = history.lost_volumes(ledger, Selection(limit=min(count, _MAX_LISTED_LOST))) if count else []
        return {"window": _LOST_WINDOW_SECONDS, "count": count, "by_site": by_site, "newest": newest}

    def prepare_reload(self, config: Config) -> Apply:
        new, old = config.assembly, self.node.config.assembly
        if (new.enabled, new.verify) != (old.enabled, old.verify):  # other parts read these once
            raise NeedsRestart("assembly")

        async def apply() -> None:
            self.engine.assembler.rules = _rules(config)

        return apply

    def status(self) -> dict[str, Any]:
        engine = self.engine
        spool = {
            "bytes": self._spool_bytes,
            "open_volumes": len(engine.assembler.open),
            "repair_windows": len(engine.assembler.given_up),
            "repair_windows_closed_early": engine.stats.totals["repair_windows_closed_early"],
            "parked_files": len(engine.parking),
            "parked_bytes": engine.parking.size,
        }
        return {"lost": self._lost, "spool": spool}

    def metrics(self) -> Iterable[Metric]:
        engine = self.engine
        closed = engine.stats.totals["repair_windows_closed_early"]
        yield single("spool_bytes", "The size of the working files.", self._spool_bytes)
        yield single("parked_files", "Files that wait for a folder that cannot be written.", len(engine.parking))
        yield single("repair_windows_closed_early_total", "Repair windows that were closed to make room.", closed)
        yield single(
            "lost_volumes", "Volumes found lost in the past day that have not come since.", self._lost["count"]
        )
