"""Gives a volume with holes the shape that Py-ART, MetPy and xradar all need. It is for copies, never for the volume.

They count sweeps by the radials that begin and end them, and xradar must have a metadata record. So the radials at the
edges of a hole are marked as such, and a sweep of which nothing came gets one record of radials that hold no data.
"""

import contextlib
import struct
from collections.abc import Mapping
from itertools import pairwise

from ..errors import Error
from ..runtime.buffer import Buffer
from .building import METADATA_FRAMES, build_metadata
from .messages import (
    END_OF_SWEEP,
    FRAME_SIZE,
    LEGACY_RADIAL,
    MESSAGE_HEADER,
    PADDING,
    RADIAL_TYPES,
    START_OF_SWEEP,
    START_OF_VOLUME,
    PlannedCut,
    block_places,
    message_spans,
    read_contents,
)
from .outline import outline_of
from .records import HEADER_SIZE, MAX_UNPACKED, frame_record, parse_header, unpack_record
from .salvage import salvage
from .scan import Scan
from .wrapping import Budget

_MIDDLE = 1
_LEGACY_HEADER_SIZE = 100
_MOMENT_HEADER = struct.Struct(">c7xH9xB8x")
#: Message 5 has room for no more.
_MOST_CUTS = 50


class _Radials:
    """The content of one record, open to change."""

    def __init__(self, record: Buffer) -> None:
        self._content = bytearray(unpack_record(record, MAX_UNPACKED))
        spans = (span for span in message_spans(self._content) if span.type in RADIAL_TYPES)
        view = memoryview(self._content)
        self._bodies = [(s.type == LEGACY_RADIAL, view[s.start + PADDING + MESSAGE_HEADER.size : s.end]) for s in spans]
        self.runs = read_contents(self._content).runs

    def mark(self, place: int, status: int) -> None:
        is_legacy, body = self._bodies[place]
        body[13 if is_legacy else 21] = status

    def blank_as(self, sweep: int) -> None:
        for place, (is_legacy, body) in enumerate(self._bodies):
            self.mark(place, _MIDDLE)
            body[17 if is_legacy else 22] = sweep
            for start, end in [(_LEGACY_HEADER_SIZE, len(body))] if is_legacy else _gates_in(body):
                body[start:end] = bytes(len(body[start:end]))
        self.mark(0, _start_of(sweep))
        self.mark(-1, END_OF_SWEEP)

    def pack(self) -> bytes:
        return frame_record(self._content)


def _start_of(sweep: int) -> int:
    return START_OF_VOLUME if sweep == 1 else START_OF_SWEEP


def _gates_in(body: Buffer) -> list[tuple[int, int]]:
    blocks = ((at + _MOMENT_HEADER.size, body[at : at + _MOMENT_HEADER.size]) for at in block_places(body))
    moments = ((start, _MOMENT_HEADER.unpack(block)) for start, block in blocks if block[:1] == b"D")
    return [(start, start + gates * bits // 8) for start, (_, gates, bits) in moments]


def mend(header: bytes, records: Mapping[int, Buffer], scan: Scan, *, ends_in_hole: bool) -> list[Buffer]:
    """The pieces of a file. `records` are by number, and have no header. Only those beside a hole are opened."""
    numbers = sorted(records)
    pieces: dict[int, list[Buffer]] = {number: [records[number]] for number in numbers}
    opened: dict[int, _Radials] = {}

    def radials_of(number: int) -> _Radials | None:
        try:
            found = opened.get(number) or _Radials(records[number])
        except (KeyError, Error):
            return None
        return opened.setdefault(number, found) if found.runs else None

    for before, after in pairwise([1, *(number for number in numbers if number > 1)]):
        if after > before + 1 and (later := radials_of(after)):
            earlier = radials_of(before)
            reached = earlier.runs[-1].sweep if earlier else 0
            if later.runs[0].sweep > reached:
                later.mark(0, _start_of(later.runs[0].sweep))
                if earlier:
                    earlier.mark(-1, END_OF_SWEEP)
            pieces[after][:0] = [_blank(records[after], sweep) for sweep in range(reached + 1, later.runs[0].sweep)]
    if ends_in_hole and (last := radials_of(numbers[-1])):
        last.mark(-1, END_OF_SWEEP)
    if 1 in records and not radials_of(1):
        pieces[1] = [_at_full_length(records[1])]
    for number, radials in opened.items():
        pieces[number][-1] = radials.pack()
    metadata = [] if 1 in records else [frame_record(_metadata_for(header, scan))]
    return [header, *metadata, *(piece for number in numbers for piece in pieces[number])]


def _at_full_length(metadata: Buffer) -> Buffer:
    """Old volumes have less of it than xradar expects."""
    with contextlib.suppress(Error):
        if len(content := unpack_record(metadata, MAX_UNPACKED)) < METADATA_FRAMES * FRAME_SIZE:
            return frame_record(bytes(content).ljust(METADATA_FRAMES * FRAME_SIZE, b"\0"))
    return metadata


def _blank(model: Buffer, sweep: int) -> bytes:
    radials = _Radials(model)
    radials.blank_as(sweep)
    return radials.pack()


def _metadata_for(header: bytes, scan: Scan) -> bytes:
    """The angles are those that the antenna measured. That of a sweep of which nothing came is not known, and is 0."""
    sweeps = [scan.sweeps.get(number) for number in range(1, min(max(scan.sweeps, default=0), _MOST_CUTS) + 1)]
    cuts = [PlannedCut(sweep.angle, 0, sweep.expected) if sweep else PlannedCut(0.0, 0, 0) for sweep in sweeps]
    return build_metadata(parse_header(header).volume.time, scan.pattern or 0, cuts)


def for_readers(data: bytes) -> bytes:
    """An unwrapped volume, mended if it has holes, and without what follows its last radial. Raises Error."""
    budget = Budget(len(data))
    outline = outline_of(data, "", budget)
    if outline.is_bare:  # xradar takes only whole frames, and none that is empty at the end
        body = outline.data[HEADER_SIZE : outline.spans[-1].end if outline.spans else 0]
        end = max((span.end for span in message_spans(body, with_empty=False)), default=FRAME_SIZE)
        return data[: HEADER_SIZE + end].ljust(HEADER_SIZE + end, b"\0")
    found = salvage(outline, "", budget, is_vouched_for=True)
    last = max((piece.number for piece in found.pieces if piece.contents.runs), default=0)
    records = {piece.number: outline.piece(piece.span) for piece in found.pieces if piece.number <= last}
    if not (records and found.header):
        return data
    return b"".join(mend(found.header, records, found.scan, ends_in_hole=not found.scan.ended))
