"""Cuts a volume of any era into the records that would carry it over LDM."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from ..runtime.buffer import Buffer
from .inspection import Piece
from .keys import Key, Kind
from .messages import LTR, MODEL_DATA, Contents
from .outline import Outline, outline_of
from .records import FramingError, Record, frame_record, parse_header
from .salvage import Salvage, salvage, size_as_in_file
from .wrapping import Budget

_EXTRAS = {MODEL_DATA: Kind.MODEL, LTR: Kind.LTR}

Mapper = Callable[[Callable[[Buffer], bytes], list[Buffer]], Iterable[bytes]]


class Cut(NamedTuple):
    records: list[Record]
    #: Whether the records were made here from bare messages.
    repacked: bool
    #: Whether the records, end to end, are the first bytes of the file.
    is_as_in_file: bool
    has_end: bool
    #: Why it is not whole. There is then no E record, or a hole in the numbers.
    lack: str | None
    remarks: list[str]


def cut_volume(data: Buffer, name: str = "", mapper: Mapper = map, *, spent: int = 0) -> Cut:
    """`data` is unwrapped, which took `spent` of the limit. `name` tells what the header does not. Raises Error.

    Compressing bare messages takes seconds; a `mapper` that uses threads spreads that over the cores.
    """
    budget = Budget(spent or len(data))
    outline = outline_of(data, name, budget)
    found = salvage(outline, name, budget, is_vouched_for=True)
    if found.lack and not found.scan.sweeps:
        found = _as_opaque(outline, found)
    volume, version = parse_header(found.header, name)
    if not found.pieces:
        raise FramingError(outline.fault.problem if outline.fault else "there is nothing after the volume header")
    kinds = _kinds(found, is_bare=outline.is_bare)
    numbers = [piece.number for piece in found.pieces]
    if found.lack and Kind.END in kinds and numbers[-1] == len(numbers):  # it is not known where the hole is
        numbers[kinds.index(Kind.END) :] = range(kinds.index(Kind.END) + 2, len(numbers) + 2)
    bodies: list[Buffer] = [outline.piece(piece.span) for piece in found.pieces]
    if outline.is_bare:
        bodies = [*mapper(frame_record, bodies[:-1]), frame_record(bodies[-1], last=Kind.END in kinds)]
    if kinds[0] is Kind.START:
        bodies[0] = found.header + bodies[0]
    records = [
        Record(Key(volume, number, kind, version), body)
        for number, kind, body in zip(numbers, kinds, bodies, strict=True)
    ]
    is_as_in_file = not outline.is_bare and kinds[0] is Kind.START and bool(size_as_in_file(found.header, found.pieces))
    return Cut(records, outline.is_bare, is_as_in_file, Kind.END in kinds, found.lack, found.remarks)


def _as_opaque(outline: Outline, found: Salvage) -> Salvage:
    """With no radials to go by, a file that ends where a record does is taken as whole."""
    contents = {piece.span: piece.contents for piece in found.pieces}
    pieces = [Piece(span, number, contents.get(span) or Contents()) for number, span in enumerate(outline.spans, 1)]
    has_metadata_alone = len(pieces) == 1 or outline.is_bare or bool(found.scan.cuts)
    is_marked = bool(pieces) and not outline.is_bare and outline.piece(pieces[-1].span)[0] >= 0x80  # a negative length
    found.scan.ended = (
        len(pieces) > 1 and not outline.damage and (is_marked or not (outline.fault or has_metadata_alone))
    )
    problem = outline.fault.problem if outline.fault else None
    if found.scan.ended:
        return found._replace(pieces=pieces, lack=None, remarks=outline.remarks + ([problem] if problem else []))
    return found._replace(pieces=pieces, lack=problem or "no radial ends the volume", remarks=outline.remarks)


def _kinds(found: Salvage, *, is_bare: bool) -> list[Kind]:
    pieces = found.pieces
    kinds = [Kind.START if piece.number == 1 else Kind.INTERMEDIATE for piece in pieces]
    last = len(pieces) - 1
    while not is_bare and last > 1 and (extra := _EXTRAS.get(next(iter(pieces[last].contents.types), 0))):
        kinds[last] = extra
        last -= 1
    if found.scan.ended and kinds[last] is not Kind.START:
        kinds[last] = Kind.END
    return kinds
