"""The share of the process's descriptors that the programs of all tables may hold."""

import resource
from typing import Protocol

#: Both ends of its pipe, both ends of the one that reports a failed exec, and /dev/null.
TO_START_A_PROGRAM = 5
#: Left for links, files and the ledger, or half of all if that is fewer.
_RESERVE = 512


class Holder(Protocol):
    def close_if_idle(self) -> bool:
        """Return whether it will give back what it holds, and had not been asked before."""


class Descriptors:
    def __init__(self) -> None:
        self._held: dict[Holder, int] = {}
        self._total = 0

    def hold(self, holder: Holder, count: int) -> None:
        """From now on it holds that many."""
        self._total += count - self._held.pop(holder, 0)
        if count:
            self._held[holder] = count

    def make_room_to_start(self) -> bool:
        """Return whether there is room already."""
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        if limit == resource.RLIM_INFINITY or self._total + TO_START_A_PROGRAM <= max(limit - _RESERVE, limit // 2):
            return True
        self.close_one_idle()
        return False

    def close_one_idle(self) -> None:
        for holder in self._held:
            if holder.close_if_idle():
                return
