"""The public chunks bucket, as a source or as a cure for holes."""

import asyncio

from ...sources.bucket import ChunksBucket
from ...sources.follower import Follower
from ...sources.repair import Repairer
from ..part import Part, StopStep
from .intake import IntakePart


class BucketPart(Part):
    stops_at = StopStep.SOURCES
    fixed = ("sites",)

    async def run(self) -> None:
        config = self.node.config
        if (settings := config.bucket) is None:
            return
        stats = self.node.stats.source("bucket", "repair" if settings.role == "repair" else "bucket")
        bucket = ChunksBucket(settings, self.node.part(IntakePart).intake, stats, config.limits.max_product_size)
        try:
            async with asyncio.TaskGroup() as workers:
                for worker in (
                    [Repairer(bucket)] if settings.role == "repair" else [Follower(bucket, s) for s in config.sites]
                ):
                    workers.create_task(worker.run())
        finally:
            await bucket.close()
