"""Message 30, long-term average reflectivity (appendix C of the Archive II interface document)."""

import bz2
import zlib
from dataclasses import dataclass
from struct import Struct

from ..runtime.buffer import Buffer
from .messages import DecodeError
from .records import nexrad_time

MAGIC = 192837465
RADIALS = 360
BINS = 920
GRID_SIZE = 2 * RADIALS * BINS
#: Compression, decompressed size, compressed size, magic number and two spares.
COMPRESSION_HEADER = Struct(">iiii8x")
_COMPRESSIONS = ("none", "bzip2", "zlib")
# The document gives these fields two sizes. Its byte table packs them into 17 bytes; its halfword
# figure and its mention of XDR make each four bytes, after a counted, padded radar name.
_PACKED_FIELDS = Struct(">5shHhhhh")
XDR_FIELDS = Struct(">6i")
#: No more than this is read of a message, or comes out of it.
MAX_LTR_SIZE = 4 * GRID_SIZE


@dataclass(frozen=True, slots=True)
class Ltr:
    compression: str
    site: str
    days: int
    date: str
    day_pointer: int
    volume_count: int
    volume_scan_number: int
    elevation: float
    radials: int
    bins: int
    bins_with_data: int
    max_dbz: float | None


def decode_ltr(body: Buffer) -> Ltr:
    if len(body) < COMPRESSION_HEADER.size:
        raise DecodeError("the LTR message is too short for its compression header")
    method, _, packed_size, magic = COMPRESSION_HEADER.unpack_from(body)
    if magic != MAGIC:
        raise DecodeError(f"the LTR message has magic number {magic}, not {MAGIC}")
    if not 0 <= method < len(_COMPRESSIONS):
        raise DecodeError(f"the LTR message uses unknown compression {method}")
    payload = bytes(body[COMPRESSION_HEADER.size :][:MAX_LTR_SIZE])
    site, fields, grid = _split(_decompress(method, payload[:packed_size]) if method else payload)
    days, date, day_pointer, volumes, scan_number, elevation = fields
    if not 0 <= date <= 0xFFFF:
        raise DecodeError("the LTR message's date is impossible")
    # Values are 0 to 255 in halfwords; 0 and 1 mean no data, as in a radial.
    values = grid[1::2].translate(None, b"\0\1")
    return Ltr(
        _COMPRESSIONS[method],
        site.split(b"\0")[0].decode("ascii", "replace"),
        days,
        nexrad_time(date, 0).date().isoformat(),
        day_pointer,
        volumes,
        scan_number,
        elevation / 10,
        RADIALS,
        BINS,
        len(values),
        (max(values) - 66) / 2 if values else None,
    )


def _decompress(method: int, payload: bytes) -> bytes:
    decompressor = bz2.BZ2Decompressor() if method == 1 else zlib.decompressobj()
    try:
        content = decompressor.decompress(payload, MAX_LTR_SIZE)
    except (OSError, zlib.error):
        content = b""
    if not decompressor.eof:
        raise DecodeError(f"the LTR message's {_COMPRESSIONS[method]} data is damaged")
    return content


def _split(content: bytes) -> tuple[bytes, tuple[int, ...], bytes]:
    """The radar's name, the six numbers and the grid, in whichever layout the content has."""
    spare = len(content) - GRID_SIZE
    length = int.from_bytes(content[:4])
    if 0 < length <= 8:  # an XDR string
        site = content[4 : 4 + length]
        fields_at = 4 + (length + 3) // 4 * 4
    elif spare >= 8 + XDR_FIELDS.size and content[4:8] == bytes(4):  # padded, but not counted
        site = content[:4]
        fields_at = 8
    elif spare >= _PACKED_FIELDS.size:
        site, *fields = _PACKED_FIELDS.unpack_from(content)
        return site, tuple(fields), content[_PACKED_FIELDS.size :][:GRID_SIZE]
    else:
        site = b""
        fields_at = len(content)
    grid_at = fields_at + XDR_FIELDS.size
    if spare < grid_at:
        raise DecodeError(f"the LTR message holds {len(content)} bytes, too few for its grid")
    if int.from_bytes(content[grid_at : grid_at + 4]) in (GRID_SIZE, GRID_SIZE // 2):  # a counted array
        grid_at += 4
    return site, XDR_FIELDS.unpack_from(content, fields_at), content[grid_at:][:GRID_SIZE]
