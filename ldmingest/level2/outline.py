"""How a file is made up, as its framing alone tells: which volume it holds, and where that one's records lie."""

import re
from dataclasses import dataclass, field
from datetime import timedelta
from typing import NamedTuple

from ..runtime.buffer import Buffer
from ..runtime.units import say_count
from .frames import has_bare_messages, size_of_bare_volume, split_frames
from .records import HEADER_SIZE, FramingError, fingerprint, has_header, header_in_name, parse_header, record_end
from .wrapping import Budget

#: The time in a file's name and that in its header may differ by this much.
_SAME_TIME = timedelta(seconds=60)
_CONTROL_SIZE = 4
#: It is looked for only after a fault. What follows it is still checked as any record is.
_START_OF_STREAM = re.compile(b"BZh[1-9]1AY&SY")


@dataclass(frozen=True, slots=True)
class Damage:
    offset: int
    problem: str


class RecordSpan(NamedTuple):
    start: int
    end: int


@dataclass(slots=True)
class Outline:
    data: memoryview
    #: Empty if the volume has none.
    header: bytes = b""
    #: Its records, or in an old file its runs of bare messages. None of them includes the header.
    spans: list[RecordSpan] = field(default_factory=list)
    is_bare: bool = False
    #: Why the last bytes of the file are in no span.
    fault: Damage | None = None
    #: What else was left out, and holds data.
    damage: list[Damage] = field(default_factory=list)
    #: What else was left out, and is worth nothing.
    remarks: list[str] = field(default_factory=list)

    def piece(self, span: RecordSpan) -> memoryview:
        return self.data[span.start : span.end]


@dataclass(slots=True)
class _Section:
    """What follows one volume header, or comes before the first."""

    start: int
    header: bytes
    spans: list[RecordSpan] = field(default_factory=list)


def outline_of(data: Buffer, name: str, budget: Budget) -> Outline:
    """`data` is unwrapped. Of several volumes, it takes the one that `name` means. Raises TooLarge."""
    outline = Outline(memoryview(data), is_bare=has_bare_messages(data))
    sections = (_sections_of_messages if outline.is_bare else _sections_of_records)(outline, budget)
    chosen = max(reversed(sections), key=lambda section: _rank(section, name))
    for other in sections:
        if other is not chosen and (other.header or other.spans):
            _leave_out(other, outline)
    outline.header = chosen.header
    outline.spans = chosen.spans if outline.is_bare else _without_repeats(chosen.spans, outline)
    if repeats := len(chosen.spans) - len(outline.spans):
        outline.remarks.append(f"it has {say_count(repeats, 'record')} twice")
    return outline


def _without_repeats(spans: list[RecordSpan], outline: Outline) -> list[RecordSpan]:
    first_with: dict[int, RecordSpan] = {}
    kept = []
    for span in spans:
        first = first_with.setdefault(fingerprint(outline.piece(span)), span)
        if first is span or outline.piece(first) != outline.piece(span):
            kept.append(span)
    return kept


def _sections_of_messages(outline: Outline, budget: Budget) -> list[_Section]:
    data = outline.data
    sections = []
    at = 0
    while at < len(data):
        budget.count_piece("volumes")
        section = _Section(at, bytes(data[at : at + HEADER_SIZE]))
        sections.append(section)
        size = size_of_bare_volume(data[at:])
        budget.count_messages(data[at + HEADER_SIZE : at + size])
        try:
            for start, end in split_frames(data[at : at + size]):
                section.spans.append(RecordSpan(at + start, at + end))
        except FramingError as error:
            outline.fault = Damage(section.spans[-1].end if section.spans else at + HEADER_SIZE, str(error))
        at += size
    return sections


def _sections_of_records(outline: Outline, budget: Budget) -> list[_Section]:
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
            section.spans.append(RecordSpan(at, record_end(data, at)))
            at = section.spans[-1].end
        except FramingError as error:
            where = f"record {records + 1}" if at or has_header(data) else "not a Level II file"
            at = _pass_over(outline, section, at, Damage(at if records else 0, f"{where}: {error}"))
        records += 1
    return list(sections.values())


def _pass_over(outline: Outline, section: _Section, at: int, damage: Damage) -> int:
    """There is no record at that place. Return where the next one starts, or else where the file ends."""
    data = outline.data
    # The fault may be in the length of the record before, which then reaches into the next.
    last = section.spans[-1] if section.spans and section.spans[-1].end == at else None
    found = _START_OF_STREAM.search(data, (last.start if last else at) + _CONTROL_SIZE + 1)
    start = found.start() - _CONTROL_SIZE if found else len(data)
    if start == at:  # it is that record which reaches too far
        found = _START_OF_STREAM.search(data, at + _CONTROL_SIZE + 1)
        start = found.start() - _CONTROL_SIZE if found else len(data)
    if start > at and section.spans and not bytes(data[at:start]).strip(b"\0"):
        outline.remarks.append(f"it has {say_count(start - at, 'zero byte')} from byte {at:,} on")
    elif not found:
        outline.fault = damage
    else:
        outline.damage.append(damage)
        if start < at:
            section.spans.pop()
    return start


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
