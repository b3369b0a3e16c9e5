"""What the streams yield."""

from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ..level2.files import read_files, read_start_of
from ..level2.health import Health
from ..level2.mending import for_readers
from ..level2.stations import STATIONS
from ..level2.wrapping import unwrap
from .readers import open_in_metpy, open_in_pyart, open_in_xradar
from .temporary import Claim

#: For a sweep that an earlier release has made.
_UNKNOWN_TIME = datetime.fromtimestamp(0, UTC)


class _RadarFile:
    __slots__ = ("_claim",)
    site: str
    path: Path

    @property
    def latitude(self) -> float | None:
        """Of the radar, in degrees north. None for one whose place is not known."""
        return STATIONS[self.site].latitude if self.site in STATIONS else None

    @property
    def longitude(self) -> float | None:
        """In degrees east."""
        return STATIONS[self.site].longitude if self.site in STATIONS else None

    def _content(self) -> bytes:
        return self.path.read_bytes()

    def to_pyart(self, **options: Any) -> Any:
        """A `pyart.core.Radar`. The options are those of `pyart.io.read_nexrad_archive`."""
        return open_in_pyart(self._content(), self.site, **options)

    def to_xradar(self, **options: Any) -> Any:
        """An `xarray.DataTree`. The options are those of `xradar.io.open_nexradlevel2_datatree`."""
        return open_in_xradar(self._content(), self.site, **options)

    def to_metpy(self, **options: Any) -> Any:
        """A `metpy.io.Level2File`."""
        return open_in_metpy(self._content(), **options)


@dataclass(frozen=True, slots=True)
class Volume(_RadarFile):
    """A finished volume. `outcome` is `complete`, `partial` or `repaired`."""

    site: str
    time: datetime
    number: int
    outcome: str
    path: Path
    #: The numbers of the records that it lacks.
    missing: tuple[int, ...]
    end_missing: bool
    #: The number of its volume coverage pattern, such as 212.
    scan_pattern: int | None = None
    #: The sweeps that are absent or short, counted from 1 as `inspect` does.
    sweeps_missing: tuple[int, ...] = ()
    #: What the radar says of itself.
    health: Health | None = None
    #: With `newest`, how many earlier ones of its radar were left out.
    passed: int = 0

    def _content(self) -> bytes:
        return for_readers(unwrap(self.path.read_bytes()).data)

    def __setstate__(self, values: list[Any]) -> None:
        _restore(self, values)

    def __reduce__(self) -> tuple[object, ...]:
        values = [getattr(self, field.name) for field in fields(self)]
        return _with_claim, (values, getattr(self, "_claim", None))


def _restore(item: Any, values: list[Any]) -> None:
    """What an earlier release has pickled has fewer fields."""
    type(item).__init__(item, *values)


def _with_claim(values: list[Any], claim: Claim | None) -> Volume:
    volume = Volume(*values)
    object.__setattr__(volume, "_claim", claim)
    return volume


def as_temporary(volume: Volume) -> Volume:
    """The same, with a file that lasts as long as it does. It blocks."""
    claim = Claim.take(volume.path)
    moved = replace(volume, path=claim.path)
    object.__setattr__(moved, "_claim", claim)
    return moved


def with_scan(volume: Volume) -> Volume:
    """With what its file tells of its sweeps. It blocks, and reads a partial volume through."""
    lacking = next(read_files([volume.path])).inspect().sweeps_missing if volume.outcome == "partial" else []
    start = read_start_of(volume.path)
    return replace(volume, scan_pattern=start.pattern, health=start.health, sweeps_missing=tuple(lacking))


@dataclass(frozen=True, slots=True)
class Sweep(_RadarFile):
    """One turn of the antenna. `path` is a Level II file of its volume so far, with this sweep as the last."""

    site: str
    #: The time and number of its volume.
    time: datetime
    number: int
    #: Its place in the volume, from 0, as MetPy, Py-ART and xradar count.
    index: int
    #: Degrees above the horizon.
    angle: float
    path: Path
    scan_pattern: int | None = None
    health: Health | None = None
    #: When its first and its last radial were measured.
    started: datetime = _UNKNOWN_TIME
    ended: datetime = _UNKNOWN_TIME
    #: Such as `REF` for reflectivity and `VEL` for velocity.
    moments: tuple[str, ...] = ()
    #: Whether it is at the volume's lowest angle, and whether the antenna has come back down to it in mid-volume.
    lowest: bool = False
    repeat: bool = False
    #: `complete`, or `partial` if it has a hole.
    outcome: str = "complete"
    #: The numbers of the records that its volume lacks so far.
    missing: tuple[int, ...] = ()
    #: With `newest`, how many earlier ones of its radar were left out.
    passed: int = 0

    def __setstate__(self, values: list[Any]) -> None:
        _restore(self, values)

    def to_pyart(self, **options: Any) -> Any:
        """A `pyart.core.Radar` with this sweep alone."""
        return open_in_pyart(self._content(), self.site, **{"scans": [self.index], **options})

    def to_xradar(self, **options: Any) -> Any:
        """An `xarray.DataTree` with this sweep alone."""
        return open_in_xradar(self._content(), self.site, **{"sweep": [self.index], **options})
