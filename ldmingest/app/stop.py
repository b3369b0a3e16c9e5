"""The daemon's tasks, and the one way to stop them: the steps of `StopStep` in order, within one time limit."""

import asyncio
import os
import time
from collections.abc import Callable, Coroutine
from typing import Any

from ..config.settings import Config
from ..errors import Error, describe
from ..runtime import log as logging
from ..runtime.service import Service, StopStep
from ..runtime.threads import start_in_thread
from ..runtime.units import say_duration

Task = asyncio.Task[Any]
_CANCEL_SECONDS = 2.0
#: Counted from the signal.
STOP_SECONDS = 25.0
#: A hung disk can also hold the process where no step is under way: while the state is opened, or closed.
#: The systemd unit and the compose file wait longer than this.
LAST_RESORT_SECONDS = STOP_SECONDS + 10


class Tasks:
    def __init__(self) -> None:
        self._all: list[Task] = []

    def start(self, work: Coroutine[Any, Any, Any]) -> Task:
        self._all.append(asyncio.create_task(work))
        return self._all[-1]

    async def wait_for_any(self, *wanted: Task) -> None:
        await self._wait_until(lambda: any(task.done() for task in wanted))

    async def wait_for_all(self, *wanted: Task) -> None:
        await self._wait_until(lambda: all(task.done() for task in wanted))

    async def _wait_until(self, is_over: Callable[[], bool]) -> None:
        while True:
            for task in self._all:
                if task.done() and not task.cancelled() and (failure := task.exception()):
                    while isinstance(failure, BaseExceptionGroup):
                        failure = failure.exceptions[0]
                    raise failure
            if is_over():
                return
            others = [task for task in self._all if not task.done() and task is not asyncio.current_task()]
            await asyncio.wait(others, return_when=asyncio.FIRST_COMPLETED)

    async def cancel(self) -> None:
        """A task that is stuck on a hung disk is left behind."""
        if running := [task for task in self._all if task.cancel()]:
            await asyncio.wait(running, timeout=_CANCEL_SECONDS)
        for task in self._all:
            if task.done() and not task.cancelled():
                task.exception()  # only the first failure is worth telling


class Unsaved(Error):
    """The stop could not save everything. What is on disk is as after a crash, which is safe."""


def exit_at_the_latest() -> None:
    """For a process that has been told to stop."""

    def give_up() -> None:
        time.sleep(LAST_RESORT_SECONDS)
        logging.log.error("the stop has not ended, so the process exits as in a crash; is a disk hung?")
        logging.flush()
        os._exit(1)

    start_in_thread("last resort", give_up)


async def stop_services(running: dict[Service[Config], asyncio.Task[None]], tasks: Tasks, hurry: asyncio.Event) -> None:
    unfinished = list(running)

    async def finish(service: Service[Config]) -> None:
        await service.finish(hurry)
        running[service].cancel()
        await asyncio.wait([running[service]])
        unfinished.remove(service)

    async def take_steps() -> None:
        for step in StopStep:
            await tasks.wait_for_all(*(tasks.start(finish(service)) for service in running if service.stops_at is step))

    steps = tasks.start(take_steps())
    try:
        await tasks.wait_for_any(steps, tasks.start(hurry.wait()))
        async with asyncio.timeout(STOP_SECONDS):
            await tasks.wait_for_all(steps)
    except (OSError, Error) as error:
        slow = f"the stop took over {say_duration(STOP_SECONDS)}; is a disk slow or hung?"
        cause = slow if isinstance(error, TimeoutError) else describe(error)
        if lost := [words for service in unfinished if (words := service.unsaved())]:
            raise Unsaved(f"stopped without saving {'; '.join(lost)}\n{cause}") from None
        if not isinstance(error, TimeoutError):
            raise
