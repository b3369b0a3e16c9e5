"""The sweeps of a volume, pieced together from its records in any order."""

import json
from dataclasses import asdict, dataclass, field

from .messages import Contents


@dataclass(slots=True)
class SweepSummary:
    number: int
    angle: float
    radials: int = 0
    #: How many radials it has in all; known once its last one is seen.
    expected: int = 0
    last_record: int = 0
    announced: bool = False

    @property
    def whole(self) -> bool:
        return 0 < self.expected <= self.radials


@dataclass(slots=True)
class Scan:
    pattern: int | None = None
    cuts: list[float] = field(default_factory=list)
    sweeps: dict[int, SweepSummary] = field(default_factory=dict)
    ended: bool = False
    #: Of a volume that came as one file: the numbers that the records it lacks would have had.
    records_missing: list[int] = field(default_factory=list)

    def add(self, record: int, contents: Contents) -> None:
        if contents.cuts or self.pattern is None:
            self.pattern = contents.pattern
            self.cuts = [cut.angle for cut in contents.cuts]
        self.ended |= contents.ends_volume
        for run in contents.runs:
            sweep = self.sweeps.setdefault(run.sweep, SweepSummary(run.sweep, run.angle))
            sweep.radials += run.radials
            sweep.expected = run.closes_at or sweep.expected
            sweep.last_record = max(sweep.last_record, record)

    def angle(self, sweep: SweepSummary) -> float:
        """The angle that the pattern calls for, if known, else the antenna's measured one."""
        return self.cuts[sweep.number - 1] if 0 < sweep.number <= len(self.cuts) else sweep.angle

    def announce(self, prefix: int) -> list[SweepSummary]:
        """The whole sweeps within records 1 to `prefix` that have not been returned before."""
        fresh = [s for s in self.sweeps.values() if s.whole and s.last_record <= prefix and not s.announced]
        for sweep in fresh:
            sweep.announced = True
        return sorted(fresh, key=lambda sweep: sweep.number)

    def lacking(self) -> list[int]:
        """Sweeps that are absent or short. A radar may end early, so only its end rules later cuts out."""
        last = max([*self.sweeps, 0 if self.ended else len(self.cuts)])
        return [n for n in range(1, last + 1) if n not in self.sweeps or not self.sweeps[n].whole]

    def to_json(self) -> str:
        sweeps = [asdict(sweep) for sweep in self.sweeps.values()]
        saved = {"pattern": self.pattern, "cuts": self.cuts, "sweeps": sweeps, "ended": self.ended}
        return json.dumps(saved | {"records_missing": self.records_missing} if self.records_missing else saved)

    @classmethod
    def from_json(cls, text: str) -> "Scan":
        saved = json.loads(text)
        sweeps = {sweep["number"]: SweepSummary(**sweep) for sweep in saved["sweeps"]}
        return cls(saved["pattern"], saved["cuts"], sweeps, saved["ended"], saved.get("records_missing", []))
