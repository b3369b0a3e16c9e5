"""How far one output has come in the outbox. It does no I/O."""

from collections.abc import Collection, Mapping

from ..store.outbox import Cursor


class Progress:
    """Events are taken in order, and may be settled in any."""

    def __init__(self, start: Cursor) -> None:
        self.name = start.name
        #: Every event up to this one has been taken or passed over.
        self.taken = self._saved = start.sequence
        self.in_hand: set[int] = set()
        #: The events settled since the last save, and whether each was dropped.
        self.unsaved: dict[int, bool] = {}

    @property
    def cursor(self) -> Cursor:
        return Cursor(self.name, min(self.in_hand, default=self.taken + 1) - 1)

    @property
    def needs_saving(self) -> bool:
        return bool(self.unsaved) or self.cursor.sequence > self._saved

    def take(self, found: Collection[int], room: int, through: int) -> None:
        """`found` came from asking for up to `room` events after `taken`, as far as `through`."""
        self.in_hand.update(found)
        self.taken = max(found) if len(found) == room else through

    def settle(self, sequence: int, *, dropped: bool) -> None:
        self.in_hand.remove(sequence)
        self.unsaved[sequence] = dropped

    def mark_saved(self, cursor: Cursor, settled: Mapping[int, bool]) -> None:
        self._saved = cursor.sequence
        for sequence in settled:
            self.unsaved.pop(sequence, None)
