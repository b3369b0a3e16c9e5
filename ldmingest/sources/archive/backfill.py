"""Backfill: asks the archive what the planner wants to know, and publishes what was missing."""

import asyncio
import time

from ...config.sections import Archive
from ...errors import describe
from ...ingest.checked import Checked
from ...ingest.imports import Imports
from ...ingest.stats import Stats
from ...runtime.clock import Clock
from ...runtime.commands import span_flags
from ...runtime.gate import Gate
from ...runtime.log import log
from ...runtime.problems import Area, Problems
from ...runtime.retry import Backoff, retry
from ...runtime.status import starting_at_zero
from ...runtime.threads import in_thread
from ...runtime.waiting import wait_for_look
from ..s3 import BucketError, PublicBucket, SlowDown, Unavailable
from .catalogue import ArchivedVolume, day_prefix
from .download import Damaged, Downloader, remove_abandoned
from .planner import BackfillPlanner, GapScan, ListingRequest

_SCAN_SECONDS = 1.0
#: Scans take no more than a hundredth of the time.
_IDLE_FACTOR = 100
#: One downloads while the other checks.
_WORKERS = 2
#: After so many volumes, other radars have their turn.
_VOLUMES_PER_TURN = 12
#: A feed whose products are this late, and still coming, is catching up.
_LATE_SECONDS = 30.0
_LONGEST_YIELD = 5.0
_PARKED_REST = 300.0
_RESULTS = ("fetched", "incomplete", "damaged", "failed")


