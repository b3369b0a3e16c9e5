"""Simulated radars: valid Level II volumes of made-up weather."""

import bz2
import math
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache
from itertools import accumulate

from ...level2 import ltr
from ...level2.building import build_message, build_metadata
from ...level2.frames import RADIALS_PER_RECORD
from ...level2.health import STATUS_FIELDS
from ...level2.keys import Key, Kind, VolumeId
from ...level2.messages import (
    END_OF_SWEEP,
    END_OF_VOLUME,
    LTR,
    MODEL_DATA,
    RADIAL,
    START_OF_SWEEP,
    START_OF_VOLUME,
    STATUS,
    PlannedCut,
)
from ...level2.records import Record, build_header, frame_record, nexrad_date
from ...level2.stations import STATIONS, StationKind
from . import weather

VERSION = "V06"
_PATTERN = 212
# Waveforms.
_SURVEILLANCE = 1
_DOPPLER = 2
_BATCH = 4
#: Pattern 212 as a radar runs it when no storm is close: each low angle twice, and an early end. It takes 55 records.
FULL_SCAN = (
    *(PlannedCut(angle, waveform, 720) for angle in (0.5, 0.9, 1.3) for waveform in (_SURVEILLANCE, _DOPPLER)),
    *(PlannedCut(angle, _BATCH, 360) for angle in (1.8, 2.4, 3.1, 4.0, 5.1, 6.4)),
)
#: A small volume of 13 records.
SHORT_SCAN = tuple(PlannedCut(angle, _BATCH, 360) for angle in (0.5, 1.5, 2.4, 3.4))
#: Operating and on-line, with 1,200 W, a correction of 0.1 dB, build 23.1 and no alarms.
_HEALTHY = STATUS_FIELDS.pack(16, 2, 1200, 10, 2310, 0)
_STATUS_SIZE = 120
_MIDDLE = 1
_RADIAL_MILLISECONDS = 2
_RADIAL_HEADER = struct.Struct(">4sIHHf2xHBBBBf2xH10I")
_STORM_TOP_KM = 13
#: The Earth's diameter, as a beam that bends in the air finds it.
_EARTH_KM = 17_000


@dataclass(frozen=True, slots=True)
class Radar:
    site: str
    latitude: float = 35.3
    longitude: float = -97.3


DEMO_RADARS = [
    Radar(station.site, station.latitude, station.longitude)
    for station in STATIONS.values()
    if station.kind is StationKind.SIMULATED
]


def simulate_volume(
    radar: Radar,
    volume: VolumeId,
    *,
    extras: bool = False,
    scan: Sequence[PlannedCut] = SHORT_SCAN,
    status: bytes = _HEALTHY,
) -> list[Record]:
    start = volume.time
    radials = list(_radials(radar, start, scan))
    metadata = build_metadata(start, _PATTERN, scan, build_message(STATUS, start, status.ljust(_STATUS_SIZE, b"\0")))
    bodies = [(Kind.START, build_header(volume, VERSION) + frame_record(metadata))]
    for first in range(0, len(radials), RADIALS_PER_RECORD):
        last = first + RADIALS_PER_RECORD == len(radials)
        content = b"".join(radials[first : first + RADIALS_PER_RECORD])
        bodies.append((Kind.END if last else Kind.INTERMEDIATE, frame_record(content, last=last)))
    if extras:
        model = build_message(MODEL_DATA, start, b"simulated model data".ljust(140_000))
        bodies += [(Kind.MODEL, frame_record(model)), (Kind.LTR, frame_record(ltr_message(volume)))]
    return [Record(Key(volume, number, kind, VERSION), data) for number, (kind, data) in enumerate(bodies, 1)]


def _radials(radar: Radar, time: datetime, scan: Sequence[PlannedCut]) -> Iterator[bytes]:
    beams = weather.beams(radar.site, time)
    site = radar.site.encode()
    position = (radar.latitude, radar.longitude, 370, 20)
    constants = [
        struct.pack(">4sHBBffhHfffffHH", b"RVOL", 44, 2, 0, *position, -44.0, 700.0, 700.0, 0.0, 60.0, _PATTERN, 0),
        struct.pack(">4sHhf", b"RELV", 12, -12, -44.0),
        struct.pack(">4sHhffhH", b"RRAD", 20, 2300, -80.0, -80.0, 3200, 0),
    ]
    for sweep, cut in enumerate(scan, 1):
        reach = _reach(cut)
        stride = weather.BEAMS // cut.radials
        for place, beam in enumerate(beams[::stride]):
            azimuth = (place + 0.5) * 360 / cut.radials
            blocks = constants + _moments(cut, azimuth, beam[:reach])
            *pointers, length = accumulate(map(len, blocks), initial=_RADIAL_HEADER.size)
            status = _MIDDLE
            if place == 0:
                status = START_OF_VOLUME if sweep == 1 else START_OF_SWEEP
            elif place == cut.radials - 1:
                status = END_OF_VOLUME if sweep == len(scan) else END_OF_SWEEP
            day, milliseconds = nexrad_date(time)
            where = (place + 1, azimuth, length, stride, status, sweep, 1, cut.angle)
            pointers += [0] * (10 - len(pointers))
            header = _RADIAL_HEADER.pack(site, milliseconds, day, *where, len(blocks), *pointers)
            yield build_message(RADIAL, time, header + b"".join(blocks))
            time += timedelta(milliseconds=_RADIAL_MILLISECONDS)


def _reach(cut: PlannedCut) -> int:
    """The gates before the beam leaves the top of the storms; an even number, as in a real radial."""
    slope = math.sin(math.radians(cut.angle))
    below = sum(km * slope + km * km / _EARTH_KM < _STORM_TOP_KM for km in range(weather.GATES))
    return below // 2 * 2


def _moments(cut: PlannedCut, azimuth: float, beam: bytes) -> list[bytes]:
    moments = [_moment(b"DREF", 66.0, beam.translate(_weakened(round(3 * (cut.angle - 0.5)))))]
    if cut.waveform != _SURVEILLANCE:
        west_wind = round(2 * 14 * math.sin(math.radians(azimuth)))
        moments.append(_moment(b"DVEL", 129.0, beam.translate(_velocities(west_wind))))
    return moments


def _moment(name: bytes, offset: float, gates: bytes) -> bytes:
    return struct.pack(">4s4xHhhhhBBff", name, len(gates), 500, 1000, 50, 16, 0, 8, 2.0, offset) + gates


@cache
def _weakened(steps: int) -> bytes:
    """A table for `translate`: echoes are weaker aloft."""
    return bytes(code and max(code - steps, 2) for code in range(256))


@cache
def _velocities(wind: int) -> bytes:
    """A table for `translate`: wherever there is an echo, the wind along the beam, and more of it in a core."""
    return bytes(code and 129 + wind + wind * (code // 40) // 8 for code in range(256))


def ltr_message(volume: VolumeId, compression: int = 1) -> bytes:
    """Message 30, holding a ring of ground clutter of 20 dBZ."""
    grid = (struct.pack(">H", 106) * 20).ljust(2 * ltr.BINS, b"\0") * ltr.RADIALS
    fields = ltr.XDR_FIELDS.pack(30, nexrad_date(volume.time)[0], 0, 1, volume.number % 80 + 1, 5)
    content = struct.pack(">I4s", 4, volume.site.encode()) + fields + grid
    packed = (bytes, bz2.compress, zlib.compress)[compression](content)
    header = ltr.COMPRESSION_HEADER.pack(compression, len(content), len(packed), ltr.MAGIC)
    return build_message(LTR, volume.time, header + packed)
