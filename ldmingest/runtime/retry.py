"""The one way to try again: a back-off, and a loop."""

import asyncio
import random
from collections.abc import Awaitable, Callable
from typing import TypeVar

from .waiting import wait_for_wake

T = TypeVar("T")
E = TypeVar("E", bound=Exception)
#: For a disk of our own, which nobody else is waiting to use.
_DISK_SECONDS = 0.5


class Backoff:
    """Delays that double up to a cap, each jittered so that many clients do not return together.

    With no cap, every delay is `first`. With `tries`, it is spent after so many failures in a row.
    """

    def __init__(self, first: float = _DISK_SECONDS, cap: float | None = None, *, tries: int | None = None) -> None:
        self.failures = 0
        self._first = first
        self._cap = cap
        self._tries = tries

    @property
    def is_spent(self) -> bool:
        return self._tries is not None and self.failures >= self._tries

    def next_delay(self) -> float:
        """Count a failure, and say how long to wait after it."""
        self.failures += 1
        if self._cap is None:
            return self._first
        ceiling = min(self._first * 2 ** min(self.failures - 1, 30), self._cap)
        return random.uniform(ceiling / 2, ceiling)

    def reset(self) -> None:
        self.failures = 0


async def retry(
    attempt: Callable[[], Awaitable[T]],
    expected: type[E] | tuple[type[E], ...],
    backoff: Backoff,
    on_failure: Callable[[E], float | None] = lambda error: None,
    wake: asyncio.Event | None = None,
) -> T:
    """Make attempts until one returns. The last failure is raised once the back-off is spent.

    `on_failure` may raise to give up, or return a delay to use this once. Setting `wake` cuts a delay short.
    """
    while True:
        try:
            result = await attempt()
        except expected as error:
            own_delay = on_failure(error)
            delay = backoff.next_delay() if own_delay is None else own_delay
            if backoff.is_spent:
                raise
        else:
            backoff.reset()
            return result
        await (asyncio.sleep(delay) if wake is None else wait_for_wake(wake, delay))
