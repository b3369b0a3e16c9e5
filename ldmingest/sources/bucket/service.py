"""The public chunks bucket in the daemon, as a source or as a cure for holes."""

import asyncio
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

from ...config.settings import Config
from ...ingest.intake import Intake
from ...level2.stations import is_known_site, suggest_site
from ...runtime.problems import Area, Problems, Trouble
from ...runtime.retry import Backoff, retry
from ...runtime.service import Apply, Service, StopStep, run_afresh_on
from ...runtime.status import NOT_IN_JSON, Metric, Report, Status
from ...runtime.units import say_count, say_duration
from ..s3 import BucketError, SlowDown
from .chunks import ChunksBucket
from .follower import Follower
from .notifications import Notifications
from .repair import Repairer
from .sqs import require_boto3

#: Notifications may name any radar, and each costs a task.
_MAX_UNLISTED_SITES = 1000
_POLLS_BETWEEN_LISTINGS = 20
_SLOW_DOWN_SHOWS_FOR = 30.0
_TOPIC = "arn:aws:sns:us-east-1:684042711724:NewNEXRADLevel2ObjectFilterable"

_WATCH_SECONDS = 0.5


@dataclass(frozen=True, slots=True)
class BucketStatus(Status):
    name: str
    role: str
    polling: bool
    max_requests_per_second: float
    requests: Annotated[dict[str, int], Metric("bucket_requests_total", "Requests to the chunks bucket.", by="result")]
    slow_downs: Annotated[int, Metric("bucket_slow_downs_total", "Answers that asked for fewer requests.")]
    radars: int
    seconds_behind: Annotated[
        float,
        Metric("bucket_lag_seconds", "How far behind the slowest radar is.", only_if=lambda it: it.role == "source"),
    ]
    radars_behind: list[str]
    jumps: Annotated[
        int | None,
        NOT_IN_JSON,
        Metric("bucket_backlog_jumps_total", "Times that volumes older than backlog were left out."),
    ]
    notifications: Annotated[
        dict[str, int] | None, Metric("bucket_notifications_total", "Messages from the SQS queue.", by="result")
    ]


def check_bucket(config: Config) -> None:
    """Raises ConfigError."""
    if config.bucket and config.bucket.queue_url:
        require_boto3()


class Following:
    def __init__(self, bucket: ChunksBucket, sites: tuple[str, ...], *, lists_sites: bool) -> None:
        """With no sites, it follows each radar from its first notification on, or from when a listing shows it."""
        self._lists_sites = lists_sites
        url = bucket.settings.queue_url
        self.followers: dict[str, Follower] = {}
        self.notifications = Notifications(bucket, url, self._follower_of) if url else None
        self._bucket = bucket
        self._sites = sites
        self._workers = asyncio.TaskGroup()

    async def run(self) -> None:
        async with self._workers:
            for site in self._sites:
                self._add(site)
            if self._lists_sites:
                self._workers.create_task(self._keep_listing())
            if self.notifications:
                await self.notifications.run()

    async def _keep_listing(self) -> None:
        while True:
            for site in await retry(self._bucket.sites, BucketError, Backoff(1, 60)):
                self._follower_of(site)
            await asyncio.sleep(_POLLS_BETWEEN_LISTINGS * self._bucket.settings.poll_interval)

    def unknown_sites(self) -> list[str]:
        """Of those that were named. A folder that a listing shows may well be empty."""
        return [site for site in self._sites if site in self.followers and self.followers[site].is_unknown]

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


class BucketSource(Service[Config]):
    stops_at = StopStep.SOURCES
    reloads = ("bucket", "sites")

    def __init__(self, config: Config, intake: Intake, problems: Problems) -> None:
        self._config = config
        self._intake = intake
        self._problems = problems
        self._bucket: ChunksBucket | None = None
        self._following: Following | None = None
        self._changed = asyncio.Event()

    def prepare_reload(self, old: Config, new: Config) -> Apply | None:
        check_bucket(new)

        async def start_afresh() -> None:
            # Each follower resumes from its saved place, so new settings need nothing but new followers.
            self._config = new
            self._changed.set()

        return start_afresh if (new.bucket, new.sites) != (old.bucket, old.sites) else None

    async def run(self) -> None:
        await run_afresh_on(self._changed, self._work)

    async def _work(self) -> None:
        config = self._config
        counters = self._intake.engine.stats
        earlier = self._bucket
        self._bucket = self._following = None
        self._problems.keep_only(Area.BUCKET, ())
        if earlier:
            counters.sources.pop("bucket", None)
        if (settings := config.bucket) is None:
            return
        is_source = settings.role == "source"
        stats = counters.source("bucket", "bucket" if is_source else "repair")
        bucket = ChunksBucket(settings, len(config.sites), self._intake, stats, config.limits.largest_record)
        if earlier:
            bucket.s3.requests = earlier.s3.requests
        self._bucket = bucket
        self._following = Following(bucket, config.sites, lists_sites=config.names_all_sites) if is_source else None
        problems = BucketProblems(self._problems, bucket, self._following)
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task((self._following or Repairer(bucket)).run())
                while True:
                    await asyncio.sleep(_WATCH_SECONDS)
                    problems.review(time.monotonic())
        finally:
            await bucket.s3.close()

    def status(self) -> Report:
        bucket = self._bucket
        if bucket is None:
            return {"bucket": None}
        following = self._following
        behind = following.seconds_behind() if following else {}
        notifications = following.notifications if following else None
        status = BucketStatus(
            name=bucket.settings.name,
            role=bucket.settings.role,
            polling=following is not None and not following.is_notified(),
            max_requests_per_second=bucket.s3.pace.limit,
            requests=dict(bucket.s3.requests),
            slow_downs=bucket.s3.slow_downs,
            radars=len(behind),
            seconds_behind=round(max(0.0, notifications.seconds_behind if notifications else 0.0, *behind.values()), 1),
            radars_behind=sorted(site for site, seconds in behind.items() if seconds > bucket.settings.max_lag),
            jumps=sum(follower.jumps for follower in following.followers.values()) if following else None,
            notifications=dict(notifications.results) if notifications else None,
        )
        return {"bucket": status}


