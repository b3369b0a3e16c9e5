"""The reflectivity of one radial, from message 1 or message 31."""

import math
import struct
from typing import NamedTuple

from ...level2.messages import ANGLE_UNIT, END_OF_SWEEP, END_OF_VOLUME, LEGACY_RADIAL, RADIAL, Message, data_block
from ...runtime.buffer import Buffer

_HEADER = struct.Struct(">4sIHHf4xBBBxf")
_MOMENT = struct.Struct(">8xHhH5xBff")
_LEGACY_HEADER = struct.Struct(">IH2xHHHHHh2xH2xH8xH")
_HALF_DEGREE_SPACING = 1


class Gates(NamedTuple):
    """A code of 0 or 1 is no echo. Any other stands for (code - offset) / scale dBZ."""

    codes: bytes
    #: The range of the first gate's middle, and the length of a gate, in metres.
    first: int
    length: int
    scale: float = 2.0
    offset: float = 66.0


class Radial(NamedTuple):
    sweep: int
    number: int
    status: int
    day: int
    milliseconds: int
    azimuth: float
    #: In degrees, as are the azimuth and the elevation.
    width: float
    elevation: float
    gates: Gates | None
    site: str = ""

    @property
    def closes_sweep(self) -> bool:
        return self.status & 0x0F in (END_OF_SWEEP, END_OF_VOLUME)


def read_radial(message: Message) -> Radial | None:
    """None for any other message, and for a radial that makes no sense."""
    try:
        if message.type == RADIAL:
            return _read_modern(message.body)
        return _read_legacy(message.body) if message.type == LEGACY_RADIAL else None
    except struct.error:
        return None


def _read_modern(body: Buffer) -> Radial | None:
    site, milliseconds, day, number, azimuth, spacing, status, sweep, elevation = _HEADER.unpack_from(body)
    if not math.isfinite(azimuth + elevation):
        return None
    gates = None
    if at := data_block(body, b"DREF"):
        count, first, length, bits, scale, offset = _MOMENT.unpack_from(body, at)
        codes = bytes(body[at + _MOMENT.size :][:count])
        if codes and length and bits == 8 and scale > 0 and math.isfinite(scale + offset):
            gates = Gates(codes, first, length, scale, offset)
    width = 0.5 if spacing == _HALF_DEGREE_SPACING else 1.0
    name = site.decode("ascii", "replace")
    return Radial(sweep, number, status, day, milliseconds, azimuth % 360, width, elevation, gates, name)


def _read_legacy(body: Buffer) -> Radial:
    fields = _LEGACY_HEADER.unpack_from(body)
    milliseconds, day, azimuth, number, status, angle, sweep, first, length, count, at = fields
    codes = bytes(body[at : at + count])
    gates = Gates(codes, first, length) if at and codes and length else None
    elevation = (angle * ANGLE_UNIT + 180) % 360 - 180
    return Radial(sweep, number, status, day, milliseconds, azimuth * ANGLE_UNIT, 1.0, elevation, gates)
