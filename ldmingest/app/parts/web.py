"""The page, the metrics and the other HTTP routes."""

from ...store.events import Event
from ...web.server import WebServer
from ...web.view import View
from ..part import Part
from .assembly import AssemblyPart


class WebPart(Part):
    async def open(self) -> None:
        assembly = self.node.part(AssemblyPart)
        self.view = View(assembly.engine, assembly.health, self.node)
        self._server = WebServer(self.view)

    async def run(self) -> None:
        if self.node.http:
            await self._server.run(self.node.http)

    def on_event(self, event: Event) -> None:
        self._server.on_event(event)
