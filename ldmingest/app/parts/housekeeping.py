"""Retention, pruning of the ledger, the polling index files, and the use of each disk."""

import asyncio
from collections.abc import Iterable
from typing import Any

from prometheus_client.core import Metric

from ...config.settings import Config
from ...ingest.diskwatch import DATA_DIR, STATE_DIR, DiskWatch
from ...ingest.housekeeping import Housekeeping
from ...ingest.polling import PollingIndex
from ...runtime.log import log
from ...runtime.status import by_label, single
from ...store.events import Event, FileEvent
from ...store.retention import Purge
from ..part import Apply, Part, StopStep
from .assembly import AssemblyPart

_BY_DISK = [
    ("disk_size_bytes", "size", "The size of the file system."),
    ("disk_used_bytes", "used", "Bytes in use on it, by anyone."),
    ("disk_free_bytes", "free", "Bytes that we may still write to it."),
    ("disk_time_left_seconds", "seconds_left", "Time until it is full at the present rate, allowing for retention."),
]


class HousekeepingPart(Part):
    stops_at = StopStep.OUTPUTS
    reloads = ("retention",)

    async def open(self) -> None:
        node = self.node
        self._chores = Housekeeping(node.store, node.config.retention, node.clock, node.problems)
        self._indexes = PollingIndex(node.store, node.problems)
        self._chores.listeners.append(self._on_purge)
        self._disks = DiskWatch(node.store.disk, node.clock, node.problems, self._chores)
        self._disks.folders = self._folders()

    def _on_purge(self, purge: Purge) -> None:
        self.node.stats.totals["retention_removed_files"] += purge.files
        self.node.stats.totals["retention_removed_bytes"] += purge.size
        self._indexes.mark_stale(purge.sites)

    def _folders(self) -> dict[str, str]:
        others = {
            f"pqact:{table.directory}": str(table.directory) for table in self.node.config.pqact if table.directory
        }
        return {DATA_DIR: self.node.store.data_dir, STATE_DIR: self.node.store.state_dir} | others

    async def make_room(self) -> None:
        if self.node.config.retention.is_on:
            await self._chores.purge()

    async def run(self) -> None:
        engine = self.node.part(AssemblyPart).engine
        self._chores.spool_size = lambda: engine.spool_bytes
        self._chores.listeners.append(lambda purge: engine.close_repair_windows(purge.spool_excess))
        async with asyncio.TaskGroup() as group:
            for chore in (self._chores, self._indexes, self._disks):
                group.create_task(chore.run())

    async def finish(self, hurry: asyncio.Event) -> None:
        await self._indexes.refresh()

    def prepare_reload(self, config: Config) -> Apply:
        has_changed = config.retention != self.node.config.retention

        async def apply() -> None:
            self._disks.folders = self._folders()
            if has_changed:
                self._chores.change(config.retention)
                log.info("retention changed", retention=config.retention.describe())

        return apply

    def on_event(self, event: Event) -> None:
        self._disks.on_event(event)
        if isinstance(event, FileEvent):
            self._chores.on_new_file()
        self._indexes.on_event(event)

    def status(self) -> dict[str, Any]:
        settings, removed = self.node.config.retention, self._chores.removed
        retention = {
            "summary": settings.describe(),
            "max_age": settings.max_age,
            "max_size": settings.max_size,
            "kept_bytes": self._chores.kept if settings.is_on else None,
            "removed_files": removed.files,
            "removed_bytes": removed.size,
            "removed_unread_files": removed.unread,
        }
        return {"disks": [disk.public() for disk in self._disks.disks], "retention": retention}

    def metrics(self) -> Iterable[Metric]:
        removed = self._chores.removed
        yield from by_label("disk", {disk.holds[0]: disk for disk in self._disks.disks}, _BY_DISK)
        yield single(
            "retention_removed_unread_files_total", "Files removed before an output read them.", removed.unread
        )
