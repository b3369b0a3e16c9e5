"""Watches the wall clock, shows its steps, and saves what ages need across a restart."""

import asyncio
from dataclasses import dataclass
from typing import Annotated

from ..config.settings import Config
from ..errors import StateLost, describe
from ..runtime.clock import Clock, ClockStep
from ..runtime.log import log
from ..runtime.problems import Area, Problems
from ..runtime.service import Service
from ..runtime.status import Metric, Report, Status
from ..runtime.threads import in_thread
from ..runtime.units import say_duration
from ..runtime.waiting import wait_for_look, wait_for_wake
from ..store.disk import Disk
from ..store.places import Store

CLOCK_FILE = "clock.json"
_SAVE_SECONDS = 60.0
#: A smaller step is what time synchronisation ordinarily makes after a boot, so it is only logged.
_TROUBLING_STEP = 60.0


@dataclass(frozen=True, slots=True)
class StepStatus(Status):
    seconds: float
    time: float


@dataclass(frozen=True, slots=True)
class ClockStatus(Status):
    steps: Annotated[int, Metric("clock_steps_total", "Steps of the wall clock.")]
    last_step: StepStatus | None


class ClockWatch(Service[Config]):
    def __init__(self, clock: Clock, store: Store, problems: Problems) -> None:
        self._clock = clock
        self._store = store
        self._problems = problems
        self._save_now = asyncio.Event()
        clock.listeners.append(self._on_step)

    async def open(self) -> None:
        await in_thread("clock", restore_clock, self._clock, self._store.disk, self._store.state_dir)
        self._clock.check()
        await self._save()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._keep_saved())
            while True:
                self._clock.check()
                await wait_for_look()

    async def _keep_saved(self) -> None:
        while True:
            await wait_for_wake(self._save_now, _SAVE_SECONDS)
            await self._save()

    async def _save(self) -> None:
        """A full or failing state directory is reported by the publisher, which cannot do without it."""
        try:
            await in_thread("clock", save_clock, self._clock, self._store.disk, self._store.state_dir)
        except (OSError, StateLost) as error:
            log.debug("the clock's file cannot be saved just now", detail=describe(error))

    def _on_step(self, step: ClockStep) -> None:
        self._save_now.set()
        moved = f"{'forward' if step.seconds > 0 else 'back'} by {say_duration(step.seconds)}"
        log.warning("the clock stepped", detail=moved, seconds=round(step.seconds, 1))
        if abs(step.seconds) >= _TROUBLING_STEP:
            self._problems.notice(
                Area.CLOCK,
                "wall clock",
                what=f"This machine's clock stepped {moved}",
                cause="someone set it, time synchronisation corrected it, or a virtual machine was paused",
                cure="check that `date -u` is right and that NTP runs; no age has changed, and this clears in an hour",
            )

    def status(self) -> Report:
        clock = self._clock
        step = clock.last_step
        last = step and StepStatus(step.seconds, clock.wall() - (clock.now() - step.at))
        return {"clock": ClockStatus(clock.step_count, last)}


def restore_clock(clock: Clock, disk: Disk, state_dir: str) -> None:
    """Without a sound file, as at a first start, the wall clock is believed."""
    path = f"{state_dir}/{CLOCK_FILE}"
    if (size := disk.size(path)) is None:
        return
    try:
        clock.restore(disk.read(path, 0, size).decode())
    except ValueError:
        log.warning("the clock's file is damaged, so ages now go by the wall clock as it stands", path=path)


def save_clock(clock: Clock, disk: Disk, state_dir: str) -> None:
    disk.replace(f"{state_dir}/{CLOCK_FILE}", clock.to_json().encode())