class Backfill:
    def __init__(
        self,
        settings: Archive,
        planner: BackfillPlanner,
        imports: Imports,
        *,
        clock: Clock,
        gate: Gate,
        feeds: Stats,
        problems: Problems,
        reads_all: bool,
    ) -> None:
        self.bucket = PublicBucket(settings.endpoint, settings.name, "archive", settings.max_requests_per_second)
        self.scan = GapScan()
        self.results = starting_at_zero(_RESULTS)
        self.fetched_bytes = 0
        #: The radars that it is asking about or fetching for now.
        self.busy: set[str] = set()
        self._planner = planner
        self._imports = imports
        self._clock = clock
        self._gate = gate
        self._feeds = feeds
        self._problems = problems
        self._downloader = Downloader(self.bucket, imports.workspace, checks_at_once=1, reads_all=reads_all)
        self._planning = asyncio.Lock()
        self._has_requests = asyncio.Event()
        self._requests: dict[str, ListingRequest] = {}
        self._resting_until: dict[str, float] = {}

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as workers:
                for _ in range(_WORKERS):
                    workers.create_task(self._work())
                await self._keep_scanning()
        finally:
            await self.bucket.close()

    async def _keep_scanning(self) -> None:
        tidied_at = None
        while True:
            began = time.monotonic()
            try:
                await self.scan_now()
                if tidied_at is None or began - tidied_at > 3600:
                    tidied_at = began
                    await in_thread("archive", remove_abandoned, self._imports.workspace)
                self._problems.clear(Area.ARCHIVE, "ledger")
            except OSError as error:
                self._report_disk("ledger", error)
            if not self.scan.requests and not self.busy:
                self._problems.clear(Area.ARCHIVE, "access")
                self._problems.clear(Area.ARCHIVE, "files")
            await asyncio.sleep(min(max(_SCAN_SECONDS, _IDLE_FACTOR * (time.monotonic() - began)), 10))
            if not self.scan.gaps:
                await wait_for_look()

    async def scan_now(self) -> None:
        async with self._planning:
            times = (time.monotonic(), self._clock.wall(), self._clock.age)
            self.scan = await in_thread("archive", self._planner.scan, *times)
        # Radars keep their place in the line, so each has its turn.
        asked = {request.site: request for request in self.scan.requests if request.site not in self.busy}
        self._requests = {site: asked[site] for site in (*self._requests, *asked) if site in asked}
        if self._requests:
            self._has_requests.set()

    async def _work(self) -> None:
        backoff = Backoff(1, 120)
        while True:
            await retry(self._serve_next_radar, (BucketError, OSError), backoff, self._report_failure)
            self._problems.clear(Area.ARCHIVE, "files")

    async def _serve_next_radar(self) -> None:
        while (site := self._next_site()) is None:
            self._has_requests.clear()
            await self._has_requests.wait()
        self.busy.add(site)
        try:
            await self._answer(self._requests.pop(site))
        finally:
            self.busy.discard(site)

    def _next_site(self) -> str | None:
        now = time.monotonic()
        return next((site for site in self._requests if self._resting_until.get(site, now) <= now), None)

    def _report_failure(self, error: Exception) -> None:
        if not isinstance(error, BucketError):
            self._report_disk("files", error)
            return
        state = "is limiting backfill" if isinstance(error, SlowDown) else "cannot be read, so backfill waits"
        what = f"the archive {self.bucket.name} {state}"
        self._problems.report(Area.ARCHIVE, "access", what=what, cause=error.cause, cure=error.cure)

    async def _answer(self, request: ListingRequest) -> None:
        fetched = 0
        for day in request.days:
            objects = (await self.bucket.listing(day_prefix(request.site, day))).objects
            self._problems.clear(Area.ARCHIVE, "access")
            async with self._planning:
                wanted = await in_thread("archive", self._planner.wanted, request, objects)
            for volume in wanted:
                fetched += await self._bring(volume)
                if fetched >= _VOLUMES_PER_TURN or self._resting_until.get(request.site, 0) > time.monotonic():
                    return
        async with self._planning:
            self._planner.note_asked(request, time.monotonic())

    async def _bring(self, volume: ArchivedVolume) -> bool:
        """Return whether a whole volume came of it."""
        await self._let_the_feed_go_first()
        if not await in_thread("archive", self._planner.is_lacking, volume):
            return False
        try:
            checked = await self._downloader.best_copy(volume, "")
        except (Damaged, BucketError) as error:
            is_flawed = isinstance(error, Damaged | Unavailable)
            self.results["damaged" if isinstance(error, Damaged) else "failed"] += 1
            if isinstance(error, Damaged):
                async with self._planning:
                    self._planner.note_fruitless(volume, is_damaged=True)
            self._report_flaw(volume, error.cause if isinstance(error, BucketError) else str(error))
            if not is_flawed:  # if it is the whole bucket that fails, this listing will too
                await self.bucket.listing(volume.copies[""][0].key)
            return False
        is_new = await self._keep(checked)
        if checked.lack or not is_new:
            async with self._planning:
                self._planner.note_fruitless(volume, is_damaged=False)
        if checked.lack:
            self.results["incomplete"] += 1
            log.warning("the archive's copy is incomplete too", key=volume.copies[""][0].key, detail=checked.lack)
        elif is_new:
            self.results["fetched"] += 1
            self._problems.withdraw(Area.ARCHIVE, volume.site)
        for file_kind in sorted(volume.copies.keys() - {""}):
            try:
                await self._keep(await self._downloader.best_copy(volume, file_kind))
            except (Damaged, BucketError) as error:
                log.warning("backfill leaves out a side file", detail=str(error))
        return is_new and not checked.lack

    async def _keep(self, checked: Checked) -> bool:
        try:
            kept = await self._imports.publish(checked)
        except OSError:
            await self._downloader.discard(checked)
            raise
        self.fetched_bytes += checked.size
        for remark in checked.remarks:
            log.info("the archive's file is odd", site=checked.volume.site, time=checked.volume.iso_time, detail=remark)
        if kept.is_waiting:  # more would only fill the state directory
            self._resting_until[checked.volume.site] = time.monotonic() + _PARKED_REST
        return kept.is_new or kept.is_waiting

    async def _let_the_feed_go_first(self) -> None:
        """Not for ever, since a feed whose clock is wrong always looks late."""
        patience = time.monotonic() + _LONGEST_YIELD
        while time.monotonic() < patience and any(
            (source.latency or 0) > _LATE_SECONDS and time.time() - (source.last_product or 0) < 1
            for source in self._feeds.sources.values()
        ):
            await asyncio.sleep(0.25)
        await self._gate.opened()

    def _report_flaw(self, volume: ArchivedVolume, cause: str) -> None:
        fetch = self._problems.command("fetch", "--sites", volume.site, *span_flags(volume.time, volume.time))
        cure = f"nothing, if the archive mends it; `{fetch}` tries again at any time"
        what = f"backfill cannot bring a volume of {volume.site}"
        self._problems.notice(Area.ARCHIVE, volume.site, what=what, cause=cause, cure=cure)

    def _report_disk(self, subject: str, error: Exception) -> None:
        cure = "make room in the state directory, or make it writable"
        self._problems.report(Area.ARCHIVE, subject, what="backfill cannot write", cause=describe(error), cure=cure)
