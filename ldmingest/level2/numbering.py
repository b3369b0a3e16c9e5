"""Which numbers the records of a file had when the radar sent them. A file does not say, but its radials do."""

from collections.abc import Sequence
from itertools import pairwise

from .frames import RADIALS_PER_RECORD
from .messages import Contents, PlannedCut, Run

_USUAL_SWEEP = 360


def number_records(records: Sequence[Contents], *, lacks_first: bool) -> list[int]:
    """A hole is left wherever radials are missing. If the records are out of order, none is."""
    cuts = next((contents.cuts for contents in records if contents.cuts), [])
    runs = [run for contents in records for run in contents.runs]
    is_in_order = all((a.sweep, a.first) < (b.sweep, b.first) for a, b in pairwise(runs))
    numbers = []
    number = int(lacks_first)
    last = Run(1, 0.0, 0, 0, 1)
    for contents in records:
        if contents.runs and is_in_order:
            number += -(-_radials_between(last, contents.runs[0], cuts) // RADIALS_PER_RECORD)
            last = contents.runs[-1]
        number += 1
        numbers.append(number)
    return numbers


def _radials_between(earlier: Run, later: Run, cuts: Sequence[PlannedCut]) -> int:
    def size_of(sweep: int) -> int:
        if sweep == earlier.sweep and earlier.closes_at:
            return earlier.closes_at
        return cuts[sweep - 1].radials if 0 < sweep <= len(cuts) else _USUAL_SWEEP

    reached = earlier.closes_at or earlier.first + earlier.radials - 1
    return max(0, sum(map(size_of, range(earlier.sweep, later.sweep))) + later.first - 1 - reached)
