"""How full the queue is."""

from typing import Any, NamedTuple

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

    def public(self) -> dict[str, Any]:
        when_full = self.seconds_when_full
        return {
            "products": self.products,
            "bytes": self.used,
            "reserved_bytes": self.reserved,
            "max_size": self.max_size,
            "max_age": self.max_age,
            "minutes_held": round(self.seconds_held / 60, 2),
            "minutes_when_full": None if when_full is None else round(when_full / 60, 1),
            "newest_age_seconds": None if self.newest_age is None else round(self.newest_age, 1),
        }
