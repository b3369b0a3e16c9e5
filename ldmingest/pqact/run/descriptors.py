"""The share of the process's descriptors that the programs of all tables may hold."""

import math
import resource
from typing import Protocol

from ...runtime.children import SHORTAGE_CURE
from ...runtime.error_output import ErrorOutput
from ...runtime.log import log

#: Both ends of its input, of its error output and of the pipe that reports a failed exec, and /dev/null.
_TO_START_A_PROGRAM = 7
#: Links, files and the ledger are left a quarter of all descriptors, and at least this many.
_LEAST_RESERVE = 64


class Holder(Protocol):
    @property
    def is_closing(self) -> bool: ...

    def close_if_idle(self) -> bool:
        """Return whether it will give back its pipe, and had not been asked before."""


class Descriptors:
    def __init__(self) -> None:
        self.starting = 0
        #: Those that have a pipe open, the least recently used first.
        self._holders: dict[Holder, None] = {}
        self._closing: Holder | None = None

    def use_pipe(self, holder: Holder) -> None:
        self.give_back(holder)
        self._holders[holder] = None

    def give_back(self, holder: Holder) -> None:
        self._holders.pop(holder, None)

    @property
    def _held(self) -> int:
        return len(self._holders) + ErrorOutput.count_open()

    @property
    def can_spare_error_pipe(self) -> bool:
        """No decoder is to be closed, or kept waiting, for the sake of logging another's error output."""
        return self._held < _share() / 2

    def make_room_to_start(self) -> bool:
        """Return whether there is room already. A decoder is closed only if waiting would not help."""
        share = _share()
        while self._held + _TO_START_A_PROGRAM > share and ErrorOutput.leave_oldest():
            pass
        if self._held + _TO_START_A_PROGRAM * (self.starting + 1) <= share:
            return True
        if self._held + _TO_START_A_PROGRAM > share:
            self.close_one_idle()
        return False

    def close_one_idle(self) -> None:
        if self._closing is not None and self._closing in self._holders and self._closing.is_closing:
            return
        for holder in self._holders:
            if holder.close_if_idle():
                self._closing = holder
                log.warning("pqact closes an idle decoder to start another", cure=SHORTAGE_CURE)
                return


def _share() -> float:
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return math.inf if limit == resource.RLIM_INFINITY else max(limit - max(limit // 4, _LEAST_RESERVE), limit // 2)
