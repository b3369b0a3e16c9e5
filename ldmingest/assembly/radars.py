"""Each radar's run of volumes: which is the newest, and which numbers never showed up."""

from dataclasses import dataclass, field

from ..level2.keys import VolumeId

#: How far a radar's clock may run ahead of ours.
CLOCK_SLACK = 60.0
#: A volume dated further ahead than this has a wrong time.
WILD_FUTURE = 3600.0
_DAY = 86_400
_MAX_RADARS = 20_000


@dataclass(slots=True)
class _Radar:
    newest: VolumeId | None = None
    #: The earliest volume seen, if this run is the first to hear from the radar.
    first: VolumeId | None = None
    #: Numbers that were jumped over, and since when.
    jumped: dict[int, float] = field(default_factory=dict)
    #: Numbers that came since the newest volume, but with a time that put them out of sequence.
    misdated: set[int] = field(default_factory=set)


def numbers_between(earlier: VolumeId, later: VolumeId) -> list[int]:
    """The volume numbers that should lie between two volumes; none for a restart of numbering."""
    if later.number > earlier.number:
        between = list(range(earlier.number + 1, later.number))
    elif earlier.number >= 990 and 1 < later.number <= 10:
        between = [*range(earlier.number + 1, 1000), *range(1, later.number)]
    else:
        return []
    elapsed = (later.time - earlier.time).total_seconds()
    # After a day the numbers say nothing, and no radar scans a volume in half a minute.
    return between if elapsed <= _DAY and len(between) <= max(10, elapsed / 30) else []


class Radars:
    def __init__(self) -> None:
        self._radars: dict[tuple[str, int], _Radar] = {}
        self._with_jumps: set[tuple[str, int]] = set()
        self._subscribed_at: float | None = None

    def remember(self, newest: VolumeId) -> None:
        """Learn a radar's newest volume from an earlier run."""
        self._radars[newest.site, newest.testbed] = _Radar(newest)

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
                forgotten = next(iter(self._radars))
                del self._radars[forgotten]
                self._with_jumps.discard(forgotten)
            self._radars[name] = _Radar(first=volume)
        radar = self._radars[name]
        began = volume.time.timestamp()
        radar.jumped.pop(volume.number, None)
        if began <= wall + WILD_FUTURE and (radar.newest is None or volume > radar.newest):
            if radar.newest and (jumped := numbers_between(radar.newest, volume)):
                radar.jumped.update({number: now for number in jumped if number not in radar.misdated})
                self._with_jumps.add(name)
            radar.newest = volume
            radar.misdated.clear()
        else:
            radar.misdated.add(volume.number)
        if radar.first is None or volume > radar.first or radar.first.time.timestamp() - began > _DAY:
            return False
        radar.first = volume
        return began < self._subscribed_at + CLOCK_SLACK

    def take_skipped(self, before: float) -> list[tuple[str, int]]:
        """Site and number of each volume that was jumped over by `before` and has not come since."""
        skipped = []
        for name in sorted(self._with_jumps):
            jumped = self._radars[name].jumped
            for number in [number for number, since in jumped.items() if since <= before]:
                del jumped[number]
                skipped.append((name[0], number))
            if not jumped:
                self._with_jumps.remove(name)
        return skipped
