"""Simulated radars: valid Level II volumes of a storm that drifts round the site. The weather is made up."""

import bz2
import math
import struct
import zlib
from dataclasses import dataclass
from datetime import datetime, timedelta

from ...level2 import ltr
from ...level2.keys import Key, Kind, VolumeId
from ...level2.messages import (
    COVERAGE_PATTERN,
    END_OF_SWEEP,
    END_OF_VOLUME,
    FRAME_SIZE,
    LTR,
    MESSAGE_HEADER,
    MODEL_DATA,
    PADDING,
    RADIAL,
)
from ...level2.records import Record, build_header, frame_record, nexrad_date

VERSION = "V06"
ANGLES = (0.5, 1.5, 2.4, 3.4)
_PATTERN = 212
_RADIALS, _RADIALS_PER_RECORD, _GATES = 360, 120, 230
_METADATA_FRAMES = 134
_START_OF_SWEEP, _MIDDLE, _START_OF_VOLUME = 0, 1, 3
_STORM_RADIUS_KM = 45.0


@dataclass(frozen=True, slots=True)
class Radar:
    site: str
    latitude: float = 35.3
    longitude: float = -97.3


def simulate_volume(radar: Radar, volume: VolumeId, *, extras: bool = False) -> list[Record]:
    start = volume.time
    # The storm circles the radar once in 60 volumes.
    bearing = math.tau * (volume.number / 60 + zlib.crc32(radar.site.encode()) % 100 / 100)
    storm = (100 * math.sin(bearing), 100 * math.cos(bearing))
    radials = [
        _radial(radar, start + timedelta(milliseconds=3 * (sweep * _RADIALS + azimuth)), sweep, azimuth, storm)
        for sweep in range(len(ANGLES))
        for azimuth in range(_RADIALS)
    ]
    bodies = [(Kind.START, build_header(volume, VERSION) + frame_record(_metadata(start)))]
    for first in range(0, len(radials), _RADIALS_PER_RECORD):
        last = first + _RADIALS_PER_RECORD == len(radials)
        content = b"".join(radials[first : first + _RADIALS_PER_RECORD])
        bodies.append((Kind.END if last else Kind.INTERMEDIATE, frame_record(content, last=last)))
    if extras:
        model = _message(MODEL_DATA, start, b"simulated model data".ljust(140_000))
        bodies += [(Kind.MODEL, frame_record(model)), (Kind.LTR, frame_record(ltr_message(volume)))]
    return [Record(Key(volume, number, kind, VERSION), data) for number, (kind, data) in enumerate(bodies, 1)]


def _message(kind: int, time: datetime, body: bytes) -> bytes:
    body += bytes(len(body) % 2)
    size = MESSAGE_HEADER.size + len(body)
    halfwords, segments = (size // 2, (1, 1)) if size < 0x1FFFE else (0xFFFF, divmod(size, 0x10000))
    return bytes(PADDING) + MESSAGE_HEADER.pack(halfwords, 8, kind, 0, *nexrad_date(time), *segments) + body


def _metadata(time: datetime) -> bytes:
    cuts = b"".join(struct.pack(">HBB42x", round(angle * 32768 / 180), 0, 4) for angle in ANGLES)
    pattern = struct.pack(">HHHHBBBB10x", (22 + len(cuts)) // 2, 2, _PATTERN, len(ANGLES), 1, 1, 2, 2) + cuts
    frame = _message(COVERAGE_PATTERN, time, pattern).ljust(FRAME_SIZE, b"\0")
    return bytes(FRAME_SIZE * (_METADATA_FRAMES - 2)) + frame + bytes(FRAME_SIZE)


def _radial(radar: Radar, time: datetime, sweep: int, azimuth: int, storm: tuple[float, float]) -> bytes:
    reflectivity, velocity = _gates(math.radians(azimuth + 0.5), sweep, storm)
    site = (radar.latitude, radar.longitude, 370, 20)
    blocks = [
        struct.pack(">4sHBBffhHfffffHH", b"RVOL", 44, 2, 0, *site, -44.0, 700.0, 700.0, 0.0, 60.0, _PATTERN, 0),
        struct.pack(">4sHhf", b"RELV", 12, -12, -44.0),
        struct.pack(">4sHhffhH", b"RRAD", 20, 2300, -80.0, -80.0, 3200, 0),
        _moment(b"DREF", 66.0, reflectivity),
        _moment(b"DVEL", 129.0, velocity),
    ]
    pointers, length = [], 72
    for block in blocks:
        pointers.append(length)
        length += len(block)
    status = _MIDDLE
    if azimuth == 0:
        status = _START_OF_SWEEP if sweep else _START_OF_VOLUME
    elif azimuth == _RADIALS - 1:
        status = END_OF_VOLUME if sweep == len(ANGLES) - 1 else END_OF_SWEEP
    day, milliseconds = nexrad_date(time)
    header = struct.pack(">4sIHHf2xH", radar.site.encode(), milliseconds, day, azimuth + 1, azimuth + 0.5, length)
    header += struct.pack(">BBBBf2xH5I20x", 2, status, sweep + 1, 1, ANGLES[sweep], len(blocks), *pointers)
    return _message(RADIAL, time, header + b"".join(blocks))


def _moment(name: bytes, offset: float, gates: bytes) -> bytes:
    return struct.pack(">4s4xHhhhhBBff", name, _GATES, 500, 1000, 50, 16, 0, 8, 2.0, offset) + gates


def _gates(azimuth: float, sweep: int, storm: tuple[float, float]) -> tuple[bytes, bytes]:
    """Reflectivity and velocity along one beam, a gate for each kilometre; 0 is no echo."""
    along = storm[0] * math.sin(azimuth) + storm[1] * math.cos(azimuth)
    across = storm[0] * math.cos(azimuth) - storm[1] * math.sin(azimuth)
    reflectivity, velocity = bytearray(_GATES), bytearray(_GATES)
    if along > 0 and abs(across) < _STORM_RADIUS_KM:
        for gate in range(max(0, int(along - _STORM_RADIUS_KM)), int(along + _STORM_RADIUS_KM)):
            distance = math.hypot(gate - along, across) / _STORM_RADIUS_KM
            dbz = 62 * (1 - distance) - 4 * sweep + 3 * math.sin(gate / 3 + across / 5)
            if dbz > 5:
                wind = 12 * math.sin(azimuth) + 4 * across * math.exp(-((6 * distance) ** 2))
                reflectivity[gate], velocity[gate] = round(2 * dbz + 66), round(2 * wind + 129)
    return bytes(reflectivity), bytes(velocity)


def ltr_message(volume: VolumeId, compression: int = 1) -> bytes:
    """Message 30, holding a ring of ground clutter of 20 dBZ."""
    grid = (struct.pack(">H", 106) * 20).ljust(2 * ltr.BINS, b"\0") * ltr.RADIALS
    fields = ltr.XDR_FIELDS.pack(30, nexrad_date(volume.time)[0], 0, 1, volume.number % 80 + 1, 5)
    content = struct.pack(">I4s", 4, volume.site.encode()) + fields + grid
    packed = (bytes, bz2.compress, zlib.compress)[compression](content)
    header = ltr.COMPRESSION_HEADER.pack(compression, len(content), len(packed), ltr.MAGIC)
    return _message(LTR, volume.time, header + packed)