class BucketProblems:
    def __init__(self, problems: Problems, bucket: ChunksBucket, following: Following | None) -> None:
        self._problems = problems
        self._bucket = bucket
        self._following = following

    def review(self, now: float) -> None:
        self._problems.show_only(Area.BUCKET, self._troubles(now))

    def _troubles(self, now: float) -> Iterator[Trouble]:
        s3 = self._bucket.s3
        following = self._following
        is_slowed = s3.slowed_at is not None and now - s3.slowed_at < _SLOW_DOWN_SHOWS_FOR
        if s3.slow_down and (is_slowed or s3.failure is s3.slow_down):
            yield Trouble("slow down", f"the bucket {s3.name} is limiting us", s3.slow_down.cause, s3.slow_down.cure)
        if s3.failure and s3.is_down(now) and not isinstance(s3.failure, SlowDown):
            yield Trouble("access", f"the bucket {s3.name} cannot be read", s3.failure.cause, s3.failure.cure)
        elif following:
            yield from self._lag(following, is_slowed)
        if following:
            yield from _queue_troubles(following, self._bucket.settings.max_lag)
            yield from map(_unknown, following.unknown_sites())

    def _lag(self, following: Following, is_slowed: bool) -> Iterator[Trouble]:
        settings = self._bucket.settings
        late = {site: seconds for site, seconds in following.seconds_behind().items() if seconds > settings.max_lag}
        if late:
            which = ", ".join(sorted(late)) if len(late) <= 5 else say_count(len(late), "radar")
            what = f"following the bucket is falling behind: {which}, by up to {say_duration(max(late.values()))}"
        elif following.notifications and (waited := following.notifications.seconds_behind) > settings.max_lag:
            what = f"following the bucket is falling behind: notifications wait {say_duration(waited)} in the queue"
        else:
            return
        needed = len(following.followers) * (1 / settings.poll_interval + 0.5)
        if not self._bucket.intake.gate.is_open:
            cause = "reading is paused"
            cure = "mend the problem that pauses it"
        elif is_slowed:
            cause = "the bucket answers 503 SlowDown"
            cure = "wait, or follow fewer radars"
        elif settings.max_requests_per_second and settings.max_requests_per_second < 2 * needed:
            cause = f"bucket.max_requests_per_second = {settings.max_requests_per_second} is too few for these radars"
            cure = "raise it, or remove it so that it follows the number of radars"
        else:
            cause = "it is catching up after a break, or the link or the bucket is too slow"
            cure = "if the delay does not shrink, follow fewer radars or get a faster link; all radars take 4 MB/s"
        yield Trouble("behind", what, cause, cure)


def _queue_troubles(following: Following, max_lag: float) -> Iterator[Trouble]:
    if (notifications := following.notifications) is None:
        return
    polled_at = max((follower.polled_a_record_at or 0.0 for follower in following.followers.values()), default=0.0)
    if failure := notifications.receive_failure:
        instead = ", so the bucket is polled" if following.followers else ""
        yield Trouble("queue", f"the SQS queue cannot be read{instead}", failure.cause, failure.cure)
    elif failure := notifications.delete_failure:
        yield Trouble("queue", "messages stay in the SQS queue", failure.cause, failure.cure)
    # A queue that is silent because our radars are down is sound. Polling that finds records shows that it is not.
    elif not notifications.is_working() and (polled_at > notifications.heard_at + max_lag or not following.followers):
        cure = f"subscribe the queue to {_TOPIC}, let that topic send to it, and check the subscription's filter"
        yield Trouble("queue", "the SQS queue is silent", "no notification of our radars reaches it", cure)


def _unknown(site: str) -> Trouble:
    what = f"the bucket has no volumes of {site}"
    if is_known_site(site):
        return Trouble(site, what, "the radar has been down for days, or is not in this bucket", "wait for it")
    guess = suggest_site(site)
    cure = f"did you mean {guess.site}?" if guess else "check the name in sites"
    return Trouble(site, what, "no radar that we know of has this name", cure)
