"""The retry policy shared by everything that talks to another machine."""

import random


class Backoff:
    """Delays that double up to a cap, each jittered so that many clients do not return together."""

    def __init__(self, first: float = 0.5, cap: float = 30.0) -> None:
        self._first = first
        self._cap = cap
        self._ceiling = first

    def next_delay(self) -> float:
        delay = random.uniform(self._ceiling / 2, self._ceiling)
        self._ceiling = min(self._ceiling * 2, self._cap)
        return delay

    def reset(self) -> None:
        self._ceiling = self._first
