"""Watches the wall clock, shows its steps, and saves what ages need across a restart."""

import asyncio
import time
from collections.abc import Iterable
from typing import Any

from prometheus_client.core import Metric

from ...errors import StateLost, describe
from ...ingest.clock import restore_clock, save_clock
from ...runtime.clock import Step
from ...runtime.gate import wait_for_wake
from ...runtime.log import log
from ...runtime.problems import Area
from ...runtime.status import single
from ...runtime.threads import in_thread
from ...runtime.units import say_duration
from ..node import Node
from ..part import Part

_CHECK_SECONDS = 0.25
_SAVE_SECONDS = 60.0
#: A smaller step is what time synchronisation ordinarily makes after a boot, so it is only logged.
_TROUBLING_STEP = 60.0
_SHOWN_SECONDS = 3600.0
_SUBJECT = "wall clock"


class ClockPart(Part):
    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._save_now = asyncio.Event()
        self._shown_until = 0.0

    async def open(self) -> None:
        store = self.node.store
        await in_thread("clock", restore_clock, self.node.clock, store.disk, store.state_dir)
        self.node.clock.listeners.append(self._on_step)
        self.node.clock.check()
        await self._save()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._keep_saved())
            while True:
                self.node.clock.check()
                if time.monotonic() > self._shown_until:
                    self.node.problems.clear(Area.CLOCK, _SUBJECT)
                await asyncio.sleep(_CHECK_SECONDS)

    async def _keep_saved(self) -> None:
        while True:
            await wait_for_wake(self._save_now, _SAVE_SECONDS)
            await self._save()

    async def _save(self) -> None:
        """A full or failing state directory is reported by the commits, which cannot do without it."""
        store = self.node.store
        try:
            await in_thread("clock", save_clock, self.node.clock, store.disk, store.state_dir)
        except (OSError, StateLost) as error:
            log.debug("the clock's file cannot be saved just now", detail=describe(error))

    def _on_step(self, step: Step) -> None:
        self._save_now.set()
        moved = f"{'forward' if step.seconds > 0 else 'back'} by {say_duration(step.seconds)}"
        log.warning("the clock stepped", detail=moved, seconds=round(step.seconds, 1))
        if abs(step.seconds) >= _TROUBLING_STEP:
            self._shown_until = time.monotonic() + _SHOWN_SECONDS
            self.node.problems.report(
                Area.CLOCK,
                _SUBJECT,
                what=f"This machine's clock stepped {moved}",
                cause="someone set it, time synchronisation corrected it, or a virtual machine was paused",
                cure="check that `date -u` is right and that NTP runs; no age has changed, and this clears in an hour",
            )

    def status(self) -> dict[str, Any]:
        clock, last = self.node.clock, None
        if step := clock.last_step:
            last = {"seconds": step.seconds, "time": clock.wall() - (clock.now() - step.at)}
        return {"clock": {"steps": clock.step_count, "last_step": last}}

    def metrics(self) -> Iterable[Metric]:
        return [single("clock_steps_total", "Steps of the wall clock.", self.node.clock.step_count)]
