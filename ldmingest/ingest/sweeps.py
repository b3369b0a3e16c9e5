"""Which records must be read for the sweeps that someone wants, and when a sweep is announced. It does no I/O."""

import math
from collections.abc import Iterable, Iterator, Sequence

from ..level2.assembly.volume import WorkingVolume
from ..level2.keys import Key
from ..level2.messages import Contents
from ..level2.scan import MOST_RECORDS_IN_A_SWEEP, SAME_ANGLE, Scan
from ..runtime.log import log
from ..store.events import EventFilter, EventKind, SweepEvent, say_lacking

#: No scan pattern is still at this angle after this many sweeps, unless it has come back down to its lowest.
_USUAL_LOWEST = 0.5
_LAST_LOW_SWEEP = 6
_MOST_RADARS = 10_000


class SweepWatch:
    def __init__(self) -> None:
        #: By who asks.
        self.filters: dict[object, Sequence[EventFilter]] = {}
        #: For each volume with a hole: the times at which it was seen to reach further, and to which number.
        self._holes: dict[WorkingVolume, list[tuple[float, int]]] = {}
        #: Of each radar's last scan pattern, for a volume that has lost its own.
        self._lowest_angles: dict[str, float] = {}
        #: `tick` has nothing to do before this time.
        self.due = math.inf

    def ask(self, who: object, filters: Sequence[EventFilter]) -> None:
        """They take the place of those that it has asked with before."""
        self.filters.pop(who, None)
        if filters:
            self.filters[who] = filters

    def _filters_for(self, site: str) -> list[EventFilter]:
        return [each for filters in self.filters.values() for each in filters if each.has_site(site)]

    def needs(self, key: Key, volume: WorkingVolume | None) -> bool | None:
        """Whether a record of radials must be read. None if that depends on a scan pattern that is not known yet."""
        filters = self._filters_for(key.volume.site)
        if not filters or not all(each.lowest for each in filters):
            return bool(filters)
        scan = volume.scan if volume else None
        if not (volume and scan and scan.planned):
            return None
        lowest = (sweep for sweep in range(1, len(scan.cuts) + 1) if self._is_lowest(volume, scan, sweep))
        return scan.is_irregular or any(key.number in scan.planned_records(sweep) for sweep in lowest)

    def _is_lowest(self, volume: WorkingVolume, scan: Scan, sweep: int) -> bool:
        angle = scan.angle(sweep)
        if 0 < sweep <= len(scan.cuts):
            return angle == min(scan.cuts)
        if any(each.angle + SAME_ANGLE < angle for each in scan.sweeps.values()):
            return False
        if (known := self._lowest_angles.get(volume.id.site)) is not None:
            return angle <= known + SAME_ANGLE
        is_low_late = sweep > _LAST_LOW_SWEEP and angle <= _USUAL_LOWEST + SAME_ANGLE
        return min(scan.sweeps) <= 2 or scan.is_repeat(sweep) or is_low_late

    def note(self, volume: WorkingVolume, number: int, contents: Contents | None) -> list[SweepEvent]:
        """A record has been stored. `contents` is None if it was not read."""
        scan = volume.scan = volume.scan or Scan(has_unread=len(volume.index) > 1)
        if contents is None:
            scan.has_unread = True
        else:
            scan.add(number, contents)
            if contents.cuts and len(self._lowest_angles) < _MOST_RADARS:
                self._lowest_angles[volume.id.site] = min(scan.cuts)
        # The first record of a volume may show that the one before it lacks its end.
        if self.filters and (volume.index.prefix < volume.index.highest or number == 1):
            self.due = -math.inf
        return self._ready(volume, scan) if scan.sweeps else []

    def tick(
        self, volumes: Iterable[WorkingVolume], now: float, wait: float
    ) -> Iterator[tuple[WorkingVolume, list[SweepEvent]]]:
        """Of the open volumes, those in which a hole has been waited for long enough, with what that brings."""
        earlier = self._holes
        self._holes = {}
        self.due = math.inf
        for volume in volumes if self.filters else ():
            if (scan := volume.scan) and scan.sweeps and (last := _last_due(volume)) > _reach(volume, scan):
                marks = earlier.get(volume, [])
                if not marks or marks[-1][1] < last:
                    marks.append((now, last))
                self._holes[volume] = [mark for mark in marks if now - mark[0] < wait]
                self.due = min([self.due, *(since + wait for since, _ in self._holes[volume])])
                if waited := [through for since, through in marks if now - since >= wait]:
                    scan.waited = max(scan.waited, *waited)
                    yield volume, self._ready(volume, scan)

    def postpone(self, seconds: float) -> None:
        """Discount time in which we were not reading."""
        for marks in self._holes.values():
            marks[:] = [(since + seconds, through) for since, through in marks]

    def give_up(self, volume: WorkingVolume) -> list[SweepEvent]:
        if not (scan := volume.scan) or not scan.sweeps:
            return []
        scan.waited = volume.end or volume.index.highest + MOST_RECORDS_IN_A_SWEEP
        if volume.end is None and self._filters_for(volume.id.site):
            about = {"site": volume.id.site, "time": volume.id.iso_time, "last_sweep": max(scan.sweeps)}
            log.warning("a volume lacks its end, and any later sweeps", **about, always=True)
        return self._ready(volume, scan)

    def _ready(self, volume: WorkingVolume, scan: Scan) -> list[SweepEvent]:
        reach = _reach(volume, scan)
        events = []
        for number in range(1, max(*scan.sweeps, len(scan.planned)) + 1):
            sweep = scan.sweeps.get(number)
            if sweep and sweep.whole:
                if not sweep.announced and sweep.last_record <= reach:
                    sweep.announced = True
                    events.append(self._event(volume, scan, number, sweep.last_record))
            elif (scan.waited or scan.spoilt) and number not in scan.passed:
                records = scan.records_of(number)
                is_over = bool(records) and records[-1] <= (reach if sweep else min(reach, volume.index.highest))
                if is_over and self._pass(volume, scan, number, records) and sweep:
                    events.append(self._event(volume, scan, number, records[-1]))
        return events

    def _pass(self, volume: WorkingVolume, scan: Scan, sweep: int, records: range) -> bool:
        """False if it lacks nothing that was ours to have, as when nobody wanted it while it came."""
        first_ours = volume.index.lowest if volume.joined_late else 1
        lacking = [number for number in _lacking(volume, scan, records) if number >= first_ours]
        if lacking:
            scan.passed.append(sweep)
            angle = scan.angle(sweep) if sweep in scan.sweeps or sweep <= len(scan.cuts) else None
            may_be_lowest = angle is None or self._is_lowest(volume, scan, sweep)
            if any(may_be_lowest or not each.lowest for each in self._filters_for(volume.id.site)):
                about = {"site": volume.id.site, "time": volume.id.iso_time, "sweep": sweep, "angle": angle}
                log.warning("a sweep has a hole", **about, lacks=say_lacking(lacking, False), always=True)
        return bool(lacking)

    def _event(self, volume: WorkingVolume, scan: Scan, number: int, last_record: int) -> SweepEvent:
        sweep = scan.sweeps[number]
        is_lowest = self._is_lowest(volume, scan, number)
        return SweepEvent(
            EventKind.SWEEP,
            volume.id,
            volume.version,
            volume.name,
            size=volume.index.length(min(sweep.last_record, volume.index.prefix)),
            record=sweep.last_record,
            sweep=number,
            angle=scan.angle(number),
            first_record=sweep.first_record,
            read_from=_read_from(scan, number),
            started=sweep.started,
            ended=sweep.ended,
            moments=tuple(sweep.moments),
            is_lowest=is_lowest,
            is_repeat=scan.is_repeat(number) or (is_lowest and not scan.cuts and number > 2),
            is_partial=not sweep.whole,
            missing=tuple(_lacking(volume, scan, range(1, last_record + 1))),
            scan_pattern=scan.pattern,
            health=scan.health,
        )


def _read_from(scan: Scan, sweep: int) -> int:
    """The first record of the sweeps that lead up to this one and have all been read, or 0 if every record has."""
    while (earlier := scan.sweeps.get(sweep - 1)) and earlier.whole:
        sweep -= 1
    return scan.sweeps[sweep].first_record if scan.has_unread and sweep > 1 else 0


def _lacking(volume: WorkingVolume, scan: Scan, records: range) -> list[int]:
    return [number for number in records if number not in volume.index or number in scan.spoilt]


def _reach(volume: WorkingVolume, scan: Scan) -> int:
    """Every record up to this one has come, or is no longer waited for."""
    reach = max(volume.index.prefix, scan.waited)
    while reach + 1 in volume.index:
        reach += 1
    return reach


def _last_due(volume: WorkingVolume) -> int:
    """The last record that should have come by now. Once the next volume has begun, that is the end of its sweep."""
    lacks_end = volume.superseded and volume.end is None
    return volume.index.highest + MOST_RECORDS_IN_A_SWEEP * lacks_end
