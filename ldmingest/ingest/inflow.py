"""A long product that a source is in the middle of. It goes to the queue's disk as it arrives."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

from ..errors import StateLost
from ..runtime.buffer import Buffer
from ..store.queue import IncomingFrame, Protected


class Writes(Protocol):
    """What an inflow needs of the intake."""

    def write_later(self, write: Callable[[], None], size: int) -> None: ...

    def note_written(self, size: int, frame: IncomingFrame) -> None: ...


class QueueInflow:
    def __init__(self, frame: IncomingFrame, intake: Writes, deliver: Callable[[], None]) -> None:
        self._frame = frame
        self._intake = intake
        self._deliver = deliver
        #: Pieces that wait in the intake. Later ones must not overtake them.
        self._waiting = 0
        self._is_finished = self._is_abandoned = False

    def write(self, data: Buffer) -> None:
        if not self._waiting:
            try:
                return self._write_now(data)
            except (OSError, StateLost, Protected):
                pass  # the intake tries again, and reports what is wrong
        self._waiting += 1
        return self._intake.write_later(partial(self._write_waiting, bytes(data)), len(data))

    def _write_now(self, data: Buffer) -> None:
        self._frame.write(data)
        self._intake.note_written(len(data), self._frame)

    def _write_waiting(self, data: bytes) -> None:
        if not self._is_abandoned:
            self._write_now(data)
        self._waiting -= 1

    def finish(self) -> None:
        self._is_finished = True
        self._deliver()

    def abandon(self) -> None:
        if not self._is_finished:
            self._is_abandoned = True
            self._frame.discard()
