"""Spaces requests evenly, and more widely for a while after the server has said SlowDown."""

_CUT = 0.7
_SECONDS_BETWEEN_CUTS = 2.0
_REGAINED_EACH_SECOND = 0.1


class Pace:
    """It is told the time, on a monotonic clock."""

    def __init__(self, limit: float) -> None:
        #: Requests a second.
        self.limit = limit
        self._next_turn = 0.0
        self._cut_at: float | None = None
        self._share_after_cut = 1.0

    def rate(self, now: float) -> float:
        return self.limit * self._share(now)

    def _share(self, now: float) -> float:
        if self._cut_at is None:
            return 1.0
        return min(1.0, self._share_after_cut + _REGAINED_EACH_SECOND * (now - self._cut_at))

    def take_turn(self, now: float) -> float:
        """Book a request, and return how long it must wait."""
        turn = max(now, self._next_turn)
        self._next_turn = turn + 1 / self.rate(now)
        return turn - now

    def slow_down(self, now: float) -> None:
        # The requests that were under way together are refused together, and count as one refusal.
        if self._cut_at is None or now - self._cut_at >= _SECONDS_BETWEEN_CUTS:
            self._share_after_cut, self._cut_at = _CUT * self._share(now), now
