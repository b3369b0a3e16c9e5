"""The messages inside a decompressed record, read only as far as their headers."""

import math
import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ..errors import Error
from ..runtime.buffer import Buffer
from .health import Health, read_health

FRAME_SIZE = 2432
PADDING = 12  # precedes each message header
#: Halfwords, channel, type, sequence, day, milliseconds, segments, segment.
MESSAGE_HEADER = struct.Struct(">HBBHHIHH")
_TYPE_AT = PADDING + 3
LEGACY_RADIAL = 1
STATUS = 2
COVERAGE_PATTERN = 5
MODEL_DATA = 29
LTR = 30
RADIAL = 31
RADIAL_TYPES = (LEGACY_RADIAL, RADIAL)
#: These take the room that they need. Every other message fills a frame.
SIZED_TYPES = (MODEL_DATA, LTR, RADIAL)
START_OF_SWEEP = 0
END_OF_SWEEP = 2
START_OF_VOLUME = 3
END_OF_VOLUME = 4
ANGLE_UNIT = 180 / 32768
_MAX_BLOCKS = 16
#: Milliseconds, day, azimuth number, status, sweep and angle; in the legacy form the angle comes before the sweep.
_RADIAL = struct.Struct(">4xIHH9xBBxf")
_LEGACY_RADIAL = struct.Struct(">IH4xHHHH")
#: Where its reflectivity, velocity and width start, and its scan pattern.
_LEGACY_CONTENT = struct.Struct(">36xHHH2xH")
_LEGACY_MOMENTS = ("REF", "VEL", "SW")
_PATTERN = struct.Struct(">H2xHH14x")
_CUT = struct.Struct(">HxBB41x")


class DecodeError(Error):
    """A record's content is not a run of Level II messages."""


class Message(NamedTuple):
    type: int
    body: Buffer


class MessageSpan(NamedTuple):
    """The room that a message takes, padding included."""

    type: int
    start: int
    end: int
    #: The bytes that its header says it has.
    length: int


class PlannedCut(NamedTuple):
    """A sweep, as the scan pattern calls for it."""

    angle: float
    waveform: int
    radials: int


@dataclass(slots=True)
class Run:
    """Consecutive radials of one sweep within one record."""

    sweep: int
    #: The azimuth number of the first.
    first: int
    #: Of the first and the last, in Unix seconds.
    started: float
    ended: float
    moments: tuple[str, ...]
    angle: float = 0.0
    radials: int = 0
    #: The azimuth number of the radial that ends the sweep, or 0 if that is not among them.
    closes_at: int = 0


@dataclass(slots=True)
class Contents:
    types: Counter[int] = field(default_factory=Counter)
    runs: list[Run] = field(default_factory=list)
    #: The volume coverage pattern and, if message 5 is among them, its cuts.
    pattern: int | None = None
    cuts: list[PlannedCut] = field(default_factory=list)
    ends_volume: bool = False
    health: Health | None = None
    #: The record could not be read.
    is_spoilt: bool = False


def message_spans(content: Buffer, *, with_empty: bool = True) -> Iterator[MessageSpan]:
    """Empty frames have the type 0. Most frames of a first record are empty."""
    start = 0
    last_start = len(content) - PADDING - MESSAGE_HEADER.size
    while start <= last_start:
        if not (with_empty or content[start + _TYPE_AT]):
            start += FRAME_SIZE
            continue
        halfwords, _, kind, _, _, _, high, low = MESSAGE_HEADER.unpack_from(content, start + PADDING)
        # A message too long for the size field keeps its length in bytes in the segment fields.
        length = high << 16 | low if halfwords == 0xFFFF else 2 * halfwords
        end = start + (PADDING + length if kind in SIZED_TYPES else FRAME_SIZE)
        if kind in SIZED_TYPES and (length < MESSAGE_HEADER.size or end > len(content)):
            raise DecodeError(f"a type {kind} message at decompressed byte {start} has a wrong length")
        yield MessageSpan(kind, start, end, length)
        start = end


