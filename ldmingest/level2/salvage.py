"""What a reader can use of a file, and whether that is a whole volume. `fetch`, backfill and `replay` go by this."""

import contextlib
from typing import NamedTuple

from ..errors import Error
from ..runtime.buffer import Buffer
from .frames import RADIALS_PER_RECORD
from .inspection import Piece, read_through
from .keys import VolumeId
from .messages import LTR, MODEL_DATA, Contents, DecodeError, read_contents
from .outline import Outline, outline_of
from .records import FramingError, build_header, header_in_name, parse_header
from .scan import Scan
from .wrapping import Budget, TooLarge, Wrapping, is_tar, unwrap

#: So much of a file holds its scan pattern, even if that is in the first radial and the file is compressed.
HEAD_WITH_PATTERN = 256 << 10
#: Model data and long-term reflectivity may follow the last radial.
_MOST_RECORDS_AFTER_END = 2
#: A record with only a status message in it is smaller, and could make up the count for one that is missing.
_SMALLEST_WITH_RADIALS = 800


class Unusable(Error):
    """There is nothing in a file that a reader could use."""


class Salvage(NamedTuple):
    #: The file's own, or one made from its name. It is empty for a side file.
    header: bytes
    pieces: list[Piece]
    scan: Scan
    #: Why it is not whole, if it is not.
    lack: str | None
    #: What is odd, or was left out, and takes nothing from the volume.
    remarks: list[str]


def salvage(outline: Outline, name: str, budget: Budget, *, is_vouched_for: bool) -> Salvage:
    """Where a checksum vouches for the bytes, a volume whose ends agree with its framing is not read through."""
    if is_vouched_for and (whole := _at_a_glance(outline, budget)):
        return whole
    report, scan, pieces, lack = read_through(outline, name, budget)
    header = outline.header if report.site else b""
    if not header and scan.sweeps and (named := header_in_name(name)):
        header = build_header(*named)
    damage = [each.problem for each in report.damage if each.problem != lack]
    return Salvage(header, pieces, scan, lack, report.remarks + damage)


def _at_a_glance(outline: Outline, budget: Budget) -> Salvage | None:
    """The first record has the scan pattern. That and the last radial tell how many records there must be."""
    spans = outline.spans
    if outline.is_bare or outline.fault or outline.damage or len(spans) < 2:
        return None
    try:
        parse_header(outline.header)
        read = {0: read_contents(budget.unpack(outline.piece(spans[0])))}
        for end in reversed(range(1, len(spans))[-_MOST_RECORDS_AFTER_END - 1 :]):
            read[end] = read_contents(budget.unpack(outline.piece(spans[end])))
            if set(read[end].types) not in ({MODEL_DATA}, {LTR}):
                break
    except (FramingError, DecodeError):
        return None
    first = read[0]
    last = read[end]
    if first.runs or not last.ends_volume or first.pattern != (last.pattern or first.pattern):
        return None
    run = last.runs[-1]
    planned = [cut.radials for cut in first.cuts[: run.sweep]]  # a radar may end early, and skip the highest cuts
    if (
        len(planned) != run.sweep
        or planned[-1:] != [run.closes_at]
        or run.radials != RADIALS_PER_RECORD
        or sum(planned) != end * RADIALS_PER_RECORD
        or any(span.end - span.start < _SMALLEST_WITH_RADIALS for span in spans[1:end])
    ):
        return None
    pieces = [Piece(span, place + 1, read.get(place) or Contents()) for place, span in enumerate(spans)]
    return Salvage(
        outline.header, pieces, Scan(first.pattern, ended=True, health=first.health), None, list(outline.remarks)
    )


def size_as_in_file(header: bytes, pieces: list[Piece]) -> int | None:
    """If the header and the pieces, end to end, are the start of the file, their size."""
    ends = [len(header), *(piece.span.end for piece in pieces)]
    return ends[-1] if [piece.span.start for piece in pieces] == ends[:-1] else None


class CheckedFile(NamedTuple):
    #: With its compression taken off, and without what a reader would stumble over.
    data: bytes
    #: Whether `data` is all that came out of the wrappings, and nothing else.
    is_unchanged: bool
    wrappings: tuple[Wrapping, ...]
    #: None for a side file.
    volume: VolumeId | None
    version: str | None
    scan: Scan
    lack: str | None
    remarks: list[str]


def check_file(fetched: bytes, name: str = "", *, is_vouched_for: bool = False) -> CheckedFile:
    """Unwrap a volume or a side file, and salvage it. `name` tells what its header does not. Raises Unusable."""
    try:
        data, wrappings, damage, spent = unwrap(fetched)
        if is_tar(data):
            raise Unusable("it is a tar file, not one volume")
        budget = Budget(spent)
        outline = outline_of(data, name, budget)
        header, pieces, scan, lack, remarks = salvage(outline, name, budget, is_vouched_for=is_vouched_for)
    except TooLarge as error:
        raise Unusable(error) from None
    lack = damage or lack
    if lack and not (header and (scan.sweeps or not (damage or outline.fault or len(pieces) < len(outline.spans)))):
        raise Unusable(lack)
    kept = [outline.piece(piece.span) for piece in pieces]
    is_unchanged = header == outline.header and size_as_in_file(header, pieces) == len(data)
    volume, version = parse_header(header, name) if header else (None, None)
    usable = data if is_unchanged else b"".join([header, *kept])
    return CheckedFile(usable, is_unchanged, wrappings, volume, version, scan, lack, remarks)


def is_whole_as_it_is(data: bytes) -> bool:
    """For a file that is to stay under its name, untouched."""
    try:
        checked = check_file(data)
    except Unusable:
        return False
    return checked.is_unchanged and not checked.lack and not checked.wrappings


def read_start(start: Buffer) -> Scan:
    """The scan pattern and the radar's health, as far as the first bytes of a file tell them. It may be wrapped."""
    budget = Budget()
    scan = Scan()
    with contextlib.suppress(Error):
        outline = outline_of(unwrap(bytes(start)).data, "", budget)
        for place, span in enumerate(outline.spans[:2], 1):
            if scan.pattern is None:  # the radials of old years have it, and their metadata does not
                piece = outline.piece(span)
                scan.add(place, read_contents(piece if outline.is_bare else budget.unpack(piece)))
    return scan
