"""The public chunks bucket, as a source or as a cure for holes."""

import asyncio
import time
from collections.abc import Iterable
from typing import Any

from prometheus_client.core import Metric

from ...config.settings import Config
from ...runtime.problems import Area
from ...runtime.status import counted, single
from ...sources.bucket.chunks import ChunksBucket
from ...sources.bucket.repair import Repairer
from ...sources.bucket.service import BucketProblems, Following
from ...sources.bucket.sqs import require_boto3
from ..node import Node
from ..part import Apply, Part, StopStep
from .commits import CommitsPart
from .intake import IntakePart

_WATCH_SECONDS = 0.5


class BucketPart(Part):
    stops_at = StopStep.SOURCES
    reloads = ("bucket", "sites")

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        _check(node.config)
        self._bucket: ChunksBucket | None = None
        self._following: Following | None = None
        self._changed = asyncio.Event()

    def prepare_reload(self, config: Config) -> Apply | None:
        _check(config)
        if (config.bucket, config.sites) == (self.node.config.bucket, self.node.config.sites):
            return None

        async def start_afresh() -> None:
            self._changed.set()

        return start_afresh

    async def run(self) -> None:
        # Each follower resumes from its saved place, so new settings need nothing but new followers.
        while True:
            self._changed.clear()
            async with asyncio.TaskGroup() as tasks:
                work = tasks.create_task(self._work(self.node.config))
                await self._changed.wait()
                work.cancel()
            self._bucket = self._following = None
            self.node.problems.keep_only(Area.BUCKET, ())
            self.node.stats.sources.pop("bucket", None)

    async def _work(self, config: Config) -> None:
        if (settings := config.bucket) is None:
            return
        is_source, intake = settings.role == "source", self.node.part(IntakePart).intake
        stats = self.node.stats.source("bucket", "bucket" if is_source else "repair")
        bucket = self._bucket = ChunksBucket(settings, len(config.sites), intake, stats, config.limits.max_product_size)
        durable = self.node.part(CommitsPart).commits.durable
        self._following = Following(bucket, config.sites, durable) if is_source else None
        problems = BucketProblems(self.node.problems, bucket, self._following)
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task((self._following or Repairer(bucket)).run())
                while True:
                    await asyncio.sleep(_WATCH_SECONDS)
                    problems.review(time.monotonic())
        finally:
            await bucket.s3.close()

    def status(self) -> dict[str, Any]:
        bucket, following = self._bucket, self._following
        if bucket is None:
            return {"bucket": None}
        behind = following.seconds_behind() if following else {}
        notifications = following.notifications if following else None
        told = {
            "name": bucket.settings.name,
            "role": bucket.settings.role,
            "polling": following is not None and not following.is_notified(),
            "max_requests_per_second": bucket.s3.pace.limit,
            "requests": dict(bucket.s3.requests),
            "slow_downs": bucket.s3.slow_downs,
            "radars": len(behind),
            "seconds_behind": round(self._seconds_behind(), 1),
            "radars_behind": sorted(site for site, seconds in behind.items() if seconds > bucket.settings.max_lag),
            "notifications": dict(notifications.results) if notifications else None,
        }
        return {"bucket": told}

    def _seconds_behind(self) -> float:
        if (following := self._following) is None:
            return 0.0
        notified = following.notifications.seconds_behind if following.notifications else 0.0
        return max(0.0, notified, *following.seconds_behind().values())

    def metrics(self) -> Iterable[Metric]:
        bucket, following = self._bucket, self._following
        if bucket:
            yield single("bucket_slow_downs_total", "Answers that asked for fewer requests.", bucket.s3.slow_downs)
        if following:
            jumps = sum(follower.jumps for follower in list(following.followers.values()))
            yield single("bucket_lag_seconds", "How far behind the slowest radar is.", self._seconds_behind())
            yield single("bucket_backlog_jumps_total", "Times that volumes older than backlog were left out.", jumps)
        if following and following.notifications:
            results = following.notifications.results
            yield counted("bucket_notifications_total", "Messages from the SQS queue.", "result", results)


def _check(config: Config) -> None:
    if config.bucket and config.bucket.queue_url:
        require_boto3()
