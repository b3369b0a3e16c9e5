"""The page, the metrics and the other HTTP routes."""

import asyncio
from collections.abc import Iterator
from typing import Any

from prometheus_client.core import Metric

from ...runtime.status import counted, single
from ...store.events import Event
from ...web.picture.orders import HOW_TO_INSTALL
from ...web.server import WebServer
from ...web.view import View
from ..part import Part
from .assembly import AssemblyPart


class WebPart(Part):
    async def open(self) -> None:
        assembly = self.node.part(AssemblyPart)
        self.view = View(assembly.engine, assembly.health, self.node)
        self._server = WebServer(self.view)
        await self._server.radars.open()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._server.radars.run())  # their problems are logged even with HTTP off
            if self.node.http:
                tasks.create_task(self._server.run(self.node.http))

    def on_event(self, event: Event) -> None:
        self._server.on_event(event)

    def status(self) -> dict[str, Any]:
        quicklook = self._server.quicklook
        return {
            "pictures": {
                "available": quicklook.is_available,
                "how_to_install": None if quicklook.is_available else HOW_TO_INSTALL,
                "worker_running": quicklook.painter.has_worker,
                "waiting": quicklook.painter.waiting,
            }
        }

    def metrics(self) -> Iterator[Metric]:
        painter, gallery = self._server.quicklook.painter, self._server.quicklook.gallery
        outcomes = {"drawn": painter.drawn, "failed": painter.failed, "refused": painter.refused}
        yield counted("pictures_total", "Pictures that were asked for and not in the cache.", "outcome", outcomes)
        yield single("picture_cache_bytes", "The size of the pictures kept in memory.", gallery.size)
