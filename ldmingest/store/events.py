"""What the store announces once it is safely on disk. Each kind of event has a class of its own."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from enum import StrEnum
from itertools import groupby
from typing import Any, NamedTuple

from ..level2.assembly.volume import WorkingVolume
from ..level2.health import Health
from ..level2.keys import Key, Kind, VolumeId
from ..runtime.units import iso


class EventKind(StrEnum):
    """The values are what users write in `on = [...]`, and part of the stored format."""

    COMPLETE = "complete"
    PARTIAL = "partial"
    REPAIRED = "repaired"
    EXTRA = "extra"
    SWEEP = "sweep"
    RECORD = "record"
    LOST = "lost"


VOLUME_KINDS = (EventKind.COMPLETE, EventKind.PARTIAL, EventKind.REPAIRED)


@dataclass(frozen=True, slots=True)
class Event:
    kind: EventKind
    volume: VolumeId
    version: str
    #: For one that is being delivered: how many older ones of its radar were left out in its favour.
    passed: int = field(default=0, kw_only=True)

    def to_json(self) -> str:
        """The stored form."""
        stated = {f.name: value for f in fields(self) if (value := getattr(self, f.name)) != f.default}
        return json.dumps(stated, default=Health.to_stored)

    @staticmethod
    def from_json(text: str) -> "Event":
        saved = json.loads(text)
        saved |= {"kind": EventKind(saved["kind"]), "volume": VolumeId(*saved["volume"])}
        saved |= {name: tuple(saved[name]) for name in ("missing", "moments") if name in saved}
        if "health" in saved:
            saved["health"] = Health.from_stored(saved["health"])
        return _CLASSES[saved["kind"]](**saved)

    def public(self) -> dict[str, Any]:
        """The form that `/events` and MQTT carry."""
        passed = {"passed": self.passed} if self.passed else {}
        return {"event": self.kind.value, **describe_volume(self.volume, self.version), **passed}


@dataclass(frozen=True, slots=True)
class VolumeEvent(Event):
    """A volume's file has appeared: complete, partial or repaired."""

    #: Relative to the data directory.
    path: str
    size: int = 0
    records: int = 0
    #: The numbers of the records that it lacks.
    missing: tuple[int, ...] = ()
    end_missing: bool = False
    joined_late: bool = False
    #: How many records are missing, as the metric counts them.
    lost: int = 0
    #: It was fetched as one file, and did not come from a feed.
    imported: bool = False
    health: Health | None = None

    def with_holes_of(self, volume: WorkingVolume) -> "VolumeEvent":
        return replace(
            self,
            missing=tuple(volume.holes),
            end_missing=volume.lacks_end,
            joined_late=volume.lacks_excused_start,
            lost=volume.missing,
        )

    def public(self) -> dict[str, Any]:
        return Event.public(self) | {
            "path": self.path,
            "size": self.size,
            "records": self.records,
            "missing": list(self.missing),
            "end_missing": self.end_missing,
            "joined_late": self.joined_late,
            "health": self.health and asdict(self.health),
        }


@dataclass(frozen=True, slots=True)
class ExtraEvent(Event):
    """An M or L record has been written, to a side file or to the end of its volume's file."""

    path: str
    size: int = 0
    #: `M` or `L`.
    status: str = ""

    def public(self) -> dict[str, Any]:
        return Event.public(self) | {"path": self.path, "size": self.size, "kind": self.status}


