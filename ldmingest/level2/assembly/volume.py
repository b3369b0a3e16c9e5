"""The state of one file in the making: a volume, or one of its M and L records."""

import math
from dataclasses import dataclass, field
from enum import StrEnum

from ..health import Health
from ..keys import EXTRA_KINDS, Key, VolumeId
from ..scan import Scan
from .index import RecordIndex

#: A volume and a file kind: "" for the volume proper, "M" or "L" for an extra.
FileId = tuple[VolumeId, str]

_MAX_SOURCES = 8


def file_id_of(key: Key) -> tuple[FileId, int]:
    """The file that a record belongs to, and its number there. An extra is a file of one record."""
    if key.kind in EXTRA_KINDS:
        return (key.volume, key.kind.value), 1
    return (key.volume, ""), key.number


class Stage(StrEnum):
    OPEN = "open"
    GIVEN_UP = "given_up"  # written as partial; stragglers still count
    WHOLE = "whole"
    EXPIRED = "expired"  # the repair window has closed

    @property
    def is_final(self) -> bool:
        return self in (Stage.WHOLE, Stage.EXPIRED)


@dataclass(slots=True, eq=False)
class WorkingVolume:
    id: VolumeId
    file_kind: str
    version: str
    #: The file name reserved for the volume, relative to the data directory.
    name: str
    stage: Stage = Stage.OPEN
    index: RecordIndex = field(default_factory=RecordIndex)
    end: int | None = None
    #: It was under way before we first subscribed, so its first records were never ours to miss.
    joined_late: bool = False
    #: The radar's next volume has been seen.
    superseded: bool = False
    #: It holds records that its `.partial` file lacks.
    unwritten: bool = False
    scan: Scan | None = None
    #: How many records each source delivered first.
    sources: dict[str, int] = field(default_factory=dict)
    #: It was fetched as one file, which took the place of whatever had come from a feed.
    imported: bool = False
    # On the wall clock, for the ledger.
    first_arrival: float = 0.0
    last_arrival: float = 0.0
    # On the monotonic clock, for the deadlines.
    quiet_since: float = 0.0
    given_up_at: float = 0.0

    @property
    def key(self) -> FileId:
        return self.id, self.file_kind

    def credit(self, source: str, records: int = 1) -> None:
        if source and (source in self.sources or len(self.sources) < _MAX_SOURCES):
            self.sources[source] = self.sources.get(source, 0) + records

    @property
    def is_ending(self) -> bool:
        """Its radar has done with it, so whatever it lacks is overdue."""
        return self.superseded or (self.end is not None and not self.file_kind)

    @property
    def is_complete(self) -> bool:
        return self.index.prefix == self.end

    @property
    def holes(self) -> list[int]:
        """A fetched file's records are numbered as they lie, so only its radials tell."""
        return self.scan.records_missing if self.imported and self.scan else self.index.holes()

    @property
    def lacks_end(self) -> bool:
        return not self.scan.ended if self.imported and self.scan else self.end is None

    @property
    def sweeps_missing(self) -> list[int] | None:
        """Those that are absent or short. None if neither its radials nor its scan pattern can tell."""
        scan = self.scan
        if scan is None or not (scan.has_unread or scan.spoilt):
            return scan.lacking() if scan else None
        if scan.is_irregular or not scan.planned:
            return None
        lacking = {*self.holes, *scan.spoilt}
        planned = {sweep: scan.planned_records(sweep) for sweep in range(1, len(scan.planned) + 1)}
        unknown_from = self.index.highest + 1 if self.end is None else math.inf
        return [sweep for sweep, held in planned.items() if any(n in lacking or n >= unknown_from for n in held)]

    @property
    def health(self) -> Health | None:
        return self.scan.health if self.scan else None

    @property
    def lacks_excused_start(self) -> bool:
        return self.joined_late and self.index.lowest > 1

    @property
    def awaited(self) -> int:
        """Holes below the highest number seen, less those from before we subscribed."""
        excused = self.index.lowest - 1 if self.lacks_excused_start else 0
        return self.index.highest - len(self.index) - excused

    @property
    def missing(self) -> int:
        """What giving it up would count: its holes, and one for a missing E."""
        return self.awaited + (self.end is None)
