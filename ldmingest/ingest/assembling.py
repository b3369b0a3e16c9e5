"""Assembly as a service: it takes up what the last run left, keeps the deadlines, and watches the spool's room."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

from ..config.settings import Config
from ..level2.assembly.assembler import Rules
from ..runtime.gate import Gate
from ..runtime.hangs import wait_out
from ..runtime.service import Apply, NeedsRestart, Service, StopStep
from ..runtime.status import JsonName, Metric, MetricsOnly, Report, Status
from ..runtime.threads import in_thread
from ..runtime.units import say_duration
from ..runtime.waiting import Alarm, wait_for_look
from ..store.events import Event
from ..store.history import lost_volumes
from ..store.ledger.losses import count_lost
from ..store.ledger.volumes import Selection
from .engine import Engine
from .health import DiskHealth
from .publishing import Publisher

#: Deadlines that lie closer together than this are met together.
_TICK_SECONDS = 0.2
_HUNG_SECONDS = 5.0
#: While reading is paused for the disk.
_RECHECK_SECONDS = 1.0
_LOST_WINDOW_SECONDS = 86_400
_MAX_LISTED_LOST = 50
#: Losses also leave the window by age.
_RECOUNT_SECONDS = 60.0


@dataclass(frozen=True, slots=True)
class LostStatus(Status):
    window: int
    count: Annotated[int, Metric("lost_volumes", "Volumes found lost in the past day that have not come since.")]
    by_site: dict[str, int]
    newest: list[dict[str, Any]]


@dataclass(frozen=True, slots=True)
class SpoolStatus(Status):
    size: Annotated[int, JsonName("bytes"), Metric("spool_bytes", "The size of the working files.")]
    open_volumes: int
    repair_windows: int
    repair_windows_closed_early: Annotated[
        int, Metric("repair_windows_closed_early_total", "Repair windows that were closed to make room.")
    ]
    parked_files: Annotated[int, Metric("parked_files", "Files that wait for a folder that cannot be written.")]
    parked_bytes: int


def assembly_rules(config: Config) -> Rules:
    return Rules(
        gap_timeout=config.assembly.gap_timeout,
        idle_timeout=config.assembly.idle_timeout,
        repair_window=config.assembly.repair_window,
        sweep_wait=config.assembly.sweep_wait,
        max_records=config.limits.max_records,
        max_open_volumes=config.limits.max_open_volumes,
        hold_extras=config.output.extras == "append",
    )


class Assembling(Service[Config]):
    stops_at = StopStep.COMMIT
    reloads = ("assembly",)

    def __init__(
        self,
        config: Config,
        engine: Engine,
        gate: Gate,
        health: DiskHealth,
        publisher: Publisher,
        announce: Callable[[Event], None],
    ) -> None:
        self._sites = config.sites
        self._engine = engine
        self._gate = gate
        self._health = health
        self._publisher = publisher
        self._announce = announce
        self._paused_at: float | None = None
        #: Since the last tick.
        self._paused_seconds = 0.0
        self._last_tick = time.monotonic()
        self._next_tick = Alarm()
        self._alarm_at = math.inf
        self._losses_changed = Alarm()
        self._counted_changes = 0
        gate.listeners.add(self._on_gate)
        publisher.on_change = self._set_alarms

    async def open(self) -> None:
        self._recovered = await in_thread("state", self._engine.recover, time.monotonic(), time.time(), self._sites)
        self._lost = await in_thread("state", self._read_losses)

    async def run(self) -> None:
        for event in self._recovered:
            self._announce(event)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._watch_room())
            tasks.create_task(self._keep_time())

    async def finish(self, hurry: asyncio.Event) -> None:
        if not hurry.is_set():  # the input has ended, so what has not come by now never will
            self._engine.search_for_losses()

    def _on_gate(self, is_open: bool) -> None:
        now = time.monotonic()
        if self._paused_at is not None:
            self._paused_seconds += now - self._paused_at
            if is_open:  # before new records can be taken for ones from before the pause
                self._next_tick.set_within(self._last_tick + _TICK_SECONDS - now)
        self._paused_at = None if is_open else now

    async def _keep_time(self) -> None:
        """Apart from the publisher, so that deadlines can free room while a commit waits for it."""
        self._last_tick = time.monotonic()
        while True:
            self._on_gate(self._gate.is_open)
            now = time.monotonic()
            self._discount_pauses(now, now - self._last_tick)
            self._last_tick = now
            self._alarm_at = math.inf
            self._decide("deadlines", partial(self._engine.tick, now))
            await wait_for_look(self._next_tick)

    def _set_alarms(self) -> None:
        if (due := self._engine.due) < self._alarm_at:
            self._alarm_at = due
            self._next_tick.set_within(max(due, self._last_tick + _TICK_SECONDS) - time.monotonic())
        if self._engine.loss_changes != self._counted_changes:
            self._losses_changed.set_within(_TICK_SECONDS)

    def _discount_pauses(self, now: float, elapsed: float) -> None:
        assembler = self._engine.assembler
        paused = self._paused_seconds
        self._paused_seconds = 0.0
        if self._health.is_out_of_room:
            assembler.postpone_sound_volumes(paused, now)
            return
        if paused:
            assembler.postpone(paused, now)
            self._engine.sweeps.postpone(paused)
        if not self._engine.stats.is_fed:
            assembler.postpone_expiry(max(0.0, elapsed - paused), now)

    def _decide(self, who: str, step: Callable[[], None]) -> None:
        try:
            step()
        except OSError as error:
            self._health.failed(who, error)
        else:
            self._health.clear(who)
        self._publisher.look()

    async def _watch_room(self) -> None:
        """If the disk hangs, reading pauses, so that the event loop does not write to it and hang too."""
        engine = self._engine
        sign = f"it has not answered for {say_duration(_HUNG_SECONDS)}"
        report_hang = partial(self._health.hangs, "room", engine.store.state_dir, sign)
        counted_at = time.monotonic()
        while True:
            room = await wait_out(in_thread("disk use", engine.store.state_room), _HUNG_SECONDS, report_hang)
            self._decide("room", partial(engine.make_room, room))
            if self._counted_changes != engine.loss_changes or time.monotonic() - counted_at > _RECOUNT_SECONDS:
                self._counted_changes = engine.loss_changes
                counted_at = time.monotonic()
                with contextlib.suppress(OSError):  # the publisher reports trouble with the ledger
                    self._lost = await wait_out(in_thread("state", self._read_losses), _HUNG_SECONDS, report_hang)
            await wait_for_look(self._losses_changed, _RECHECK_SECONDS if self._health.trouble else None)

    def _read_losses(self) -> LostStatus:
        ledger = self._engine.store.ledger
        by_site = count_lost(ledger, time.time() - _LOST_WINDOW_SECONDS)
        count = sum(by_site.values())
        newest = lost_volumes(ledger, Selection(limit=min(count, _MAX_LISTED_LOST))) if count else []
        return LostStatus(_LOST_WINDOW_SECONDS, count, by_site, newest)

    def prepare_reload(self, old: Config, new: Config) -> Apply:
        if (new.assembly.enabled, new.assembly.verify) != (old.assembly.enabled, old.assembly.verify):
            raise NeedsRestart("assembly")  # other services read these once

        async def apply() -> None:
            self._engine.assembler.rules = assembly_rules(new)
            self._next_tick.set()

        return apply

    def status(self) -> Report:
        engine = self._engine
        stats = engine.stats
        spool = SpoolStatus(
            size=engine.spool_bytes,
            open_volumes=len(engine.assembler.open),
            repair_windows=len(engine.assembler.given_up),
            repair_windows_closed_early=stats.windows_closed_early,
            parked_files=len(engine.parking),
            parked_bytes=engine.parking.size,
        )
        return {
            "upstreams": list(stats.sources.values()),
            "volumes": stats.volume_totals(),
            "lost": self._lost,
            "spool": spool,
            "counters": MetricsOnly([stats, *stats.sites.values()]),
        }
