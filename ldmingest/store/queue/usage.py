"""How full the queue is."""

from typing import NamedTuple

#: The queue's pace is too uncertain to say how long it will hold before it has run for this many seconds.
_LEAST_FOR_FORECAST = 60.0


class Usage(NamedTuple):
    products: int
    used: int
    #: On disk, used or not.
    reserved: int
    max_size: int
    max_age: float | None
    #: The age of the oldest product, and of the newest.
    seconds_held: float
    newest_age: float | None
    #: The disk has less room than the setting asks for.
    is_cramped: bool
    #: Why the last attempt to write an index failed.
    trouble: OSError | None

    @property
    def seconds_when_full(self) -> float | None:
        """How long a product will stay, at the pace so far."""
        if self.seconds_held < _LEAST_FOR_FORECAST or not self.used:
            return None
        seconds = self.seconds_held * max(1.0, self.max_size / self.used)
        return min(seconds, self.max_age or seconds)
