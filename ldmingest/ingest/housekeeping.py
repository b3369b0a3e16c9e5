"""Decides when retention and the pruning of the ledger run, runs them off the event loop, and shows their trouble."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, TypeVar

from ..config.sections import Retention
from ..config.settings import Config
from ..errors import describe
from ..runtime.clock import Clock
from ..runtime.hangs import FolderCalls, has_returned
from ..runtime.log import log
from ..runtime.problems import Area, Problems
from ..runtime.service import Apply, Service, StopStep
from ..runtime.status import Metric, Report, Status
from ..runtime.threads import in_thread
from ..runtime.units import say_count, say_duration
from ..runtime.waiting import wait_for_look, wait_for_wake
from ..store.events import Event, FileEvent
from ..store.places import Store
from ..store.retention import Purge, Retainer, RetentionLimits, Visit, prune_ledger, reserve_of
from ..store.state import Role

T = TypeVar("T")
_PRUNE_SECONDS = 600.0
#: A chore is prompt while it is cheap, and takes no more than a hundredth of the time.
_IDLE_FACTOR = 100
_SHORTEST_PAUSE = 1.0
_LONGEST_PAUSE = 60.0
#: On a disk that is short of room, each new file may bring on a purge, which may take a fifth of the time.
_URGENT_IDLE_FACTOR = 4
_URGENT_PAUSE = 0.05
_HUNG_SECONDS = 10.0
_UNREAD = "unread files"
_REFUSED = "removal"


@dataclass(frozen=True, slots=True)
class RetentionStatus(Status):
    summary: str
    max_age: float | None
    max_size: int | None
    kept_bytes: int | None
    removed_files: Annotated[int, Metric("retention_removed_files_total", "Files that retention removed.")]
    removed_bytes: Annotated[int, Metric("retention_removed_bytes_total", "Bytes that retention removed.")]
    removed_unread_files: Annotated[
        int, Metric("retention_removed_unread_files_total", "Files removed before an output read them.")
    ]


class Housekeeping(Service[Config]):
    stops_at = StopStep.OUTPUTS
    reloads = ("retention",)

    def __init__(
        self,
        store: Store,
        settings: Retention,
        clock: Clock,
        problems: Problems,
        role: Role = Role.OWNER,
        *,
        only_simulated: bool = False,
    ) -> None:
        """A guest lets the ledger forget only files that are gone, since a later daemon may have retention."""
        self._is_guest = role is Role.GUEST
        #: The demo leaves real volumes alone.
        self._only_simulated = only_simulated
        #: What retention has removed since the start.
        self.removed = Purge()
        #: The total size of our files at the last purge.
        self.kept = 0
        #: Each is told what a purge has done.
        self.listeners: list[Callable[[Purge], object]] = []
        self.spool_size: Callable[[], int] = lambda: 0
        self._store = store
        self._settings = settings
        self._clock = clock
        self._problems = problems
        self._hung_sites = FolderCalls("housekeeping", on_change=self._note_hang)
        self._retainer = self._make_retainer()
        self._wake = asyncio.Event()
        self._is_interrupted = False
        #: Since the last purge began.
        self._has_new_files = False
        self._census_due = self._purge_due = self._urgent_purge_due = self._prune_due = 0.0
        self._unread_lately = 0

    @property
    def limits(self) -> RetentionLimits:
        return RetentionLimits(self._settings.max_age, self._settings.max_size)

    def _make_retainer(self) -> Retainer:
        def is_stopping() -> bool:
            return self._is_interrupted or self._retainer is not retainer

        retainer = Retainer(
            self._store, self._clock, is_stopping, self._hung_sites, only_simulated=self._only_simulated
        )
        return retainer

    def prepare_reload(self, old: Config, new: Config) -> Apply | None:
        async def apply() -> None:
            # A purge that is under way ends, since the new limits may keep what it would remove.
            self._settings = new.retention
            self._is_interrupted = True
            self._census_due = self._purge_due = self._prune_due = 0.0
            self._wake.set()
            log.info("retention changed", retention=new.retention.describe())

        return apply if new.retention != old.retention else None

    def status(self) -> Report:
        settings = self._settings
        status = RetentionStatus(
            summary=settings.describe(),
            max_age=settings.max_age,
            max_size=settings.max_size,
            kept_bytes=self.kept if settings.is_on else None,
            removed_files=self.removed.files,
            removed_bytes=self.removed.size,
            removed_unread_files=self.removed.unread,
        )
        return {"retention": status}

    async def make_room(self) -> None:
        if self._settings.is_on:
            await self.purge()

    def on_event(self, event: Event) -> None:
        if self._settings.is_on and isinstance(event, FileEvent):
            self._has_new_files = True
            self._wake.set()

    async def run(self) -> None:
        try:
            while True:
                self._is_interrupted = False
                try:
                    await self._do_what_is_due()
                except OSError as error:
                    log.warning("housekeeping failed, and will be tried again", detail=describe(error))
                if self._settings.is_on:
                    await asyncio.sleep(_URGENT_PAUSE)
                    await wait_for_look(self._wake, self._seconds_to_purge())
                else:
                    await wait_for_wake(self._wake, self._prune_due - time.monotonic())
        finally:
            self._is_interrupted = True

    def _seconds_to_purge(self) -> float | None:
        return max(self._purge_due - time.monotonic(), _SHORTEST_PAUSE / 2) if self._has_new_files else None

    async def _do_what_is_due(self) -> None:
        now = time.monotonic()
        if not self._settings.is_on:
            self._problems.clear(Area.RETENTION, _REFUSED)
        elif now >= self._purge_due or (
            now >= self._urgent_purge_due and await in_thread("housekeeping", self._lacks_room)
        ):
            await self.purge()
        if now >= self._prune_due:
            self._prune_due = now + _PRUNE_SECONDS
            if self._is_guest:
                await self._with_retainer(Retainer.take_census)
            await in_thread("housekeeping", self._prune, self._settings)

    def _lacks_room(self) -> bool:
        if not self._store.data_dir_is_there():
            return False
        space = self._store.disk.space(self._store.data_dir)
        return space.free < 2 * reserve_of(space)

    async def purge(self) -> None:
        self._has_new_files = False
        if (began := time.monotonic()) >= self._census_due:
            await self._with_retainer(Retainer.take_census)
            self._census_due = began + _IDLE_FACTOR * (time.monotonic() - began)
        began = time.monotonic()
        limits = self.limits
        spool_size = self.spool_size()
        result = await self._with_retainer(lambda retainer: retainer.purge(limits, spool_size))
        spent = time.monotonic() - began
        if not self._is_interrupted:
            self._purge_due = began + min(max(_SHORTEST_PAUSE, _IDLE_FACTOR * spent), _LONGEST_PAUSE)
            self._urgent_purge_due = time.monotonic() + min(_URGENT_IDLE_FACTOR * spent, _LONGEST_PAUSE / 10)
        self._note(result)

    async def _with_retainer(self, work: Callable[[Retainer], T]) -> T:
        """If a radar's folder hangs, the work begins again in another thread, without that radar."""
        call = in_thread("housekeeping", work, self._retainer)
        while not await has_returned(call, _HUNG_SECONDS, lambda: self._retainer.visit):
            if visit := self._retainer.visit:
                self._leave_behind(call, visit)
                call = in_thread("housekeeping", work, self._retainer)
        return call.result()

    def _note_hang(self, site: str, hangs: bool) -> None:
        if not hangs:
            self._problems.clear(Area.RETENTION, site)

    def _leave_behind(self, call: "asyncio.Future[T]", visit: Visit) -> None:
        self._retainer = self._make_retainer()
        self._hung_sites.leave_behind(visit.site, call)
        self._problems.report(
            Area.RETENTION,
            visit.site,
            what=f"Retention is passing over the files of {visit.site}",
            cause=f"{self._store.in_data(visit.path)} has not answered for over {say_duration(_HUNG_SECONDS)}",
            cure="mend the disk or the file server on which that folder lies",
        )

    def _note(self, result: Purge) -> None:
        self.kept = result.kept
        self.removed.files += result.files
        self.removed.size += result.size
        self.removed.unread += result.unread
        for listener in self.listeners:
            listener(result)
        if result.files:
            log.info("retention removed files", files=result.files, bytes=result.size)
        if result.unread:
            self._unread_lately = result.unread + self._unread_lately * self._problems.has(Area.RETENTION, _UNREAD)
            self._problems.notice(
                Area.RETENTION,
                _UNREAD,
                what=f"Retention has removed {say_count(self._unread_lately, 'file')} that an output had not read",
                cause="they were past retention's limits and kept only for that output, and the disk was about to fill",
                cure="mend or remove the output that is behind, or give data_dir more room; this clears after an hour",
            )
        if result.refusal:
            cure = "give the daemon's user write access to that folder"
            what = "Retention cannot remove a file"
            self._problems.report(Area.RETENTION, _REFUSED, what=what, cause=result.refusal, cure=cure)
        else:
            self._problems.clear(Area.RETENTION, _REFUSED)

    def _prune(self, settings: Retention) -> None:
        store = self._store
        clock = self._clock
        age = settings.ledger_age
        prune_ledger(
            store, clock, age, keep_stored=settings.is_on or self._is_guest, is_stopping=lambda: self._is_interrupted
        )
