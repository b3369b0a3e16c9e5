"""Records and their framing: an optional volume header, a control word and a bzip2 stream."""

import bz2
import io
import re
import zlib
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from struct import Struct
from typing import NamedTuple

from ..errors import Error
from ..runtime.buffer import Buffer
from ..runtime.units import say_size
from .keys import EXTRA_KINDS, SITE, Key, Kind, VolumeId, parse_key, to_stamp

HEADER_SIZE = 24
MAX_UNPACKED = 256 << 20
UNNAMED_SITE = "XXXX"
HEAD_SAMPLE = 48
TAIL_SAMPLE = 32
#: More than a real record holds, so that one takes a single step.
_UNPACK_STEP = 2 << 20
_HEADER = Struct(">9s3sII4s")
_HEADER_STARTS = (b"AR2V", b"ARCH")
_CONTROL = Struct(">i3sB")
#: As in `KTLX19990504_002218.gz`, `Level2_KTLX_20050329_1000.ar2v`, `KTLX/19990504002218.raw` and a chunk's key.
_VOLUME_IN_NAME = re.compile(
    r"([A-Z][A-Z0-9]{3})(?:[_/\\-]([0-9]{1,3})[_/\\-]|[_/\\-]?)((?:19|20)[0-9]{6})"
    r"(?:[_-]?([0-9]{4}(?:[0-9]{2})?)(?:_(V[0-9]{2}))?)?"
)
_DAY_ZERO = datetime(1969, 12, 31, tzinfo=UTC)


class FramingError(Error):
    """The bytes are not a Level II record."""


class Record(NamedTuple):
    """One S, I, E, M or L record, byte for byte as the radar sent it."""

    key: Key
    data: Buffer


class Header(NamedTuple):
    volume: VolumeId
    version: str


def has_header(data: Buffer) -> bool:
    return bytes(data[:4]) in _HEADER_STARTS


def check_record(key: Key, data: Buffer) -> Record:
    """Check the framing, and nothing that is inside it."""
    start = 0
    if key.number <= 1 and key.kind not in EXTRA_KINDS:
        if key.number == 0:
            raise FramingError("record numbers start at 1")
        if not has_header(data):
            raise FramingError("the first record does not start with a volume header")
        start = HEADER_SIZE
    elif key.kind is Kind.START:
        raise FramingError("an S record must be number 1")
    if _stated_end(data, start) != len(data):
        raise FramingError(f"the control word does not match the length of {len(data)} bytes")
    return Record(key, data)


def _stated_end(data: Buffer, start: int) -> int:
    if len(data) < start + _CONTROL.size:
        raise FramingError("too short for a control word and a bzip2 stream")
    control, magic, level = _CONTROL.unpack_from(data, start)
    if magic != b"BZh" or not 0x31 <= level <= 0x39:
        raise FramingError("no bzip2 stream follows the control word")
    return start + 4 + abs(int(control))


def record_end(data: Buffer, control: int) -> int:
    """Of the record of a file whose control word is at that place."""
    end = _stated_end(data, control)
    if end > len(data):
        raise FramingError(f"the file ends {end - len(data)} bytes before this record does")
    return end


def split_records(data: Buffer) -> Iterator[tuple[int, int]]:
    """Where each record of a file starts and ends. A volume header stays with the first."""
    start = 0
    control = HEADER_SIZE if has_header(data) else 0
    while start < len(data):
        end = record_end(data, control)
        yield start, end
        start = control = end


def frame_record(content: Buffer, *, last: bool = False) -> bytes:
    packed = bz2.compress(content)
    return (-len(packed) if last else len(packed)).to_bytes(4, signed=True) + packed


def unpack_record(data: Buffer, limit: int) -> bytes:
    """Decompress a record, which checks its bzip2 checksums, to at most `limit` bytes."""
    return join_steps(unpack_in_steps(data), limit)


def unpack_in_steps(data: Buffer) -> Iterator[bytes]:
    decompressor = bz2.BZ2Decompressor()
    packed = data[HEADER_SIZE + 4 if has_header(data) else 4 :]
    while not decompressor.eof:
        try:
            step = decompressor.decompress(packed, _UNPACK_STEP)
        except OSError:
            raise FramingError("the bzip2 stream is damaged") from None
        if not step and not decompressor.eof:
            raise FramingError("the bzip2 stream is cut short")
        packed = b""
        yield step


def join_steps(steps: Iterable[bytes], limit: int) -> bytes:
    content = io.BytesIO()
    for step in steps:
        if content.tell() + len(step) > limit:
            raise FramingError(f"it decompresses to more than the limit of {say_size(limit)}")
        content.write(step)
    return content.getvalue()


def fingerprint(data: Buffer) -> int:
    """Tells records apart without reading them through: a bzip2 stream ends in its own checksum."""
    return fingerprint_ends(data[:HEAD_SAMPLE], data[-TAIL_SAMPLE:], len(data))


def fingerprint_ends(head: Buffer, tail: Buffer, size: int) -> int:
    """The ledger stores these, so the formula is part of the stored format."""
    return zlib.crc32(tail, zlib.crc32(head, size))


def nexrad_time(day: int, milliseconds: int) -> datetime:
    return _DAY_ZERO + timedelta(days=day, milliseconds=milliseconds)


def nexrad_date(time: datetime) -> tuple[int, int]:
    """The day (1 January 1970 is 1) and the milliseconds past midnight."""
    since = time - _DAY_ZERO
    return max(since.days, 0), since.seconds * 1000 + since.microseconds // 1000


def build_header(volume: VolumeId, version: str) -> bytes:
    tape = f"AR2V00{version[1:]}.".encode()
    return _HEADER.pack(tape, b"%03d" % volume.number, *nexrad_date(volume.time), volume.site.encode())


def parse_header(data: Buffer, file_name: str = "") -> Header:
    """Headers of before 2005 name no radar, so for them it is taken from the name of the file."""
    if len(data) < HEADER_SIZE or not has_header(data):
        raise FramingError("there is no Level II volume header")
    tape, number, day, milliseconds, site = _HEADER.unpack_from(data)
    if day > 0xFFFF:
        raise FramingError("the volume header's date is impossible")
    version = re.fullmatch(rb"AR2V00([0-9]{2})\.", tape)
    name = site.decode("ascii", "replace")
    if not SITE.fullmatch(name):
        name = [UNNAMED_SITE, *(found[0] for found in _VOLUME_IN_NAME.findall(file_name))][-1]
    volume = VolumeId(
        name,
        to_stamp(nexrad_time(day, milliseconds)),
        int(number) if number.isdigit() else 0,
    )
    return Header(volume, f"V{version[1].decode()}" if version else "V01")


def header_in_name(file_name: str) -> Header | None:
    """What a file's name tells of its volume, if that is at least the radar and the time."""
    for site, number, day, time, version in _VOLUME_IN_NAME.findall(file_name)[-1:]:
        if key := time and parse_key(f"L2-BZIP2/{site}/{day}{time:0<6}/{number or 0}/1/S"):
            return Header(key.volume, version or "V06")
    return None
