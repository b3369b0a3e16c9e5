"""Stops the spool just short of filling its disk, since freeing room takes room: for the ledger, and for one copy."""

from collections.abc import Callable, Iterable

from ..level2.assembly.volume import WorkingVolume
from ..store.places import StateRoom, Store


class SpoolBudget:
    """It is told how much room there is, and counts on from there. It asks the disk itself when little is left.

    Others write there too, so it also asks before it has taken half of what they must leave for the ledger.
    """

    def __init__(self, store: Store, unpublished: Callable[[], Iterable[WorkingVolume]]) -> None:
        self._store = store
        self._unpublished = unpublished
        self._free = 0.0
        self._taken_unasked = 0
        self._total = 0
        self._ledger_room = 0
        self._largest_volume = 0

    def note(self, room: StateRoom) -> None:
        self._free = room.free
        self._taken_unasked = 0
        self._total = room.total
        self._ledger_room = room.for_ledger

    def take(self, size: int, volume: WorkingVolume) -> None:
        self._free -= size
        self._taken_unasked += size
        self.watch(volume)

    def watch(self, volume: WorkingVolume) -> None:
        self._largest_volume = max(self._largest_volume, volume.index.size)

    def shortfall(self, size: int) -> int:
        """How many bytes must be freed before `size` more may be written."""
        needed = size + 2 * self._ledger_room
        ample = needed + self._largest_volume + size
        if self._free < ample or 2 * (self._taken_unasked + size) > self._ledger_room > 0:
            self.note(self._store.state_room())
        if self._free >= ample:
            return 0
        return int(max(0, needed + max(map(self._copy_size, self._unpublished()), default=0) - self._free))

    def _copy_size(self, volume: WorkingVolume) -> int:
        """One that has come in order so far will most likely be renamed, so it may use nearly all of a small disk."""
        index = volume.index
        return min(index.size, self._total // 8) if index.is_in_order else index.size
