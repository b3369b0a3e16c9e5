"""Describe and verify the bytes of a Level II file: a volume, a partial one or a side file."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from ..runtime.buffer import Buffer
from .frames import has_bare_messages, split_frames
from .keys import VolumeId
from .ltr import MAX_LTR_SIZE, Ltr, decode_ltr
from .messages import LTR, MODEL_DATA, DecodeError, messages, read_contents
from .records import HEADER_SIZE, FramingError, has_header, parse_header, split_records
from .scan import Scan
from .wrapping import Budget, TooLarge, Wrapping, is_tar, unwrap


@dataclass(frozen=True, slots=True)
class Damage:
    offset: int
    problem: str


@dataclass(frozen=True, slots=True)
class SweepReport:
    number: int
    angle: float
    radials: int
    whole: bool


@dataclass(slots=True)
class Report:
    size: int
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
    ltr: Ltr | None = None
    damage: list[Damage] = field(default_factory=list)
    #: Why an undamaged file is still not whole.
    incomplete: list[str] = field(default_factory=list)

    @classmethod
    def unreadable(cls, problem: str) -> "Report":
        return cls(0, damage=[Damage(0, problem)])

    @property
    def ok(self) -> bool:
        return not self.damage and not self.incomplete


def inspect(data: bytes, name: str = "", wrapping_damage: str | None = None, *, spent: int = 0) -> Report:
    """`data` is unwrapped, which took `spent` of the limit. `name` gives the site if the header has none."""
    if wrapping_damage and not data:
        return Report.unreadable(wrapping_damage)
    inspector = _Inspector(data, Budget(spent or len(data)))
    try:
        inspector.read(name)
    except TooLarge as error:
        return Report(len(data), damage=[Damage(0, str(error))])
    report = inspector.conclude()
    if wrapping_damage:
        report.damage.insert(0, Damage(len(data), wrapping_damage))
    return report


class _Inspector:
    def __init__(self, data: bytes, budget: Budget) -> None:
        self._budget = budget
        self._data = memoryview(data)
        self._report = Report(len(data))
        self._scan = Scan()
        self._types: Counter[int] = Counter()

    def read(self, name: str) -> None:
        data = self._data
        report = self._report
        if has_header(data):
            report.kind = "volume"
            try:
                volume, report.version = parse_header(data, name)
                report.site = volume.site
                report.time = volume.iso_time
                report.number = volume.number
            except FramingError as error:
                report.damage.append(Damage(0, str(error)))
        if has_bare_messages(data):
            self._read_frames()
        else:
            self._read_records()

    def _read_records(self) -> None:
        data = self._data
        report = self._report
        end = 0
        try:
            for start, end in split_records(data):
                self._budget.count_piece("records")
                report.records += 1
                try:
                    self._read_content(start, self._budget.unpack(data[start:end]))
                except FramingError as error:
                    report.damage.append(Damage(start, f"record {report.records}: {error}"))
        except FramingError as error:
            where = f"record {report.records + 1}" if end or report.site else "not a Level II file"
            report.damage.append(Damage(end, f"{where}: {error}"))

    def _read_frames(self) -> None:
        self._budget.count_messages(self._data[HEADER_SIZE:])
        end = HEADER_SIZE
        try:
            for start, end in split_frames(self._data):
                self._read_content(start, self._data[start:end])
        except FramingError as error:
            self._report.damage.append(Damage(end, str(error)))

    def _read_content(self, offset: int, content: Buffer) -> None:
        try:
            contents = read_contents(content)
            self._types += contents.types
            self._scan.add(self._report.records, contents)
            if contents.types[LTR]:
                self._budget.spend(MAX_LTR_SIZE)
                self._report.ltr = decode_ltr(next(m.body for m in messages(content) if m.type == LTR))
        except DecodeError as error:
            self._report.damage.append(Damage(offset, str(error)))

    def conclude(self) -> Report:
        report = self._report
        scan = self._scan
        report.messages = dict(sorted(self._types.items()))
        report.scan_pattern = scan.pattern
        report.sweeps = [SweepReport(s.number, scan.angle(s), s.radials, s.whole) for s in scan.sweeps.values()]
        report.radials = sum(sweep.radials for sweep in report.sweeps)
        if report.kind == "volume":
            report.sweeps_missing = scan.lacking()
            if report.sweeps_missing:
                report.incomplete.append(f"sweeps absent or short: {', '.join(map(str, report.sweeps_missing))}")
            if not scan.ended:
                report.incomplete.append("no radial ends the volume")
            if report.records and report.version != "V01" and set(self._types) <= {2, 29, 30, 31}:
                report.incomplete.append("there is no metadata record")
        elif self._types and set(self._types) <= {MODEL_DATA, LTR}:
            report.kind = "model data" if self._types[MODEL_DATA] else "long-term reflectivity"
        elif report.records:
            report.kind = "records"
            report.incomplete.append("there is no volume header")
        elif not report.size:
            report.damage.append(Damage(0, "the file is empty"))
        return report


class CheckedFile(NamedTuple):
    #: The file with its compression taken off.
    data: bytes
    wrappings: tuple[Wrapping, ...]
    #: None if the file has no sound volume header, as a side file has not.
    volume: VolumeId | None
    version: str | None
    report: Report

    @property
    def is_whole_volume(self) -> bool:
        return self.volume is not None and self.report.ok

    @property
    def problem(self) -> str | None:
        """The first thing that is wrong with it. A sound side file has none."""
        return next(iter([damage.problem for damage in self.report.damage] + self.report.incomplete), None)


def check_file(fetched: bytes, name: str = "") -> CheckedFile:
    """Unwrap a file and read all of it, which can take a second. `name` gives the site if the header has none."""
    try:
        data, wrappings, damage, spent = unwrap(fetched)
    except TooLarge as error:
        return CheckedFile(b"", (), None, None, Report.unreadable(str(error)))
    if is_tar(data):
        return CheckedFile(data, wrappings, None, None, Report.unreadable("it is a tar file, not one volume"))
    report = inspect(data, name, damage, spent=spent)
    volume, version = parse_header(data, name) if report.site else (None, None)
    return CheckedFile(data, wrappings, volume, version, report)
