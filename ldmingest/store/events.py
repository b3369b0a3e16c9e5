"""What the store announces once it is safely on disk."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import groupby
from typing import Any

from ..level2.keys import Key, Kind, VolumeId

VOLUME_KINDS = ("complete", "partial", "repaired")


@dataclass(frozen=True, slots=True)
class Event:
    """`kind` is a volume's outcome, `extra` for an M or L file, `sweep` or `record`."""

    kind: str
    volume: VolumeId
    version: str
    #: Relative to the data directory. For a sweep, the name that the volume will get.
    path: str | None = None
    #: Of the file, the record, or the prefix that holds the sweep.
    size: int = 0
    records: int = 0
    missing: tuple[int, ...] = ()
    end_missing: bool = False
    joined_late: bool = False
    #: Missing records as the metric counts them.
    lost: int = 0
    #: A record's number and status letter; for a sweep, the last record of its prefix.
    record: int = 0
    status: str = ""
    sweep: int = 0
    angle: float = 0.0

    @property
    def key(self) -> Key:
        return Key(self.volume, self.record, Kind(self.status), self.version)

    def to_json(self) -> str:
        """The stored form."""
        return json.dumps({f.name: value for f in fields(self) if (value := getattr(self, f.name)) != f.default})

    @classmethod
    def from_json(cls, text: str) -> "Event":
        saved = json.loads(text)
        return cls(**saved | {"volume": VolumeId(*saved["volume"]), "missing": tuple(saved.get("missing", ()))})

    def public(self) -> dict[str, Any]:
        """The form that `/events` and MQTT carry."""
        common = {"event": self.kind, **describe_volume(self.volume, self.version), "path": self.path}
        if self.kind == "sweep":
            sweep = {"elevation_number": self.sweep, "elevation_angle": self.angle, "prefix_bytes": self.size}
            return common | sweep
        if self.kind == "extra":
            return common | {"size": self.size, "kind": self.status}
        holes = {
            "missing": list(self.missing),
            "end_missing": self.end_missing,
            "joined_late": self.joined_late,
        }
        return common | {"size": self.size, "records": self.records} | holes


def describe_volume(volume: VolumeId, version: str) -> dict[str, Any]:
    return {
        "site": volume.site,
        "time": volume.iso_time,
        "number": volume.number,
        "testbed": volume.testbed,
        "version": version,
    }


def format_ranges(numbers: Sequence[int]) -> str:
    """Ascending numbers, in short: `1-3,7`."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
