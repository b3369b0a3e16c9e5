"""The sweeps of a volume, pieced together from its records in any order."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

from .frames import RADIALS_PER_RECORD
from .health import Health
from .messages import Contents

#: Angles that the antenna has measured are the same if they are no further apart. Planned ones are exact.
SAME_ANGLE = 0.15
MOST_RECORDS_IN_A_SWEEP = 720 // RADIALS_PER_RECORD


@dataclass(slots=True)
class SweepSummary:
    number: int
    angle: float
    radials: int = 0
    #: How many radials it has in all; known once its last one is seen.
    expected: int = 0
    last_record: int = 0
    announced: bool = False
    #: The record that has its first radial, whether or not that has come. 0 if that is not known.
    first_record: int = 0
    #: Of the first and the last radial that have come, in Unix seconds.
    started: float = 0.0
    ended: float = 0.0
    moments: list[str] = field(default_factory=list)

    @property
    def whole(self) -> bool:
        return 0 < self.expected <= self.radials


@dataclass(slots=True)
class Scan:
    """Its fields are part of the stored format."""

    pattern: int | None = None
    #: The angle of each sweep that the pattern calls for, and its radials.
    cuts: list[float] = field(default_factory=list)
    planned: list[int] = field(default_factory=list)
    sweeps: dict[int, SweepSummary] = field(default_factory=dict)
    ended: bool = False
    health: Health | None = None
    #: Of a volume that came as one file: the numbers that the records it lacks would have had.
    records_missing: list[int] = field(default_factory=list)
    #: Records that are held, and cannot be read.
    spoilt: list[int] = field(default_factory=list)
    #: Some of its records were stored without being read.
    has_unread: bool = False
    #: A record has had other radials than its number and the pattern call for.
    is_irregular: bool = False
    #: Holes up to this number no longer hold up the sweeps after them.
    waited: int = 0
    #: The sweeps that were given up for a hole.
    passed: list[int] = field(default_factory=list)

    def add(self, record: int, contents: Contents) -> None:
        if contents.cuts or self.pattern is None:
            self.pattern = contents.pattern
            self.cuts = [cut.angle for cut in contents.cuts]
            self.planned = [cut.radials for cut in contents.cuts]
        if contents.health and (record == 1 or not self.health):  # one among the radials tells of a later moment
            self.health = contents.health
        if contents.is_spoilt:
            self.spoilt.append(record)
        self.ended |= contents.ends_volume
        for run in contents.runs:
            sweep = self.sweeps.setdefault(run.sweep, SweepSummary(run.sweep, run.angle))
            sweep.radials += run.radials
            sweep.expected = run.closes_at or sweep.expected
            sweep.last_record = max(sweep.last_record, record)
            start = record - -(-(run.first - 1) // RADIALS_PER_RECORD)
            sweep.first_record = min(sweep.first_record or start, start)
            sweep.started = min(sweep.started or run.started, run.started)
            sweep.ended = max(sweep.ended, run.ended)
            sweep.moments = sweep.moments or list(run.moments)
            self.is_irregular |= bool(self.planned) and start != self.planned_records(run.sweep).start

    def angle(self, sweep: int) -> float:
        """The angle that the pattern calls for, if known, else the antenna's measured one."""
        return self.cuts[sweep - 1] if 0 < sweep <= len(self.cuts) else self.sweeps[sweep].angle

    def is_repeat(self, sweep: int) -> bool:
        """Whether the antenna has come back down to it, in mid-volume."""
        angle = self.angle(sweep)
        if 0 < sweep <= len(self.cuts):  # an airport radar may begin above its lowest angle
            return angle in self.cuts[: sweep - 1] and max(self.cuts[self.cuts.index(angle) : sweep]) > angle
        return any(each.angle > angle + SAME_ANGLE for each in self.sweeps.values() if each.number < sweep)

    def planned_records(self, sweep: int) -> range:
        """Empty for one that the pattern does not call for."""
        before, through = (sum(self.planned[:count]) // RADIALS_PER_RECORD for count in (sweep - 1, sweep))
        return range(2 + before, 2 + through)

    def records_of(self, sweep: int) -> range:
        """Those that hold it, or would."""
        found = self.sweeps.get(sweep)
        if found is None:
            return self.planned_records(sweep) or self._records_between(sweep)
        if found.expected:
            return range(found.first_record, found.last_record + 1)
        end = found.first_record + (len(self.planned_records(sweep)) or MOST_RECORDS_IN_A_SWEEP)
        following = self.sweeps.get(sweep + 1)
        shares_record = self.is_irregular or not self.planned
        return range(found.first_record, min(end, following.first_record + shares_record) if following else end)

    def _records_between(self, sweep: int) -> range:
        before = [each.last_record + 1 for each in self.sweeps.values() if each.number < sweep]
        after = [each.first_record for each in self.sweeps.values() if each.number > sweep]
        return range(max(before, default=2), min(after, default=0))

    def lacking(self) -> list[int]:
        """Sweeps that are absent or short. A radar may end early, so only its end rules later cuts out."""
        last = max([*self.sweeps, 0 if self.ended else len(self.cuts)])
        return [n for n in range(1, last + 1) if n not in self.sweeps or not self.sweeps[n].whole]

    def to_json(self, *, is_brief: bool = False) -> str:
        """The brief form is for a whole volume, whose row stays for days."""
        saved: dict[str, Any] = {"pattern": self.pattern, "cuts": [], "sweeps": [], "ended": self.ended}
        if self.health:
            saved["health"] = self.health.to_stored()
        if not is_brief:
            saved |= {name: value for name in _STORED_IF_SET if (value := getattr(self, name))}
            saved["sweeps"] = [asdict(sweep) for sweep in self.sweeps.values()]
        return json.dumps(saved)

    @classmethod
    def from_json(cls, text: str) -> "Scan":
        saved = json.loads(text)
        saved["sweeps"] = {sweep["number"]: SweepSummary(**sweep) for sweep in saved["sweeps"]}
        saved["health"] = Health.from_stored(saved.get("health"))
        return cls(**saved)


_STORED_IF_SET = ("cuts", "planned", "records_missing", "spoilt", "has_unread", "is_irregular", "waited", "passed")
