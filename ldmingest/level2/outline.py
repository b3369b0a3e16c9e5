"""How a file is made up, as its framing alone tells: which volume it holds, and where that one's records lie."""

from dataclasses import dataclass, field
from datetime import timedelta
from typing import NamedTuple

from ..runtime.buffer import Buffer
from ..runtime.units import say_count
from .frames import has_bare_messages, split_frames
from .records import HEADER_SIZE, FramingError, fingerprint, has_header, header_in_name, parse_header, record_end
from .wrapping import Budget

#: The time in a file's name and that in its header may differ by this much.
_SAME_TIME = timedelta(seconds=60)


@dataclass(frozen=True, slots=True)
class Damage:
    offset: int
    problem: str


class Span(NamedTuple):
    start: int
    end: int


@dataclass(slots=True)
class Outline:
    data: memoryview
    #: Empty if the volume has none.
    header: bytes = b""
    #: Its records, or in an old file its runs of bare messages. None of them includes the header.
    spans: list[Span] = field(default_factory=list)
    is_bare: bool = False
    #: Why the last bytes of the file are in no span.
    fault: Damage | None = None
    #: What else was left out, and holds data.
    damage: list[Damage] = field(default_factory=list)
    #: What else was left out, and is worth nothing.
    remarks: list[str] = field(default_factory=list)

    def piece(self, span: Span) -> memoryview:
        return self.data[span.start : span.end]


@dataclass(slots=True)
class _Section:
    """What follows one volume header, or comes before the first."""

    start: int
    header: bytes
    spans: list[Span] = field(default_factory=list)


def outline_of(data: Buffer, name: str, budget: Budget) -> Outline:
    """`data` is unwrapped. Of several volumes, it takes the one that `name` means. Raises TooLarge."""
    outline = Outline(memoryview(data))
    if has_bare_messages(data):
        _outline_messages(outline, budget)
        return outline
    sections = _sections(outline, budget)
    chosen = max(reversed(sections), key=lambda section: _rank(section, name))
    for other in sections:
        if other is not chosen and (other.header or other.spans):
            _leave_out(other, outline)
    outline.header = chosen.header
    outline.spans = _without_repeats(chosen.spans, outline)
    if repeats := len(chosen.spans) - len(outline.spans):
        outline.remarks.append(f"it has {say_count(repeats, 'record')} twice")
    return outline


def _without_repeats(spans: list[Span], outline: Outline) -> list[Span]:
    first_with: dict[int, Span] = {}
    kept = []
    for span in spans:
        first = first_with.setdefault(fingerprint(outline.piece(span)), span)
        if first is span or outline.piece(first) != outline.piece(span):
            kept.append(span)
    return kept


def _outline_messages(outline: Outline, budget: Budget) -> None:
    outline.is_bare = True
    outline.header = bytes(outline.data[:HEADER_SIZE])
    budget.count_messages(outline.data[HEADER_SIZE:])
    try:
        for start, end in split_frames(outline.data):
            outline.spans.append(Span(start, end))
    except FramingError as error:
        outline.fault = Damage(outline.spans[-1].end if outline.spans else HEADER_SIZE, str(error))


def _sections(outline: Outline, budget: Budget) -> list[_Section]:
    """A header that comes again, as when its record was sent twice, goes on with its own section."""
    data = outline.data
    section = _Section(0, b"")
    sections = {b"": section}
    at = records = 0
    while at < len(data):
        budget.count_piece("records")
        if has_header(data[at:]) and len(data) > at + HEADER_SIZE:
            header = bytes(data[at : at + HEADER_SIZE])
            if header in sections:
                outline.remarks.append(f"its header comes again at byte {at:,}")
            section = sections.setdefault(header, _Section(at, header))
            at += HEADER_SIZE
            continue
        try:
            end = record_end(data, at)
        except FramingError as error:
            if records and not bytes(data[at:]).strip(b"\0"):
                outline.remarks.append(
                    f"{say_count(len(data) - at, 'zero byte follows', 'zero bytes follow')} its records"
                )
            else:
                where = f"record {records + 1}" if at or has_header(data) else "not a Level II file"
                outline.fault = Damage(at if records else 0, f"{where}: {error}")
            break
        section.spans.append(Span(at, end))
        records += 1
        at = end
    return list(sections.values())


def _rank(section: _Section, name: str) -> tuple[bool, bool, int, bool]:
    """A radar can give up a volume after its first record, and begin another within the second."""
    try:
        named = header_in_name(name)
        is_named = bool(named and abs(parse_header(section.header).volume.time - named.volume.time) <= _SAME_TIME)
    except FramingError:
        is_named = False
    return len(section.spans) > 1, is_named, len(section.spans), bool(section.header)


def _leave_out(section: _Section, outline: Outline) -> None:
    what = say_count(len(section.spans), "record")
    if section.header and len(section.spans) <= 1:
        size = HEADER_SIZE + sum(end - start for start, end in section.spans)
        outline.remarks.append(f"{size:,} bytes from byte {section.start:,} on are the start of another volume")
    else:
        whose = "of another volume" if section.header else "before its header"
        outline.damage.append(Damage(section.start, f"it also has {what} {whose}"))
