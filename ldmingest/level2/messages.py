"""The messages inside a decompressed record, read only as far as their headers."""

import math
import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ..errors import Error
from ..runtime.buffer import Buffer

FRAME_SIZE = 2432
PADDING = 12  # precedes each message header
#: Halfwords, channel, type, sequence, day, milliseconds, segments, segment.
MESSAGE_HEADER = struct.Struct(">HBBHHIHH")
LEGACY_RADIAL, COVERAGE_PATTERN, MODEL_DATA, LTR, RADIAL = 1, 5, 29, 30, 31
END_OF_SWEEP, END_OF_VOLUME = 2, 4
_ANGLE_UNIT = 180 / 32768
_RADIAL = struct.Struct(">10xH9xBBxf")
_LEGACY_RADIAL = struct.Struct(">10xHHHH")


class DecodeError(Error):
    """A record's content is not a run of Level II messages."""


class Message(NamedTuple):
    type: int
    body: Buffer


class Run(NamedTuple):
    """Consecutive radials of one sweep within one record."""

    sweep: int
    angle: float
    radials: int
    #: The azimuth number of the radial that ends the sweep, or 0 if that is not among them.
    closes_at: int


@dataclass(slots=True)
class Contents:
    types: Counter[int] = field(default_factory=Counter)
    runs: list[Run] = field(default_factory=list)
    #: The volume coverage pattern and the angle of each of its cuts.
    pattern: int | None = None
    cuts: list[float] = field(default_factory=list)
    ends_volume: bool = False


def messages(content: Buffer) -> Iterator[Message]:
    view = memoryview(content)
    start = 0
    while start + PADDING + MESSAGE_HEADER.size <= len(view):
        halfwords, _, kind, _, _, _, high, low = MESSAGE_HEADER.unpack_from(view, start + PADDING)
        body = start + PADDING + MESSAGE_HEADER.size
        if kind not in (MODEL_DATA, LTR, RADIAL):
            end = start + FRAME_SIZE
        else:
            # A message too long for the size field keeps its length in bytes in the segment fields.
            end = start + PADDING + (high << 16 | low if halfwords == 0xFFFF else 2 * halfwords)
            if not body <= end <= len(view):
                raise DecodeError(f"a type {kind} message at decompressed byte {start} has a wrong length")
        if kind:
            yield Message(kind, view[body:end])
        start = end


def read_contents(content: Buffer) -> Contents:
    contents = Contents()
    for kind, body in messages(content):
        contents.types[kind] += 1
        try:
            if kind == RADIAL:
                _add_radial(contents, *_RADIAL.unpack_from(body))
            elif kind == LEGACY_RADIAL:
                azimuth, status, angle, sweep = _LEGACY_RADIAL.unpack_from(body)
                _add_radial(contents, azimuth, status, sweep & 0xFF, _degrees(angle))
            elif kind == COVERAGE_PATTERN:
                _read_pattern(contents, body)
        except struct.error:
            raise DecodeError(f"a type {kind} message is too short") from None
    return contents


def _degrees(code: int) -> float:
    degrees = code * _ANGLE_UNIT
    return round(degrees - 360 if degrees > 180 else degrees, 2)


def _read_pattern(contents: Contents, body: Buffer) -> None:
    size, _, number, count = struct.unpack_from(">HHHH", body)
    if size:
        contents.pattern = number
        contents.cuts = [_degrees(struct.unpack_from(">H", body, 22 + 46 * cut)[0]) for cut in range(count)]


def _add_radial(contents: Contents, azimuth: int, status: int, sweep: int, angle: float) -> None:
    status &= 0x0F  # the top bit flags bad data
    radials = 1
    if contents.runs and contents.runs[-1].sweep == sweep:
        radials += contents.runs.pop().radials
    closes = status in (END_OF_SWEEP, END_OF_VOLUME)
    angle = round(angle, 2) if math.isfinite(angle) else 0.0
    contents.runs.append(Run(sweep, angle, radials, azimuth if closes else 0))
    contents.ends_volume |= status == END_OF_VOLUME
