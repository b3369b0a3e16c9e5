"""The LDM port."""

from ...sources.push import PushServer
from ..part import Part, StopStep
from .intake import IntakePart


class ServerPart(Part):
    stops_at = StopStep.SOURCES

    async def open(self) -> None:
        settings = self.node.config.server
        self._listener = settings and settings.listen and self.node.sockets.open(settings.listen, "server.listen")

    async def run(self) -> None:
        node, config = self.node, self.node.config
        if config.server and self._listener:
            stats, intake = node.stats.source("push", "push"), node.part(IntakePart).intake
            await PushServer(config.server, intake, stats, config.limits.max_product_size).run(self._listener)
