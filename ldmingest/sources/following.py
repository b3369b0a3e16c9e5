"""The bucket as a source for many radars: a follower for each, and the notifications that they share."""

import asyncio
import time

from .bucket import ChunksBucket
from .follower import Follower
from .notifications import Durable, Notifications

#: Notifications may name any radar, and each costs a task.
_MAX_UNLISTED_SITES = 1000


class Following:
    def __init__(self, bucket: ChunksBucket, sites: tuple[str, ...], durable: Durable) -> None:
        """With no sites, it follows each radar from its first notification on."""
        url = bucket.settings.queue_url
        self.followers: dict[str, Follower] = {}
        self.notifications = Notifications(bucket, url, durable, self._follower_of) if url else None
        self._bucket = bucket
        self._sites = sites
        self._workers = asyncio.TaskGroup()

    async def run(self) -> None:
        async with self._workers:
            for site in self._sites:
                self._add(site)
            if self.notifications:
                await self.notifications.run()

    def seconds_behind(self) -> dict[str, float]:
        now = time.monotonic()
        return {site: follower.seconds_behind(now) for site, follower in dict(self.followers).items()}

    def is_notified(self) -> bool:
        return self.notifications is not None and self.notifications.is_working()

    def _follower_of(self, site: str) -> Follower | None:
        if not self._sites and site not in self.followers and len(self.followers) < _MAX_UNLISTED_SITES:
            self._add(site)
        return self.followers.get(site)

    def _add(self, site: str) -> None:
        self.followers[site] = Follower(self._bucket, site, self.is_notified)
        self._workers.create_task(self.followers[site].run())