def messages(content: Buffer) -> Iterator[Message]:
    view = memoryview(content)
    for span in message_spans(view, with_empty=False):
        yield Message(span.type, view[span.start + PADDING + MESSAGE_HEADER.size : span.end])


def block_places(radial: Buffer) -> list[int]:
    """Where each block starts in the body of message 31. Raises struct.error."""
    (count,) = struct.unpack_from(">30xH", radial)
    return [at for at in struct.unpack_from(f">32x{min(count, _MAX_BLOCKS)}I", radial) if at]


def data_block(radial: Buffer, name: bytes) -> int | None:
    """Where a block such as `DREF` starts. Raises struct.error."""
    return next((at for at in block_places(radial) if radial[at : at + len(name)] == name), None)


def read_contents(content: Buffer) -> Contents:
    contents = Contents()
    for kind, body in messages(content):
        contents.types[kind] += 1
        try:
            if kind in RADIAL_TYPES:
                _add_radial(contents, body, is_legacy=kind == LEGACY_RADIAL)
            elif kind == STATUS:
                contents.health = read_health(body) or contents.health
            elif kind == COVERAGE_PATTERN:
                number, cuts = read_pattern(body)
                if cuts:
                    contents.pattern = number
                    contents.cuts = cuts
        except struct.error:
            raise DecodeError(f"a type {kind} message is too short") from None
    return contents


def _degrees(code: int) -> float:
    degrees = code * ANGLE_UNIT
    return round(degrees - 360 if degrees > 180 else degrees, 2)


def _pattern_and_moments(body: Buffer, *, is_legacy: bool) -> tuple[int, tuple[str, ...]]:
    if is_legacy:
        *places, pattern = _LEGACY_CONTENT.unpack_from(body)
        return pattern, tuple(name for name, at in zip(_LEGACY_MOMENTS, places, strict=True) if at)
    try:
        names = (bytes(body[at : at + 4]) for at in block_places(body))
        moments = tuple(name[1:].strip().decode() for name in names if name[:1] == b"D" and name.strip().isalnum())
        volume = data_block(body, b"RVOL")
        return struct.unpack_from(">40xH", body, volume)[0] if volume else 0, moments
    except struct.error:
        return 0, ()


def read_pattern(body: Buffer) -> tuple[int, list[PlannedCut]]:
    """The number and the cuts of message 5. Radars of before 2008 send it empty, or with leftovers in it."""
    size, number, count = _PATTERN.unpack_from(body) if len(body) >= _PATTERN.size else (0, 0, 0)
    if not size or not number or _PATTERN.size + _CUT.size * count > len(body):
        return 0, []
    cuts = _CUT.iter_unpack(body[_PATTERN.size :][: _CUT.size * count])
    return number, [PlannedCut(_degrees(angle), waveform, 720 if fine & 1 else 360) for angle, waveform, fine in cuts]


def _add_radial(contents: Contents, body: Buffer, *, is_legacy: bool) -> None:
    if is_legacy:
        milliseconds, day, azimuth, status, code, sweep = _LEGACY_RADIAL.unpack_from(body)
        sweep &= 0xFF
        angle = _degrees(code)
    else:
        milliseconds, day, azimuth, status, sweep, angle = _RADIAL.unpack_from(body)
    time = (day - 1) * 86_400 + milliseconds / 1000
    if not contents.runs or contents.runs[-1].sweep != sweep:
        pattern, moments = _pattern_and_moments(body, is_legacy=is_legacy)
        contents.pattern = contents.pattern or pattern or None
        contents.runs.append(Run(sweep, azimuth, time, time, moments))
    status &= 0x0F  # the top bit flags bad data
    run = contents.runs[-1]
    run.radials += 1
    run.ended = time
    run.angle = round(angle, 2) if math.isfinite(angle) else 0.0
    run.closes_at = azimuth if status in (END_OF_SWEEP, END_OF_VOLUME) else 0
    contents.ends_volume |= status == END_OF_VOLUME
