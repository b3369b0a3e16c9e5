"""Decides what becomes of each record, and when a volume is whole, given up or past repair."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from ..keys import EXTRA_KINDS, Key, Kind, VolumeId
from ..scan import Scan
from .index import RecordIndex
from .radars import Radars
from .volume import FileId, Stage, WorkingVolume


@dataclass(frozen=True, slots=True)
class Rules:
    gap_timeout: float = 60.0
    idle_timeout: float = 900.0
    repair_window: float = 7200.0
    #: For how long a hole holds up the sweeps after it.
    sweep_wait: float = 5.0
    max_records: int = 10_000
    max_open_volumes: int = 5_000
    #: M and L wait for their volume, because they are to be appended to it.
    hold_extras: bool = False
    #: For a guest in a daemon's folder. The daemon may yet get what it lacks, so none of that is given up or lost.
    is_visiting: bool = False


class Refusal(Enum):
    """Why a record is not stored. Apart from DUPLICATE, the value is the metric's `reason`."""

    DUPLICATE = "duplicate"
    CONFLICT = "conflict"
    TOO_LATE = "too_late"
    TOO_MANY_RECORDS = "too_many_records"
    TOO_MANY_VOLUMES = "too_many_volumes"


class Decision(NamedTuple):
    """A volume changed its stage or its file is out of date. `write` says that its file is due."""

    volume: WorkingVolume
    write: bool


