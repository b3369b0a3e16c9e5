"""What is asked of the process that draws, and what it answers."""

from dataclasses import dataclass
from enum import StrEnum
from importlib.util import find_spec
from struct import Struct

HOW_TO_INSTALL = "pictures need NumPy and Pillow; add them with: pip install numpy pillow"
#: Each order and answer is pickled, and sent after its length.
LENGTH = Struct(">I")


def can_draw() -> bool:
    return all(find_spec(module) for module in ("numpy", "PIL"))


class Size(StrEnum):
    FULL = "full"
    THUMBNAIL = "thumbnail"


@dataclass(frozen=True, slots=True)
class Order:
    path: str
    size: Size = Size.FULL
    #: The radar, where the file itself may not say.
    site: str | None = None
    #: For a working file, the offset and size of each record in order. Without them, it is read as a volume.
    records: tuple[tuple[int, int], ...] | None = None
    #: More records may come, so a sweep that is under way is not drawn yet.
    is_growing: bool = False
    #: Many scan patterns come back to the lowest angle. Draw the last such sweep, not the first.
    newest: bool = False
    #: The asker has a picture of this sweep, and wants only a later one.
    after_sweep: int = 0
    simulated: bool = False
    #: The number of one of the lowest sweeps, if it is that one alone which is wanted.
    sweep: int = 0


@dataclass(frozen=True, slots=True)
class Picture:
    png: bytes
    sweep: int
    angle: float
    #: When the sweep began, as ISO 8601.
    time: str
    has_holes: bool
    #: No further record can change the picture of this sweep.
    is_settled: bool
    #: The sweeps in which the scan pattern comes back to this angle.
    later: tuple[int, ...]
    site: str = ""


class Reason(StrEnum):
    NO_SWEEP = "no sweep"
    GONE = "gone"
    UNREADABLE = "unreadable"
    #: The drawing itself went wrong.
    FAILED = "failed"


@dataclass(frozen=True, slots=True)
class NoPicture:
    reason: Reason
    detail: str
