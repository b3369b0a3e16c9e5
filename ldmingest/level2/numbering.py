"""Which numbers the records of a file had when the radar sent them. A file does not say, but its radials do."""

from collections.abc import Mapping, Sequence

from .frames import RADIALS_PER_RECORD
from .messages import LTR, MODEL_DATA, Contents

_USUAL_SWEEP = 360


def in_radars_order(records: Sequence[Contents]) -> list[int]:
    """Their places. A file that was written as they arrived may have another order, which readers cannot take."""
    starts = [(contents.runs[0].sweep, contents.runs[0].first) for contents in records if contents.runs]
    if starts == sorted(starts) or len(set(starts)) < len(starts):  # a radar may begin a sweep again
        return list(range(len(records)))
    keys = [(0, 0)]
    for contents in records:
        if contents.runs:
            keys.append((contents.runs[0].sweep, contents.runs[0].first))
        else:
            keys.append(
                (0, 0) if contents.cuts else max(starts) if contents.types.keys() & {MODEL_DATA, LTR} else keys[-1]
            )
    return sorted(range(len(records)), key=lambda place: (keys[place + 1], not records[place].runs))


def number_records(records: Sequence[Contents], *, lacks_first: bool) -> list[int]:
    """A hole is left wherever a record's worth of radials is missing."""
    sizes = {number: cut.radials for contents in records for number, cut in enumerate(contents.cuts, 1)}
    sizes |= {run.sweep: run.closes_at for contents in records for run in contents.runs if run.closes_at}
    numbers = []
    number = int(lacks_first)
    sweep = 1
    reached = 0
    for contents in records:
        if contents.runs:
            first = contents.runs[0]
            passed = sum(_size_of(each, sizes) for each in range(sweep, first.sweep))
            number += max(0, passed + first.first - 1 - reached) // RADIALS_PER_RECORD
            last = contents.runs[-1]
            sweep = last.sweep
            reached = last.closes_at or last.first + last.radials - 1
        number += 1
        numbers.append(number)
    return numbers


def _size_of(sweep: int, sizes: Mapping[int, int]) -> int:
    """Without the scan pattern, a sweep whose end is missing is taken to be like the nearest other."""
    return sizes[min(sizes, key=lambda other: abs(other - sweep))] if sizes else _USUAL_SWEEP
