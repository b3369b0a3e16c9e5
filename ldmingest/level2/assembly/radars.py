"""Each radar's run of volumes: which is the newest, and which numbers should lie between two of them."""

import math
from collections import deque
from dataclasses import dataclass

from ..keys import VolumeId

#: How far a radar's clock may run ahead of ours.
CLOCK_SLACK = 60.0
#: A volume dated further ahead than this has a wrong time, unless it is our clock that is wrong.
WILD_FUTURE = 3600.0
HIGHEST_NUMBER = 999
_DAY = 86_400
_MAX_RADARS = 20_000
#: The least and the most that a radar takes for a volume, with a margin.
_QUICKEST_SECONDS = 150
_SLOWEST_SECONDS = 660
#: A jump of so few numbers is believed whatever the times say.
_SHORT_JUMP = 10

#: A site and its testbed.
RadarId = tuple[str, int]


@dataclass(slots=True)
class _Radar:
    newest: VolumeId | None = None
    #: The earliest volume seen, if this run is the first to hear from the radar.
    first: VolumeId | None = None
    last_to_arrive: VolumeId | None = None


def numbers_between(earlier: VolumeId, later: VolumeId) -> list[int]:
    """The volume numbers that should lie between two volumes; none for a restart of numbering."""
    elapsed = _seconds_between(earlier, later)
    if later.number > earlier.number:
        between = list(range(earlier.number + 1, later.number))
        # No radar scans a volume in half a minute.
        is_believable = elapsed <= _DAY and len(between) <= max(_SHORT_JUMP, elapsed / 30)
        return between if is_believable or _fits_the_pace(len(between), elapsed) else []
    between = [*range(earlier.number + 1, HIGHEST_NUMBER + 1), *range(1, later.number)]
    is_near_wrap = earlier.number > HIGHEST_NUMBER - _SHORT_JUMP
    if later.number <= 1:  # just what a restart looks like
        return between if is_near_wrap and _fits_the_pace(len(between), elapsed, quickest=210) else []
    is_short = is_near_wrap and later.number <= _SHORT_JUMP and elapsed <= _DAY
    return between if is_short or _fits_the_pace(len(between), elapsed) else []


def _fits_the_pace(missing: int, elapsed: float, quickest: float = _QUICKEST_SECONDS) -> bool:
    return quickest <= elapsed / (missing + 1) <= _SLOWEST_SECONDS


def _seconds_between(earlier: VolumeId, later: VolumeId) -> float:
    return (later.time - earlier.time).total_seconds()


def _continues(earlier: VolumeId | None, later: VolumeId) -> bool:
    return earlier is not None and 0 < _seconds_between(earlier, later) <= WILD_FUTURE


def is_wild(volume: VolumeId, wall: float) -> bool:
    return volume.time.timestamp() > wall + WILD_FUTURE


class Radars:
    def __init__(self) -> None:
        self._radars: dict[RadarId, _Radar] = {}
        self._subscribed_at: float | None = None
        #: Each volume that became its radar's newest, and when, not counting the time in which we did not read.
        self._advances: deque[tuple[float, VolumeId]] = deque()
        self._paused_seconds = 0.0

    def remember(self, newest: VolumeId, now: float) -> None:
        """Learn a radar's newest volume from an earlier run."""
        self._radars[newest.site, newest.testbed] = _Radar(newest)
        self._advances.append((now - self._paused_seconds, newest))

    def newest(self, volume: VolumeId) -> VolumeId | None:
        radar = self._radars.get((volume.site, volume.testbed))
        return radar.newest if radar else None

    def note(self, volume: VolumeId, now: float, wall: float) -> bool:
        """Take note of a new volume. Return whether it began before we first heard its radar."""
        if self._subscribed_at is None:
            self._subscribed_at = wall
        name = (volume.site, volume.testbed)
        if name not in self._radars:
            if len(self._radars) >= _MAX_RADARS:
                del self._radars[next(iter(self._radars))]
            self._radars[name] = _Radar(first=volume)
        radar = self._radars[name]
        if _becomes_newest(radar, volume, wall):
            radar.newest = volume
            self._advances.append((now - self._paused_seconds, volume))
        radar.last_to_arrive = volume
        if radar.first is None or volume > radar.first or _seconds_between(volume, radar.first) > _DAY:
            return False
        radar.first = volume
        return volume.time.timestamp() < self._subscribed_at + CLOCK_SLACK

    def postpone(self, seconds: float) -> None:
        self._paused_seconds += seconds

    @property
    def first_advance(self) -> float:
        """The earliest time for which `take_advances` has something."""
        return self._advances[0][0] + self._paused_seconds if self._advances else math.inf

    def take_advances(self, before: float) -> dict[RadarId, VolumeId]:
        """For each radar that has moved on since the last call, the volume that was its newest at `before`."""
        reached = {}
        while self._advances and self._advances[0][0] <= before - self._paused_seconds:
            volume = self._advances.popleft()[1]
            reached[volume.site, volume.testbed] = volume
        return reached


def _becomes_newest(radar: _Radar, volume: VolumeId, wall: float) -> bool:
    """Either clock may be wrong for a while, so neither one wild volume nor a step of ours decides for good."""
    newest = radar.newest
    if is_wild(volume, wall):
        is_part_of_a_run = _continues(newest, volume) or _continues(radar.last_to_arrive, volume)
        return is_part_of_a_run and (newest is None or volume > newest)
    if newest is None or volume > newest:
        return True
    return is_wild(newest, wall) and _seconds_between(volume, newest) > WILD_FUTURE
