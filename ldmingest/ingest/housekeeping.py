"""Background chores, each run off the event loop: retention, ledger pruning and the `gr` index files."""

import asyncio
import time

from ..config.sections.retention import Retention
from ..errors import describe
from ..runtime.gate import wait_for_wake
from ..runtime.log import log
from ..store import polling
from ..store.events import Event
from ..store.places import Store
from ..store.retention import find_absent, prune_ledger, purge
from .stats import Stats

_PRUNE_SECONDS = 600.0
#: A chore is prompt while it is cheap, and takes no more than a hundredth of the time.
_IDLE_FACTOR = 100
#: Rows outlive this at least, or a replay after a restart would not be recognised.
_LEAST_LEDGER_AGE = 3600.0


class Housekeeping:
    def __init__(self, store: Store, retention: Retention, stats: Stats) -> None:
        self._store = store
        self._retention = retention
        self._stats = stats
        self._stale_sites: set[str] = set()
        self._index_wake = asyncio.Event()
        self._cancelled = False
        self._absent: dict[int, int] = {}
        self._census_due = 0.0

    def on_event(self, event: Event) -> None:
        if event.kind in ("complete", "repaired", "extra"):
            self._mark_stale({event.volume.site})

    def _mark_stale(self, sites: set[str]) -> None:
        if sites and self._store.layout.is_gr:
            self._stale_sites |= sites
            self._index_wake.set()

    async def keep_indexes(self) -> None:
        if not self._store.layout.is_gr:
            return
        everything = True  # a crash may have left any of them out of date
        while True:
            everything = not await self.refresh_indexes(everything=everything)
            await wait_for_wake(self._index_wake, 5.0)

    async def refresh_indexes(self, *, everything: bool = False) -> bool:
        sites, self._stale_sites = self._stale_sites, set()
        try:
            if sites or everything:
                await asyncio.to_thread(polling.refresh, self._store, None if everything else sites)
        except OSError as error:
            log.warning("the polling index files cannot be written", detail=describe(error))
            return False
        return True

    async def keep_limits(self) -> None:
        retention, pruned_at = self._retention, -_PRUNE_SECONDS
        try:
            while True:
                began = time.monotonic()
                try:
                    if retention.is_on:
                        await self.purge()
                    if began - pruned_at >= _PRUNE_SECONDS:
                        pruned_at = began
                        await asyncio.to_thread(self._prune)
                except OSError as error:
                    log.warning("housekeeping failed, and will be tried again", detail=describe(error))
                await asyncio.sleep(min(max(1.0, _IDLE_FACTOR * (time.monotonic() - began)), 60.0))
        finally:
            self._cancelled = True

    async def purge(self) -> None:
        if self._retention.max_size and (began := time.monotonic()) >= self._census_due:
            self._absent = await asyncio.to_thread(find_absent, self._store, lambda: self._cancelled)
            self._census_due = began + _IDLE_FACTOR * (time.monotonic() - began)
        limits = (self._retention.max_age, self._retention.max_size, self._absent)
        result = await asyncio.to_thread(purge, self._store, time.time(), *limits, lambda: self._cancelled)
        self._stats.totals["retention_removed_files"] += result.files
        self._stats.totals["retention_removed_bytes"] += result.size
        self._mark_stale(result.sites)
        if result.files:
            log.info("retention removed files", files=result.files, bytes=result.size)

    def _prune(self) -> None:
        before = time.time() - max(self._retention.ledger_age, _LEAST_LEDGER_AGE)
        prune_ledger(self._store, before, keep_stored=self._retention.is_on, stopping=lambda: self._cancelled)
