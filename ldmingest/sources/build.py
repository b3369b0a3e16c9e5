"""Makes the sources that a configuration names."""

import asyncio
import socket
from collections.abc import Coroutine
from typing import Any

from ..config.settings import Bucket, Config
from ..ingest.intake import Intake
from .bucket import ChunksBucket
from .follower import Follower
from .push import PushServer
from .repair import Repairer
from .subscriber import Subscriber


def build_sources(
    config: Config, intake: Intake, server: socket.socket | None, *, raise_refusal: bool = False
) -> list[Coroutine[Any, Any, None]]:
    """Each runs until it is cancelled."""
    stats, ledger, limit = intake.engine.stats, intake.engine.store.ledger, config.limits.max_product_size
    sources = []
    for upstream in config.upstream:
        subscriber = Subscriber(upstream, config.sites, intake, stats.source(upstream.name, "ldm"), limit)
        subscriber.resume_from(ledger.resume_point(subscriber.resume_name))
        sources.append(subscriber.run(raise_refusal=raise_refusal))
    if config.server and server:
        sources.append(PushServer(config.server, intake, stats.source("push", "push"), limit).run(server))
    if config.bucket:
        sources.append(_use_bucket(config.bucket, config, intake))
    return sources


async def _use_bucket(settings: Bucket, config: Config, intake: Intake) -> None:
    stats = intake.engine.stats.source("bucket", "repair" if settings.role == "repair" else "bucket")
    bucket = ChunksBucket(settings, intake, stats, config.limits.max_product_size)
    try:
        async with asyncio.TaskGroup() as workers:
            for worker in (
                [Repairer(bucket)] if settings.role == "repair" else [Follower(bucket, s) for s in config.sites]
            ):
                workers.create_task(worker.run())
    finally:
        await bucket.close()
