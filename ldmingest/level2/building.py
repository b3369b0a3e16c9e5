"""Makes messages and a metadata record, for the demo's radars and for a volume that has lost its own."""

import struct
from collections.abc import Sequence
from datetime import datetime

from .messages import ANGLE_UNIT, COVERAGE_PATTERN, FRAME_SIZE, MESSAGE_HEADER, PADDING, PlannedCut
from .records import nexrad_date

METADATA_FRAMES = 134


def build_message(kind: int, time: datetime, body: bytes) -> bytes:
    body += bytes(len(body) % 2)
    size = MESSAGE_HEADER.size + len(body)
    halfwords, segments = (size // 2, (1, 1)) if size < 0x1FFFE else (0xFFFF, divmod(size, 0x10000))
    return bytes(PADDING) + MESSAGE_HEADER.pack(halfwords, 8, kind, 0, *nexrad_date(time), *segments) + body


def build_metadata(time: datetime, pattern: int, cuts: Sequence[PlannedCut], last_message: bytes = b"") -> bytes:
    """The content of a first record, with the scan pattern in its usual place."""
    packed = b"".join(
        struct.pack(">HxBB41x", round(cut.angle / ANGLE_UNIT) & 0xFFFF, cut.waveform, cut.radials == 720)
        for cut in cuts
    )
    body = struct.pack(">HHHHBBBB10x", (22 + len(packed)) // 2, 2, pattern, len(cuts), 1, 1, 2, 2) + packed
    frames = (build_message(COVERAGE_PATTERN, time, body), last_message)
    return bytes(FRAME_SIZE * (METADATA_FRAMES - 2)) + b"".join(frame.ljust(FRAME_SIZE, b"\0") for frame in frames)