@dataclass(frozen=True, slots=True)
class SweepEvent(Event):
    """A sweep is over, and nothing before it is still waited for."""

    #: The name that the volume will get.
    path: str
    #: The size of the volume through this sweep, or up to its first hole, and the sweep's last record.
    size: int = 0
    record: int = 0
    sweep: int = 0
    angle: float = 0.0
    first_record: int = 0
    #: Radials before this record may not have been read, so nobody knows whether they can be.
    read_from: int = 0
    #: In Unix seconds. An earlier release did not note them.
    started: float = 0.0
    ended: float = 0.0
    moments: tuple[str, ...] = ()
    is_lowest: bool = False
    is_repeat: bool = False
    #: It has a hole itself.
    is_partial: bool = False
    #: The numbers of the records that the volume lacks, up to the end of this sweep.
    missing: tuple[int, ...] = ()
    scan_pattern: int | None = None
    health: Health | None = None

    @property
    def outcome(self) -> str:
        return (EventKind.PARTIAL if self.is_partial else EventKind.COMPLETE).value

    @property
    def span(self) -> tuple[float, float]:
        return self.started or self.volume.time.timestamp(), self.ended or self.volume.time.timestamp()

    def public(self) -> dict[str, Any]:
        return Event.public(self) | {
            "path": self.path,
            "elevation_number": self.sweep,
            "elevation_angle": self.angle,
            "prefix_bytes": self.size,
            "started": iso(self.span[0]),
            "ended": iso(self.span[1]),
            "moments": list(self.moments),
            "lowest": self.is_lowest,
            "repeat": self.is_repeat,
            "outcome": self.outcome,
            "first_record": self.first_record,
            "missing": list(self.missing),
            "scan_pattern": self.scan_pattern,
            "health": self.health and asdict(self.health),
        }


@dataclass(frozen=True, slots=True)
class RecordEvent(Event):
    """One record has been stored."""

    size: int = 0
    record: int = 0
    #: Its status letter.
    status: str = ""

    @property
    def key(self) -> Key:
        return Key(self.volume, self.record, Kind(self.status), self.version)


@dataclass(frozen=True, slots=True)
class LostEvent(Event):
    """Nothing came of a volume, though its radar has gone on to later ones. The time in `volume` is an estimate."""

    #: The stamps of the volumes between which it lay.
    after: str
    before: str

    def public(self) -> dict[str, Any]:
        return {"event": self.kind.value, **describe_loss(self.volume, self.after, self.before)}


#: An event that announces a file in the data directory.
FileEvent = VolumeEvent | ExtraEvent

_CLASSES: dict[EventKind, type[Event]] = {
    **dict.fromkeys(VOLUME_KINDS, VolumeEvent),
    EventKind.EXTRA: ExtraEvent,
    EventKind.SWEEP: SweepEvent,
    EventKind.RECORD: RecordEvent,
    EventKind.LOST: LostEvent,
}


class EventFilter(NamedTuple):
    """Which events someone wants, of the kinds that they listen for. As JSON it is part of the stored format."""

    #: None named stands for all.
    sites: tuple[str, ...] = ()
    #: Of sweeps, only those at the lowest angle.
    lowest: bool = False
    #: Of sweeps, also those with a hole.
    partial: bool = False
    #: Of sweeps, also those after a hole. A listener that has not asked takes each to lie within its `prefix_bytes`.
    past_holes: bool = True

    def has_site(self, site: str) -> bool:
        return not self.sites or site in self.sites

    def passes(self, event: Event) -> bool:
        if isinstance(event, SweepEvent):
            is_unwanted = (event.is_partial and not self.partial) or (event.missing and not self.past_holes)
            if is_unwanted or (self.lowest and not event.is_lowest):
                return False
        return self.has_site(event.volume.site)


def file_kind_of(event: FileEvent) -> str:
    """What the file holds: "" for the volume proper, or `M` or `L`."""
    return event.status if isinstance(event, ExtraEvent) else ""


def describe_volume(volume: VolumeId, version: str) -> dict[str, Any]:
    return {
        "site": volume.site,
        "time": volume.iso_time,
        "number": volume.number,
        "testbed": volume.testbed,
        "version": version,
    }


def describe_loss(volume: VolumeId, after: str, before: str) -> dict[str, Any]:
    bounds = {"after": volume._replace(stamp=after).iso_time, "before": volume._replace(stamp=before).iso_time}
    return describe_volume(volume, "") | {"version": None, **bounds}


def say_lacking(missing: Sequence[int], end_missing: bool) -> str:
    """In words that cannot be read as a count: `record #7`, `records #2-4, #9 and the end`."""
    if not missing:
        return "the end" if end_missing else "nothing"
    numbers = ", ".join(f"#{run}" for run in format_ranges(missing).split(","))
    return f"{'record' if len(missing) == 1 else 'records'} {numbers}{' and the end' if end_missing else ''}"


def format_ranges(numbers: Sequence[int]) -> str:
    """Ascending numbers, in short: `1-3,7`."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
