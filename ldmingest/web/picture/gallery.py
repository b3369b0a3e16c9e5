"""The pictures drawn lately. It knows when a growing volume calls for a new one."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

from .orders import NoPicture, Order, Picture, Reason
from .painter import Painter

_MAX_BYTES = 32 << 20
#: Charged for each entry, so that those without a picture are bounded too.
_ENTRY_BYTES = 4096
_KEEP_SECONDS = 600.0
#: A file that has ended or hung the worker is not given to it again for this long.
_SHUN_SECONDS = 120.0


@dataclass(frozen=True, slots=True)
class _Entry:
    state: Hashable
    answer: Picture | NoPicture
    #: The last sweep that no further record can change.
    settled_sweep: int
    is_final: bool
    made: float

    @property
    def size(self) -> int:
        return _ENTRY_BYTES + (len(self.answer.png) if isinstance(self.answer, Picture) else 0)


class Gallery:
    """A `key` says what a picture is of, and a `state` changes whenever more of that has come."""

    def __init__(self, painter: Painter, max_bytes: int = _MAX_BYTES) -> None:
        self._painter = painter
        self._max_bytes = max_bytes
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()
        self._drawing: dict[Hashable, asyncio.Future[Picture | NoPicture]] = {}
        self._emptying: asyncio.TimerHandle | None = None
        self.size = 0

    def find(self, key: Hashable, state: Hashable) -> Picture | NoPicture | None:
        """None if the painter must be asked."""
        self._put_off_emptying()
        entry = self._entries.get(key)
        if entry is None:
            return None
        self._entries.move_to_end(key)
        if isinstance(entry.answer, NoPicture) and entry.answer.reason is not Reason.NO_SWEEP:
            return entry.answer if time.monotonic() - entry.made < _SHUN_SECONDS else None
        return entry.answer if entry.is_final or entry.state == state else None

    async def get(self, key: Hashable, state: Hashable, order: Order) -> Picture | NoPicture:
        """Raises LineIsFull."""
        if known := self.find(key, state):
            return known
        before = self._entries.get(key)
        drawing = self._drawing.get((key, state))
        if drawing is None:
            drawing = self._painter.draw(replace(order, after_sweep=before.settled_sweep if before else 0))
            self._drawing[key, state] = drawing
            drawing.add_done_callback(partial(self._keep, key, state, order, before))
        answer = await asyncio.shield(drawing)
        return self.find(key, state) or answer

    def _keep(
        self,
        key: Hashable,
        state: Hashable,
        order: Order,
        before: _Entry | None,
        drawing: "asyncio.Future[Picture | NoPicture]",
    ) -> None:
        del self._drawing[key, state]
        answer = drawing.result()
        now = time.monotonic()
        if isinstance(answer, Picture):
            settled = answer.sweep if answer.is_settled else before.settled_sweep if before else 0
            entry = _Entry(state, answer, settled, answer.is_settled and not (answer.later and order.newest), now)
        elif answer.reason is Reason.GONE:
            return
        elif answer.reason is Reason.NO_SWEEP and before and isinstance(before.answer, Picture):
            entry = replace(before, state=state)
        else:
            entry = _Entry(state, answer, 0, False, now)
        if replaced := self._entries.pop(key, None):
            self.size -= replaced.size
        self._entries[key] = entry
        self.size += entry.size
        while self.size > self._max_bytes:
            self.size -= self._entries.popitem(last=False)[1].size

    def _put_off_emptying(self) -> None:
        if self._emptying:
            self._emptying.cancel()
        self._emptying = asyncio.get_running_loop().call_later(_KEEP_SECONDS, self._empty)

    def _empty(self) -> None:
        self._entries.clear()
        self.size = 0
