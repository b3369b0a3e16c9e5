"""Finds a volume's lowest sweep."""

from bisect import bisect_left
from dataclasses import dataclass
from datetime import datetime
from statistics import median

from ...level2.frames import RADIALS_PER_RECORD
from ...level2.messages import PlannedCut
from ...level2.records import nexrad_time
from .radials import Radial
from .volume import LazyVolume

#: A waveform.
_FOR_VELOCITY = 2


@dataclass(frozen=True, slots=True)
class SweepRadials:
    number: int
    angle: float
    #: There is at least one. If any holds reflectivity, all do.
    radials: list[Radial]
    is_whole: bool
    #: The antenna has moved on, whether or not every radial came.
    is_over: bool
    #: The numbers of the sweeps that the scan pattern makes at its lowest angle.
    lowest: list[int]

    @property
    def has_reflectivity(self) -> bool:
        return self.radials[0].gates is not None

    @property
    def time(self) -> datetime:
        return nexrad_time(self.radials[0].day, self.radials[0].milliseconds)


def find_lowest_sweep(
    volume: LazyVolume, *, newest: bool = False, is_growing: bool = False, after: int = 0, only: int = 0
) -> SweepRadials | None:
    """A volume that has lost all of its lowest sweep gives the first sweep that it has."""
    cuts = volume.planned_cuts()
    lowest = _lowest_sweeps(cuts)
    for number in reversed(lowest) if newest else lowest:
        sweep = _read_sweep(volume, number, cuts) if number > after and only in (0, number) else None
        if sweep and sweep.has_reflectivity and (sweep.is_over or not is_growing):
            return sweep
    if after or only:
        return None
    first = next((radial for radial in volume if radial.gates), None) or next(iter(volume), None)
    sweep = _read_sweep(volume, first.sweep, cuts) if first else None
    return sweep if sweep and (sweep.is_over or not is_growing) else None


def _lowest_sweeps(cuts: list[PlannedCut]) -> list[int]:
    """A low angle may be scanned twice in a row, and the pass for velocity then adds nothing to the picture."""
    if not cuts:
        return [1]
    lowest = min(cut.angle for cut in cuts)
    numbers = [number for number, cut in enumerate(cuts, 1) if cut.angle == lowest]
    return [n for n in numbers if not (cuts[n - 1].waveform == _FOR_VELOCITY and n - 1 in numbers)]


def _read_sweep(volume: LazyVolume, number: int, cuts: list[PlannedCut]) -> SweepRadials | None:
    radials: list[Radial] = []
    is_over = False
    for place in range(_first_place(volume, number, cuts), len(volume)):
        radials += (radial for radial in volume.radials(place) if radial.sweep == number)
        is_over = any(r.sweep > number or (r.sweep == number and r.closes_sweep) for r in volume.radials(place))
        if is_over:
            break
    drawn = [radial for radial in radials if radial.gates] or radials
    if not drawn:
        return None
    is_whole = radials[-1].closes_sweep and len(radials) >= radials[-1].number
    angle = cuts[number - 1].angle if 0 < number <= len(cuts) else median(radial.elevation for radial in drawn)
    return SweepRadials(number, angle, drawn, is_whole, is_over, _lowest_sweeps(cuts))


def _first_place(volume: LazyVolume, number: int, cuts: list[PlannedCut]) -> int:
    """The record in which a sweep starts. With no holes before it, the scan pattern says which that is."""
    if number == 1:
        return 0
    planned = 1 + sum(cut.radials for cut in cuts[: number - 1]) // RADIALS_PER_RECORD
    if planned < len(volume) and any((r.sweep, r.number) == (number, 1) for r in volume.radials(planned)):
        return planned

    def sweep_reached(place: int) -> int:
        return next((radials[-1].sweep for at in range(place, -1, -1) if (radials := volume.radials(at))), 0)

    if sweep_reached(len(volume) - 1) < number:
        return len(volume)
    return bisect_left(range(len(volume)), number, key=sweep_reached)
