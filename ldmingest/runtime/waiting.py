"""The one way to wait: for an event, for a deadline, or for the next look.

Some things give no sign when they change, such as a disk's room, the wall clock or a folder. They must be looked at,
and since waking up is most of what that costs, all who look do so together.
"""

import asyncio
import math
import weakref

LOOK_SECONDS = 5.0
_SHORTEST_LOOK_SECONDS = 0.25


class Alarm(asyncio.Event):
    """An event that also sets itself, at the earliest of the times that it has been given since it was cleared."""

    def __init__(self) -> None:
        super().__init__()
        self._timer: asyncio.TimerHandle | None = None

    def set_within(self, seconds: float) -> None:
        loop = asyncio.get_running_loop()
        due = loop.time() + seconds
        if due < (self._timer.when() if self._timer else math.inf):
            self._cancel_timer()
            self._timer = loop.call_at(due, self.set)

    def clear(self) -> None:
        super().clear()
        self._cancel_timer()

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None


async def wait_for_wake(wake: asyncio.Event, seconds: float | None = None) -> None:
    """Wait until `wake` is set or the time is up, and clear it."""
    timer = None if seconds in (None, math.inf) else asyncio.get_running_loop().call_later(seconds or 0, wake.set)
    try:
        await wake.wait()
    finally:
        if timer:
            timer.cancel()
    wake.clear()


class _Looks:
    """Those of one event loop. It holds nothing of that loop while nobody waits."""

    def __init__(self) -> None:
        self._waiting: set[asyncio.Event] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._last = self._next = -math.inf

    def join(self, wake: asyncio.Event) -> None:
        self._waiting.add(wake)
        if self._timer is None:
            loop = asyncio.get_running_loop()
            if self._next == -math.inf:
                self._next = loop.time() + LOOK_SECONDS
            self._timer = loop.call_at(self._next, self._look)

    def leave(self, wake: asyncio.Event) -> None:
        self._waiting.discard(wake)
        if self._timer and not self._waiting:
            self._timer.cancel()
            self._timer = None

    def hasten(self) -> None:
        if self._timer and (soon := self._last + _SHORTEST_LOOK_SECONDS) < self._next:
            self._timer.cancel()
            loop = asyncio.get_running_loop()
            self._next = max(soon, loop.time())
            self._timer = loop.call_at(self._next, self._look)

    def _look(self) -> None:
        self._timer = None
        self._last = asyncio.get_running_loop().time()
        self._next = self._last + LOOK_SECONDS
        for wake in self._waiting:
            wake.set()


_looks: weakref.WeakKeyDictionary[asyncio.AbstractEventLoop, _Looks] = weakref.WeakKeyDictionary()


def _own_looks() -> _Looks:
    loop = asyncio.get_running_loop()
    return _looks.get(loop) or _looks.setdefault(loop, _Looks())


async def wait_for_look(wake: asyncio.Event | None = None, seconds: float | None = None) -> None:
    """Like `wait_for_wake`, but no longer than until the next look."""
    looks = _own_looks()
    wake = wake or asyncio.Event()
    looks.join(wake)
    try:
        await wait_for_wake(wake, seconds if seconds is not None and seconds < LOOK_SECONDS else None)
    finally:
        looks.leave(wake)


def look_soon() -> None:
    """Someone is watching, and should see a change without the usual delay."""
    _own_looks().hasten()
