"""The daemon's tasks. Whoever waits for some of them hears at once of a failure in any."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

Task = asyncio.Task[Any]
_CANCEL_SECONDS = 2.0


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
