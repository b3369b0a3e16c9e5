"""An event loop that times its own turns, so that a stall is seen without a pulse that would keep it awake."""

import asyncio
import selectors
import sys
import time


class Turns(selectors.DefaultSelector):
    """A turn is all that the loop does between one wait and the next. Any thread may read these."""

    #: When the present one began, on the monotonic clock. None while the loop waits.
    began: float | None = None
    longest = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if self.began is not None and (seconds := time.monotonic() - self.began) > self.longest:
            self.longest = seconds
        self.began = None
        ready = super().select(timeout)
        self.began = time.monotonic()
        return ready


class TimedLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self.turns = Turns()
        super().__init__(self.turns)


def new_event_loop() -> asyncio.AbstractEventLoop:
    return asyncio.new_event_loop() if sys.platform == "win32" else TimedLoop()
