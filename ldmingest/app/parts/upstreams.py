"""The subscriptions to upstream LDMs."""

import asyncio

from ...sources.subscriber import Subscriber
from ..part import Part, StopStep
from .intake import IntakePart


class UpstreamsPart(Part):
    stops_at = StopStep.SOURCES

    async def run(self) -> None:
        node, config = self.node, self.node.config
        intake, limit = node.part(IntakePart).intake, config.limits.max_product_size
        async with asyncio.TaskGroup() as group:
            for upstream in config.upstream:
                subscriber = Subscriber(upstream, config.sites, intake, node.stats.source(upstream.name, "ldm"), limit)
                subscriber.resume_from(node.store.ledger.resume_point(subscriber.resume_name))
                group.create_task(subscriber.run(raise_refusal=node.raise_refusal))