class Assembler:
    """Holds the volumes that can still change. The caller remembers the finished ones."""

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.radars = Radars()
        self.open: dict[FileId, WorkingVolume] = {}
        self.given_up: dict[FileId, WorkingVolume] = {}
        self._not_superseded: dict[tuple[str, int], set[WorkingVolume]] = {}
        self._decisions: list[Decision] = []
        #: Volumes that have no deadlines until a record is added to them.
        self.untimed: set[FileId] = set()
        #: `tick` has nothing to do before this time, unless the rules change.
        self.due = math.inf

    def find(self, key: FileId) -> WorkingVolume | None:
        return self.open.get(key) or self.given_up.get(key)

    def take_decisions(self) -> list[Decision]:
        decisions = self._decisions
        self._decisions = []
        return decisions

    def refusal(self, volume: WorkingVolume | None, number: int, kind: Kind, fingerprint: int) -> Refusal | None:
        """Judge a record without changing anything. None means that it should be stored."""
        if number > self.rules.max_records:
            return Refusal.TOO_MANY_RECORDS
        if volume is None:
            return Refusal.TOO_MANY_VOLUMES if len(self.open) >= self.rules.max_open_volumes else None
        if volume.imported:  # its file need not be cut into records as the feed cuts it
            return Refusal.DUPLICATE if volume.stage is Stage.WHOLE else Refusal.TOO_LATE
        if number in volume.index:
            return Refusal.DUPLICATE if volume.index.fingerprint(number) == fingerprint else Refusal.CONFLICT
        if volume.end is not None and (number > volume.end or kind is Kind.END):
            return Refusal.CONFLICT
        if volume.stage is Stage.WHOLE:  # its whole file was found on disk
            return Refusal.DUPLICATE
        return Refusal.TOO_LATE if volume.stage is Stage.EXPIRED else None

    def begin(self, key: Key, file_kind: str, name: str, now: float, wall: float) -> WorkingVolume:
        volume = WorkingVolume(
            key.volume, file_kind, key.version, name, first_arrival=wall, end=1 if file_kind else None
        )
        if not file_kind:
            volume.joined_late = self.radars.note(volume.id, now, wall)
        self.restore(volume, now)
        return volume

    def restore(self, volume: WorkingVolume, now: float) -> None:
        """Take up a volume, new or from an earlier run. Its deadlines start now."""
        volume.quiet_since = volume.given_up_at = now
        if volume.stage is Stage.GIVEN_UP:
            self.given_up[volume.key] = volume
            self._watch(volume)
            return
        self.open[volume.key] = volume
        if not volume.file_kind:
            newest = self.radars.newest(volume.id)
            volume.superseded = newest is not None and _follows(newest, volume.id)
            peers = self._not_superseded.setdefault((volume.id.site, volume.id.testbed), set())
            for earlier in [peer for peer in peers if _follows(volume.id, peer.id)]:
                earlier.superseded = True
                peers.remove(earlier)
                self._watch(earlier)
            if not volume.superseded:
                peers.add(volume)
        self._watch(volume)

    def add(self, volume: WorkingVolume, number: int, kind: Kind, size: int, fingerprint: int, now: float) -> int:
        """Count in a stored record. Return how many held records it shows to lie past the end."""
        strays = 0
        if self.untimed and volume.key in self.untimed:
            self.untimed.remove(volume.key)
            self.due = now
        volume.index.add(number, size, fingerprint)
        volume.quiet_since = now
        if kind is Kind.END:
            volume.end = number
            strays = volume.index.drop_after(number)
            if not volume.is_complete:
                self._watch(volume)
        if volume.is_complete:
            if not (volume.file_kind and self.rules.hold_extras):
                self.finish(volume)
        elif volume.stage is Stage.GIVEN_UP:
            volume.unwritten = True
            self._watch(volume)
        return strays

    def finish(self, volume: WorkingVolume, *, write: bool = True) -> None:
        """Declare it whole, and release the extras that waited for it."""
        self._leave(volume, Stage.WHOLE, write)
        if not volume.file_kind:
            for kind in EXTRA_KINDS:
                if extra := self.open.get((volume.id, kind.value)):
                    self.finish(extra)

    def replace(self, volume: WorkingVolume, index: RecordIndex, scan: Scan | None, *, whole: bool) -> None:
        """A fetched file takes the place of the records that a volume has."""
        volume.index = index
        volume.end = len(index) if whole else None
        volume.imported = True
        volume.joined_late = False
        volume.scan = scan
        if whole:
            self.finish(volume)
        else:
            self._leave(volume, Stage.EXPIRED, True)

    def expire(self, volume: WorkingVolume) -> None:
        """Close its repair window."""
        self._leave(volume, Stage.EXPIRED, volume.unwritten)

    def give_up(self, volume: WorkingVolume, now: float) -> None:
        """Have it written with its holes."""
        self._leave(volume, Stage.GIVEN_UP, True)
        volume.given_up_at = now
        self.given_up[volume.key] = volume
        self._watch(volume)

    def _deadline(self, volume: WorkingVolume) -> float:
        rules = self.rules
        if volume.file_kind and self.find((volume.id, "")):
            return math.inf  # it waits for its volume
        if volume.stage is not Stage.GIVEN_UP:
            return volume.quiet_since + (rules.gap_timeout if volume.is_ending else rules.idle_timeout)
        rewrite = volume.quiet_since + rules.gap_timeout if volume.unwritten else math.inf
        return min(rewrite, volume.given_up_at + rules.repair_window)

    def _watch(self, volume: WorkingVolume) -> None:
        """Its deadline may have come nearer."""
        is_over_limit = len(self.given_up) > self.rules.max_open_volumes
        self.due = min(self.due, -math.inf if is_over_limit else self._deadline(volume))

    def tick(self, now: float) -> None:
        """Act on every deadline that has passed."""
        rules = self.rules
        for volume in [v for v in self.open.values() if v.key not in self.untimed and self._deadline(v) <= now]:
            if volume.file_kind:
                self.finish(volume)
            else:
                self.give_up(volume, now)
        excess = len(self.given_up) - rules.max_open_volumes
        for place, volume in enumerate(list(self.given_up.values())):
            if self.untimed and volume.key in self.untimed:
                continue
            if place < excess or volume.given_up_at + rules.repair_window <= now:
                self.expire(volume)
            elif self._deadline(volume) <= now:
                volume.unwritten = False
                self._decisions.append(Decision(volume, True))
        timed = (v for v in (*self.open.values(), *self.given_up.values()) if v.key not in self.untimed)
        self.due = min(map(self._deadline, timed), default=math.inf)

    def postpone(self, seconds: float, now: float) -> None:
        """Discount time in which we were not reading: a radar is not to blame for our pause."""
        for volume in (*self.open.values(), *self.given_up.values()):
            volume.quiet_since = min(volume.quiet_since + seconds, now)
        self.postpone_expiry(seconds, now)
        self.radars.postpone(seconds)

    def postpone_sound_volumes(self, seconds: float, now: float) -> None:
        """Discount a pause for lack of room. The deadlines of volumes with holes run on, since they free room."""
        for volume in self.open.values():
            if not (volume.is_ending or volume.index.prefix < volume.index.highest):
                volume.quiet_since = min(volume.quiet_since + seconds, now)
        self.radars.postpone(seconds)

    def postpone_expiry(self, seconds: float, now: float) -> None:
        """Discount time in which no straggler could have come."""
        for volume in self.given_up.values():
            volume.given_up_at = min(volume.given_up_at + seconds, now)

    def _leave(self, volume: WorkingVolume, stage: Stage, write: bool) -> None:
        self.open.pop(volume.key, None)
        self.given_up.pop(volume.key, None)
        radar = (volume.id.site, volume.id.testbed)
        if (peers := self._not_superseded.get(radar)) is not None:
            peers.discard(volume)
            if not peers:
                del self._not_superseded[radar]
        if stage is Stage.EXPIRED:  # its side files now have deadlines of their own
            self.due = -math.inf
        volume.stage = stage
        volume.unwritten = False
        self._decisions.append(Decision(volume, write))


def _follows(later: VolumeId, earlier: VolumeId) -> bool:
    if later.stamp == earlier.stamp and abs(later.number - earlier.number) > 500:
        return later.number < earlier.number  # restarted within a second, across the wrap
    return later > earlier
