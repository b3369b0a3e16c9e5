"""The standard input of `ldmingest pipe`."""

from ...sources.pipe import read_pipe
from ..part import Part, StopStep
from .intake import IntakePart


class PipePart(Part):
    stops_at = StopStep.SOURCES

    async def run(self) -> None:
        node = self.node
        if node.pipe:
            stats, limit = node.stats.source("stdin", "pipe"), node.config.limits.max_product_size
            node.failure = await read_pipe(node.pipe, node.part(IntakePart).intake, stats, limit)
            node.input_ended.set()
