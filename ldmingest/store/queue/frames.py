"""How one product is stored: our header, then its XDR info and padded data, just as HEREIS sends them.

Our header ends with the start of the HEREIS call, so that one system call can send a product to a downstream.
The header and the info together are the frame's head. Each of head and data has a checksum. The head's is seeded with
the queue's identity, so that no product's data can pass for a frame.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from struct import Struct
from typing import NamedTuple

from xxhash import xxh3_64, xxh3_64_intdigest

from ...ldm.product import WIRE_TEXT, Info
from ...ldm.upstream import hereis_start
from ...runtime.buffer import Buffer, Data, LongData

MARK_SIZE = 16
_CHECKSUM = Struct(">Q")
# The data's checksum, sequence number, wall time, steady time, the frame's offset, flags, info size, the dedup key.
_FIELDS = Struct(f">QQddIHH{MARK_SIZE}s")
_INFO_START = Struct(">ii16sI")
_INFO_MIDDLE = Struct(">III")
_DATA_SIZE = Struct(">I")
CALL_START_SIZE = len(hereis_start(0))
HEADER_SIZE = _CHECKSUM.size + _FIELDS.size + CALL_START_SIZE
#: Enough to hold any head.
LONGEST_HEAD = 512
PADDING = (b"", b"\0\0\0", b"\0\0", b"\0")
_ONCE = 1
_HAS_DEDUP_KEY = 2
_MAX_ORIGIN = 64
_MAX_IDENTIFIER = 255
_ORDINAL_BITS = 40
_ORDINAL_MASK = (1 << _ORDINAL_BITS) - 1


class QueueEntry(NamedTuple):
    """A product in the queue. Its XDR info and padded data are the `wire_size` bytes at `offset` in `path`."""

    seq: int
    info: Info
    #: By the wall clock.
    inserted: float
    path: str
    offset: int
    wire_size: int
    #: Its source cannot be asked for it again.
    once: bool

    @property
    def info_size(self) -> int:
        return self.wire_size - (self.info.size + 3 & ~3)

    @property
    def data_offset(self) -> int:
        return self.offset + self.info_size


class Head(NamedTuple):
    entry: QueueEntry
    size: int
    steady: float
    dedup_key: bytes


def fit_for_wire(info: Info) -> Info:
    """`pipe` input may hold what LDM-6 cannot carry."""
    return info._replace(
        seconds=max(-(2**31), min(info.seconds, 2**31 - 1)),
        origin=info.origin[:_MAX_ORIGIN],
        identifier=info.identifier[:_MAX_IDENTIFIER],
    )


def fits_wire(info: Info) -> bool:
    return len(info.origin) <= _MAX_ORIGIN and len(info.identifier) <= _MAX_IDENTIFIER and abs(info.seconds) < 2**31


def pack_info(info: Info) -> bytes:
    """What `ldm.messages.write_info` writes, at a fifth of its cost."""
    seconds, microseconds, signature, origin, feedtype, sequence, identifier, size = info
    return b"".join(
        (
            _INFO_START.pack(seconds, microseconds, signature, len(origin)),
            origin.encode(WIRE_TEXT),
            PADDING[len(origin) & 3],
            _INFO_MIDDLE.pack(feedtype, sequence, len(identifier)),
            identifier.encode(WIRE_TEXT),
            PADDING[len(identifier) & 3],
            _DATA_SIZE.pack(size),
        )
    )


def pack_head(
    size: int,
    checksum: int,
    info: bytes,
    seq: int,
    times: tuple[float, float],
    offset: int,
    once: bool,
    dedup_key: bytes,
    seed: int,
) -> bytes:
    flags = (_ONCE if once else 0) | (_HAS_DEDUP_KEY if dedup_key else 0)
    fields = _FIELDS.pack(checksum, seq, *times, offset, flags, len(info), dedup_key)
    rest = fields + hereis_start(len(info) + (size + 3 & ~3)) + info
    return _CHECKSUM.pack(xxh3_64_intdigest(rest, seed)) + rest


def unpack_head(buffer: bytes, at: int, path: str, seed: int) -> Head | None:
    """None unless a sound head starts at `at`."""
    info_at = at + HEADER_SIZE
    if info_at > len(buffer):
        return None
    _, seq, wall, steady, offset, flags, info_size, dedup_key = _FIELDS.unpack_from(buffer, at + _CHECKSUM.size)
    end = info_at + info_size
    if xxh3_64_intdigest(buffer[at + _CHECKSUM.size : end], seed) != _CHECKSUM.unpack_from(buffer, at)[0]:
        return None
    seconds, microseconds, signature, length = _INFO_START.unpack_from(buffer, info_at)
    place = info_at + _INFO_START.size
    origin = buffer[place : place + length].decode(WIRE_TEXT)
    place += length + 3 & ~3
    feedtype, sequence, length = _INFO_MIDDLE.unpack_from(buffer, place)
    place += _INFO_MIDDLE.size
    identifier = buffer[place : place + length].decode(WIRE_TEXT)
    (size,) = _DATA_SIZE.unpack_from(buffer, end - _DATA_SIZE.size)
    info = Info(seconds, microseconds, signature, origin, feedtype, sequence, identifier, size)
    entry = QueueEntry(seq, info, wall, path, offset + HEADER_SIZE, info_size + (size + 3 & ~3), bool(flags & _ONCE))
    return Head(entry, end - at, steady, dedup_key if flags & _HAS_DEDUP_KEY else b"")


def checksum_of(data: Data) -> int:
    if not isinstance(data, LongData):
        return xxh3_64_intdigest(data)
    checksum = xxh3_64()
    for step in data.steps():
        checksum.update(step)
    return checksum.intdigest()


def holds_data(header: Buffer, data: Data) -> bool:
    """Whether the frame that begins with `header` was written with this data."""
    return bool(_CHECKSUM.unpack_from(header, _CHECKSUM.size)[0] == checksum_of(data))


def make_seq(run: int, ordinal: int) -> int:
    return run << _ORDINAL_BITS | ordinal


def ordinal_of(seq: int) -> int:
    return seq & _ORDINAL_MASK


def run_of(seq: int) -> int:
    return seq >> _ORDINAL_BITS


class Numbering:
    def __init__(self, run_starts: Iterable[int]) -> None:
        """`run_starts` rise, and have the first sequence number of each run that is still of interest."""
        self._starts = list(run_starts)
        self._ordinals = [ordinal_of(seq) for seq in self._starts]

    def seq(self, ordinal: int) -> int:
        start = self._starts[max(0, bisect_right(self._ordinals, ordinal) - 1)]
        return make_seq(run_of(start), ordinal)

    def ordinal(self, position: int) -> int:
        """Of the first product whose sequence number is `position` or more."""
        later = bisect_left(self._starts, make_seq(run_of(position) + 1, 0))
        return min(ordinal_of(position), self._ordinals[later]) if later < len(self._starts) else ordinal_of(position)
