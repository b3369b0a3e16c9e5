"""What the store announces once it is safely on disk. Each kind of event has a class of its own."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from enum import StrEnum
from itertools import groupby
from typing import Any

from ..level2.assembly.volume import WorkingVolume
from ..level2.keys import Key, Kind, VolumeId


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

    def to_json(self) -> str:
        """The stored form."""
        return json.dumps({f.name: value for f in fields(self) if (value := getattr(self, f.name)) != f.default})

    @staticmethod
    def from_json(text: str) -> "Event":
        saved = json.loads(text)
        saved |= {"kind": EventKind(saved["kind"]), "volume": VolumeId(*saved["volume"])}
        if "missing" in saved:
            saved["missing"] = tuple(saved["missing"])
        return _CLASSES[saved["kind"]](**saved)

    def public(self) -> dict[str, Any]:
        """The form that `/events` and MQTT carry."""
        return {"event": self.kind.value, **describe_volume(self.volume, self.version)}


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
    """A sweep is whole, and so is all of the volume before it."""

    #: The name that the volume will get.
    path: str
    #: The size and the last record of the part of the volume that holds the sweep.
    size: int = 0
    record: int = 0
    sweep: int = 0
    angle: float = 0.0

    def public(self) -> dict[str, Any]:
        return Event.public(self) | {
            "path": self.path,
            "elevation_number": self.sweep,
            "elevation_angle": self.angle,
            "prefix_bytes": self.size,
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
