"""Sequence numbers, which rise and are never given to a second product.

A product's ordinal is its place among all that the queue has held. A power cut may lose the newest products, whose
ordinals then go to others. So a sequence number is the ordinal plus, in its high bits, the number of the run: of the
opening of the queue during which the product came.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable

_ORDINAL_BITS = 40
_ORDINAL_MASK = (1 << _ORDINAL_BITS) - 1


def make_seq(run: int, ordinal: int) -> int:
    return run << _ORDINAL_BITS | ordinal


def ordinal_of(seq: int) -> int:
    return seq & _ORDINAL_MASK


def run_of(seq: int) -> int:
    return seq >> _ORDINAL_BITS


class Numbering:
    def __init__(self, run_starts: Iterable[int]) -> None:
        """`run_starts` rise, and have the first sequence number of each run that is still of interest."""
        self._starts = list(run_starts)
        self._ordinals = [ordinal_of(seq) for seq in self._starts]

    def seq(self, ordinal: int) -> int:
        start = self._starts[max(0, bisect_right(self._ordinals, ordinal) - 1)]
        return make_seq(run_of(start), ordinal)

    def ordinal(self, position: int) -> int:
        """Of the first product whose sequence number is `position` or more."""
        later = bisect_left(self._starts, make_seq(run_of(position) + 1, 0))
        return min(ordinal_of(position), self._ordinals[later]) if later < len(self._starts) else ordinal_of(position)
