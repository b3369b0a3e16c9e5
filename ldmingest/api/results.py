"""What the streams yield."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path


@dataclass(frozen=True, slots=True)
class Volume:
    """A finished volume. `outcome` is `complete`, `partial` or `repaired`."""

    site: str
    time: datetime
    number: int
    outcome: str
    path: Path
    #: The numbers of the records that it lacks.
    missing: tuple[int, ...]
    end_missing: bool


@dataclass(frozen=True, slots=True)
class Sweep:
    """One whole turn of the antenna. `path` is a Level II file of its volume so far, with this sweep as the last."""

    site: str
    #: The time and number of its volume.
    time: datetime
    number: int
    #: Its place in the volume, from 0, as MetPy, Py-ART and xradar count.
    index: int
    #: Degrees above the horizon.
    angle: float
    path: Path
