"""Cuts a volume of any era into the records that would carry it over LDM."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from ..runtime.buffer import Buffer
from .frames import has_bare_messages, split_frames
from .keys import Key, Kind
from .messages import LTR, MODEL_DATA, Contents, DecodeError, read_contents
from .records import HEADER_SIZE, FramingError, Record, frame_record, parse_header, split_records
from .wrapping import Budget

_EXTRAS = {MODEL_DATA: Kind.MODEL, LTR: Kind.LTR}
#: Status messages may follow the last radial, in records of their own.
_SEARCHED_FOR_THE_END = 4

Mapper = Callable[[Callable[[Buffer], bytes], list[Buffer]], Iterable[bytes]]


class Cut(NamedTuple):
    records: list[Record]
    #: Whether the records were made here from bare messages, and so are not slices of the file.
    repacked: bool
    #: Why there is no E record.
    cut_off: str | None
    #: Why the last bytes of the file are in no record.
    left_out: str | None


def cut_volume(data: Buffer, name: str = "", mapper: Mapper = map, *, spent: int = 0) -> Cut:
    """`data` is unwrapped, which took `spent` of the limit. `name` gives the site if the header has none. Raises Error.

    Compressing bare messages takes seconds; a `mapper` that uses threads spreads that over the cores.
    """
    view = memoryview(data)
    volume, version = parse_header(view, name)
    bare = has_bare_messages(view)
    budget = Budget(spent or len(view))
    if bare:
        budget.count_messages(view[HEADER_SIZE:])
    pieces: list[Buffer] = []
    left_out = None
    try:
        for start, end in split_frames(view) if bare else split_records(view):
            budget.count_piece("records")
            pieces.append(view[start:end])
    except FramingError as error:
        left_out = str(error)
    if not pieces:
        raise FramingError(left_out or "there is nothing after the volume header")

    extras: list[Kind] = []
    while not bare and len(pieces) - len(extras) > 2 and (kind := _extra_kind(pieces[-1 - len(extras)], budget)):
        extras.insert(0, kind)
    count = len(pieces) - len(extras)
    ended = count > 1 and _reaches_the_end(pieces[:count], budget, bare=bare, is_cut=bool(left_out))
    if bare:
        pieces = [*mapper(frame_record, pieces[:-1]), frame_record(pieces[-1], last=ended)]
        pieces[0] = bytes(view[:HEADER_SIZE]) + pieces[0]
    kinds = [Kind.START, *[Kind.INTERMEDIATE] * (count - 1), *extras]
    if ended:
        kinds[count - 1] = Kind.END
    records = [
        Record(Key(volume, number, kind, version), piece)
        for number, (kind, piece) in enumerate(zip(kinds, pieces, strict=True), 1)
    ]
    return Cut(records, bare, None if ended else left_out or "no radial ends the volume", left_out)


def _reaches_the_end(pieces: list[Buffer], budget: Budget, *, bare: bool, is_cut: bool) -> bool:
    if not bare and int.from_bytes(pieces[-1][:4], signed=True) < 0:  # how a radar marks its last record
        return True
    for piece in reversed(pieces[-_SEARCHED_FOR_THE_END:]):
        contents = _contents(piece, budget, bare=bare)
        if contents.runs:
            return contents.ends_volume
    # With no radials to go by, records are opaque, and a file that ends where a record does is taken as whole.
    return not is_cut and not bare


def _contents(piece: Buffer, budget: Budget, *, bare: bool = False) -> Contents:
    try:
        return read_contents(piece if bare else budget.unpack(piece))
    except (FramingError, DecodeError):
        return Contents()


def _extra_kind(record: Buffer, budget: Budget) -> Kind | None:
    return _EXTRAS.get(next(iter(_contents(record, budget).types), 0))
