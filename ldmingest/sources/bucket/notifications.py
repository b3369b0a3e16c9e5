"""The bucket as a source without polling: fetches each record that a notification names."""

import asyncio
import time
from collections.abc import Callable

from ...level2.keys import Key
from ...runtime.log import log
from ...runtime.retry import Backoff, retry
from ...runtime.status import starting_at_zero
from ..s3 import BucketError
from .chunks import ChunksBucket
from .follower import Follower
from .sqs import BATCH, NO_VERSION, SqsMessage, SqsQueue, parse_notice

_RECEIVERS = 4
_DELETERS = 4
_MAX_UNDELETED = 5000
_CHECK_SECONDS = 0.25
#: Each round of deleting brings a checkpoint forward, so rounds are no more frequent than checkpoints.
_DELETE_SECONDS = 1.0
_RESULTS = ("fetched", "held", "other_site", "too_old", "unreadable", "retried")


class Notifications:
    def __init__(self, bucket: ChunksBucket, url: str, follower_of: Callable[[str], Follower | None]) -> None:
        """`follower_of` gives None for a radar that is not wanted."""
        self.results = starting_at_zero(_RESULTS)
        self.receive_failure: BucketError | None = None
        self.delete_failure: BucketError | None = None
        #: How long the last message had been in the queue.
        self.seconds_behind = 0.0
        #: When the last notification of a wanted radar came, on the monotonic clock.
        self.heard_at = time.monotonic()
        self._bucket = bucket
        self._url = url
        self._follower_of = follower_of
        self._undeleted: list[str] = []

    def is_working(self) -> bool:
        return not self.receive_failure and time.monotonic() - self.heard_at < self._bucket.settings.max_lag

    async def run(self) -> None:
        queue = SqsQueue(self._url)
        async with asyncio.TaskGroup() as workers:
            for _ in range(_RECEIVERS):
                workers.create_task(self._receive(queue))
            workers.create_task(self._delete(queue))

    async def _receive(self, queue: SqsQueue) -> None:
        async def receive() -> list[SqsMessage]:
            await self._bucket.intake.gate.opened()
            return await queue.receive()

        def note(error: BucketError) -> None:
            self.receive_failure = error

        while True:
            messages = await retry(receive, BucketError, Backoff(1, 60), note)
            self.receive_failure = None
            self.seconds_behind = max((time.time() - m.sent for m in messages if m.sent), default=0.0)
            await asyncio.gather(*map(self._handle, messages))
            while len(self._undeleted) > _MAX_UNDELETED:
                await asyncio.sleep(_CHECK_SECONDS)
            if not messages:  # in case the server does not wait
                await asyncio.sleep(_CHECK_SECONDS)

    async def _handle(self, message: SqsMessage) -> None:
        try:
            result = await self._act_on(message)
        except (BucketError, OSError):
            result = "retried"
        self.results[result] += 1
        if result != "retried":
            self._undeleted.append(message.receipt)

    async def _act_on(self, message: SqsMessage) -> str:
        key = parse_notice(message.body)
        if key is None:
            log.warning("a message in the SQS queue names no record, and is dropped", text=message.body[:200])
            return "unreadable"
        follower = self._follower_of(key.volume.site)
        if follower is None:
            return "other_site"
        self.heard_at = time.monotonic()
        if message.sent and time.time() - message.sent > self._bucket.settings.backlog:
            return "too_old"
        if self._bucket.intake.engine.holds(key):
            return "held"
        fetched = await self._bucket.fetch(self._with_version(key, follower))
        if fetched is None:
            return "retried"
        follower.notice(fetched)
        return "fetched"

    @staticmethod
    def _with_version(key: Key, follower: Follower) -> Key:
        return key._replace(version=follower.version) if key.version == NO_VERSION else key

    async def _delete(self, queue: SqsQueue) -> None:
        """A message that is not deleted, whether for a failure or a stop, comes again and finds its record held."""
        while True:
            await asyncio.sleep(_DELETE_SECONDS)
            receipts = self._undeleted
            self._undeleted = []
            if not receipts:
                continue
            await self._bucket.intake.durable()
            batches = [receipts[at : at + BATCH] for at in range(0, len(receipts), BATCH)]
            for at in range(0, len(batches), _DELETERS):
                outcomes = await asyncio.gather(
                    *map(queue.delete, batches[at : at + _DELETERS]), return_exceptions=True
                )
                self.delete_failure = next((error for error in outcomes if isinstance(error, BucketError)), None)
                if self.delete_failure:
                    break
