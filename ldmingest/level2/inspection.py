"""Describe and verify the bytes of a Level II file: a volume, a partial one or a side file."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from ..runtime.buffer import Buffer
from .health import Health
from .ltr import MAX_LTR_SIZE, Ltr, decode_ltr
from .messages import LTR, MODEL_DATA, RADIAL, Contents, DecodeError, messages, read_contents
from .numbering import in_radars_order, number_records
from .outline import Damage, Outline, RecordSpan, outline_of
from .records import FramingError, parse_header
from .scan import Scan
from .wrapping import Budget, TooLarge

#: Real volumes have some hundreds at most. Damaged radials could call for any number.
_MOST_HOLES = 1000


@dataclass(frozen=True, slots=True)
class SweepReport:
    number: int
    angle: float
    radials: int
    whole: bool


@dataclass(slots=True)
class Report:
    """What a file holds, and what is wrong with it. Its fields are those of `ldmingest inspect --json`."""

    size: int
    file: str = ""
    kind: str = "unknown"
    site: str | None = None
    time: str | None = None
    number: int | None = None
    version: str | None = None
    records: int = 0
    messages: dict[int, int] = field(default_factory=dict)
    scan_pattern: int | None = None
    radials: int = 0
    sweeps: list[SweepReport] = field(default_factory=list)
    sweeps_missing: list[int] = field(default_factory=list)
    #: The numbers that they would have had, as far as the radials tell. Those after the last one here are not known.
    records_missing: list[int] = field(default_factory=list)
    ltr: Ltr | None = None
    damage: list[Damage] = field(default_factory=list)
    #: Why an undamaged file is still not whole.
    incomplete: list[str] = field(default_factory=list)
    #: What is odd about it, and takes nothing from its volume.
    remarks: list[str] = field(default_factory=list)
    health: Health | None = None

    @classmethod
    def unreadable(cls, problem: str) -> "Report":
        return cls(0, damage=[Damage(0, problem)])

    @property
    def ok(self) -> bool:
        return not self.damage and not self.incomplete


class Piece(NamedTuple):
    """A sound record, or a run of bare messages."""

    span: RecordSpan
    number: int
    contents: Contents


class FileReading(NamedTuple):
    report: Report
    scan: Scan
    pieces: list[Piece]
    #: Why those pieces are not a whole volume or side file, if they are not.
    lack: str | None


def inspect(data: bytes, name: str = "", wrapping_damage: str | None = None, *, spent: int = 0) -> Report:
    """`data` is unwrapped, which took `spent` of the limit. `name` gives the site if the header has none."""
    if wrapping_damage and not data:
        return Report.unreadable(wrapping_damage)
    budget = Budget(spent or len(data))
    try:
        report = read_through(outline_of(data, name, budget), name, budget).report
    except TooLarge as error:
        return Report(len(data), damage=[Damage(0, str(error))])
    if wrapping_damage:
        report.damage.insert(0, Damage(len(data), wrapping_damage))
    return report


def read_through(outline: Outline, name: str, budget: Budget) -> FileReading:
    """Decompress every record, which can take a second. Raises TooLarge."""
    inspector = _Inspector(outline, budget)
    inspector.read_header(name)
    for place, span in enumerate(outline.spans, 1):
        inspector.read_piece(place, span)
    return inspector.conclude()


class _Inspector:
    def __init__(self, outline: Outline, budget: Budget) -> None:
        self._outline = outline
        self._budget = budget
        self._report = Report(len(outline.data), remarks=list(outline.remarks))
        self._report.records = 0 if outline.is_bare else len(outline.spans)
        self._scan = Scan()
        self._types: Counter[int] = Counter()
        self._sound: list[tuple[RecordSpan, Contents]] = []
        self._starts: set[tuple[int, int]] = set()
        #: The first damage that came before the radial which ends the volume.
        self._loss: str | None = None

    def read_header(self, name: str) -> None:
        report = self._report
        if self._outline.header:
            report.kind = "volume"
            try:
                volume, report.version = parse_header(self._outline.header, name)
                report.site = volume.site
                report.time = volume.iso_time
                report.number = volume.number
            except FramingError as error:
                self._note(Damage(0, str(error)))

    def read_piece(self, place: int, span: RecordSpan) -> None:
        piece = self._outline.piece(span)
        try:
            content = piece if self._outline.is_bare else self._budget.unpack(piece)
            contents = read_contents(content)
        except FramingError as error:
            self._note(Damage(span.start, f"record {place}: {error}"))
        except DecodeError as error:
            self._note(Damage(span.start, str(error)))
        else:
            self._types += contents.types
            starts = {(run.sweep, run.first) for run in contents.runs}
            if self._outline.is_bare or not (starts and starts <= self._starts):  # radials that come twice count once
                self._scan.add(place, contents)
            self._starts |= starts
            self._sound.append((span, contents))
            if contents.types[LTR]:
                self._read_ltr(content)

    def _read_ltr(self, content: Buffer) -> None:
        """No reader of volumes looks into this message, and its form is not known for certain."""
        self._budget.spend(MAX_LTR_SIZE)
        try:
            self._report.ltr = decode_ltr(next(each.body for each in messages(content) if each.type == LTR))
        except DecodeError as error:
            self._report.remarks.append(f"message 30 cannot be decoded: {error}")

    def _note(self, damage: Damage) -> None:
        self._report.damage.append(damage)
        if not self._scan.ended:
            self._loss = self._loss or damage.problem

    def conclude(self) -> FileReading:
        report = self._report
        scan = self._scan
        if self._outline.fault:
            self._note(self._outline.fault)
        report.damage += self._outline.damage
        order = [] if self._outline.is_bare else in_radars_order([contents for _, contents in self._sound])
        if order != sorted(order):
            report.remarks.append("its records are out of order")
            self._sound = [self._sound[place] for place in order]
        report.messages = dict(sorted(self._types.items()))
        report.scan_pattern = scan.pattern
        report.health = scan.health
        report.sweeps = [
            SweepReport(s.number, scan.angle(s.number), s.radials, s.whole) for _, s in sorted(scan.sweeps.items())
        ]
        report.radials = sum(sweep.radials for sweep in report.sweeps)
        numbers = list(range(1, len(self._sound) + 1))
        if report.kind == "volume":
            numbers = self._judge_volume()
        elif self._types and set(self._types) <= {MODEL_DATA, LTR}:
            report.kind = "model data" if self._types[MODEL_DATA] else "long-term reflectivity"
        elif report.records:
            report.kind = "records"
            report.incomplete.append("there is no volume header")
            numbers = self._judge_volume() if scan.sweeps else numbers
        elif not report.size:
            self._note(Damage(0, "the file is empty"))
        pieces = [Piece(span, number, contents) for (span, contents), number in zip(self._sound, numbers, strict=True)]
        return FileReading(report, scan, pieces, self._loss or next(iter(report.incomplete), None))

    def _judge_volume(self) -> list[int]:
        """Return the number of each sound piece."""
        report = self._report
        scan = self._scan
        report.sweeps_missing = scan.lacking()
        if report.sweeps_missing:
            report.incomplete.append(f"sweeps absent or short: {', '.join(map(str, report.sweeps_missing))}")
        if not scan.ended:
            report.incomplete.append("no radial ends the volume")
        lacks_metadata = (
            bool(report.records or self._types[RADIAL])
            and report.version != "V01"
            and set(self._types) <= {2, 29, 30, 31}
        )
        if lacks_metadata:
            report.incomplete.append("there is no metadata record")
        records = [contents for _, contents in self._sound]
        numbers = list(range(1 + lacks_metadata, len(records) + 1 + lacks_metadata))
        if report.sweeps_missing and not self._outline.is_bare:
            with_holes = number_records(records, lacks_first=lacks_metadata)
            numbers = with_holes if max(with_holes, default=0) <= len(records) + _MOST_HOLES else numbers
        report.records_missing = scan.records_missing = sorted(set(range(1, max(numbers, default=0))) - set(numbers))
        return numbers
