"""Decides what backfill asks for and fetches. It is told the time and has no event loop, so it can be simulated.

Every method that reads the ledger blocks.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

from ...ingest.fetched import Holding, holding
from ...level2.assembly.radars import CLOCK_SLACK
from ...level2.stations import is_simulated
from ...store.ledger.gaps import GapRow, GapTable
from ...store.places import Store
from ..s3 import ListedObject
from .catalogue import ArchivedVolume, catalogue, days_between
from .gaps import LONGEST_VOLUME, Edge, Gap, Schedule, stamp_at

#: A file that fails its check is downloaded again in case the fault was on the way, but not for ever.
_MOST_DOWNLOADS = 3


@dataclass(frozen=True, slots=True)
class BackfillLimits:
    #: Nothing older is fetched.
    max_age: float
    #: The feed may still bring what is younger than this, even of a radar that is silent now.
    backlog: float
    #: For how long the ledger is sure to remember a volume.
    ledger_age: float
    #: All that the ledger knows, if empty.
    sites: tuple[str, ...] = ()
    extras: bool = True


class ListingRequest(NamedTuple):
    """What to ask the archive about one radar."""

    site: str
    #: Each gap that is due, and the part of it that is worth asking about.
    gaps: dict[Gap, Gap]

    @property
    def days(self) -> list[date]:
        spans = ((part.after.time, part.before.time) for part in self.gaps.values() if part.before)
        return sorted({day for span in spans for day in days_between(*span)})


@dataclass(slots=True)
class GapScan:
    requests: list[ListingRequest] = field(default_factory=list)
    #: Those with an end, which are young enough to be asked about.
    gaps: list[Gap] = field(default_factory=list)
    volumes_missing: int = 0


def forget_gaps(store: Store) -> None:
    """With backfill off nobody narrows them, so later they would cover volumes that came and were removed."""
    table = GapTable(store.ledger.database)
    if rows := table.read():
        table.change(gone=rows, new=())


def _as_row(gap: Gap) -> GapRow:
    before = gap.before or (None, None)
    return gap.site, gap.after.stamp, gap.after.number, before[0], before[1]


class BackfillPlanner:
    def __init__(self, store: Store, limits: BackfillLimits) -> None:
        self.limits = limits
        self._store = store
        self._table = GapTable(store.ledger.database)
        self._schedule = Schedule()
        self._downloads: Counter[tuple[str, ListedObject]] = Counter()

    def scan(self, now: float, wall: float, age: Callable[[float], float]) -> GapScan:
        """Bring the saved gaps up to date with the ledger, and say which are due.

        `now` is monotonic. `age` is `Clock.age`, so that no step of the wall clock drops a gap.
        """
        saved = self._load()
        gaps = []
        unexplained = []
        oldest = stamp_at(wall - self.limits.max_age)
        latest = stamp_at(wall + CLOCK_SLACK)
        for gap in self._with_new_radars(saved, wall):
            if not gap.before or gap.before.stamp > oldest or age(gap.before.time.timestamp()) < self.limits.max_age:
                settled, awaited = self._volumes_in(gap, latest)
                for piece in gap.split(settled):
                    gaps.append(piece)
                    unexplained += piece.split(awaited)
        self._save(saved, set(gaps))
        self._downloads = Counter({copy: n for copy, n in self._downloads.items() if copy[0] > oldest})
        newest = stamp_at(wall - max(self.limits.backlog, LONGEST_VOLUME))
        parts = {gap: part for gap in unexplained if (part := gap.within(oldest, newest))}
        requests: dict[str, ListingRequest] = {}
        for gap in self._schedule.due(parts, now):
            requests.setdefault(gap.site, ListingRequest(gap.site, {})).gaps[gap] = parts[gap]
        closed = [gap for gap in parts if gap.before]
        return GapScan(list(requests.values()), closed, sum(gap.volumes_missing for gap in closed))

    def _load(self) -> set[Gap]:
        return {
            Gap(site, Edge(after, after_number), Edge(before, before_number) if before else None)
            for site, after, after_number, before, before_number in self._table.read()
        }

    def _save(self, saved: set[Gap], gaps: set[Gap]) -> None:
        if saved != gaps:
            self._table.change(map(_as_row, saved - gaps), map(_as_row, gaps - saved))

    def _with_new_radars(self, saved: set[Gap], wall: float) -> list[Gap]:
        """A radar's record begins with the first volume that the feed brought and that the ledger must remember."""
        limits = self.limits
        sites = set(limits.sites) or {volume.site for volume in self._store.ledger.newest_volumes()}
        gaps = [gap for gap in saved if not limits.sites or gap.site in sites]
        for site in sorted(sites - {gap.site for gap in gaps}):
            first = self._table.first_from_feed(site, stamp_at(wall - limits.max_age), wall - limits.ledger_age)
            if first and first <= stamp_at(wall + CLOCK_SLACK) and not is_simulated(site):
                gaps.append(Gap(site, Edge(stamp_at(Edge(first).time.timestamp() - 1))))
        return gaps

    def _volumes_in(self, gap: Gap, latest: str) -> tuple[list[Edge], list[Edge]]:
        """Those that need nothing more, and those that the feed may yet complete."""
        rows = self._table.volumes_between(gap.site, gap.after.stamp, gap.before.stamp if gap.before else latest)
        settled = [Edge(stamp, number) for stamp, number, is_awaited in rows if not is_awaited]
        return settled, [Edge(stamp, number) for stamp, number, is_awaited in rows if is_awaited]

    def wanted(self, request: ListingRequest, objects: Iterable[ListedObject]) -> list[ArchivedVolume]:
        """Of what the archive lists, the volumes to fetch, each with the copies that are worth a try."""
        wanted = []
        for volume in catalogue(request.site, objects).volumes:
            if "" in volume.copies and any(part.holds(volume.stamp) for part in request.gaps.values()):
                volume.copies = {
                    kind: copies for kind, copies in volume.copies.items() if self.limits.extras or not kind
                }
                volume.copies[""] = [copy for copy in volume.copies[""] if self._is_worth_a_try(volume, copy)]
                if volume.copies[""] and self.is_lacking(volume):
                    wanted.append(volume)
        return wanted

    def _is_worth_a_try(self, volume: ArchivedVolume, copy: ListedObject) -> bool:
        return self._downloads[volume.stamp, copy] < _MOST_DOWNLOADS

    def is_lacking(self, volume: ArchivedVolume) -> bool:
        return holding(self._store, volume.site, volume.stamp) in (Holding.NOTHING, Holding.PARTIAL)

    def note_fruitless(self, volume: ArchivedVolume, *, is_damaged: bool) -> None:
        """No copy gave us a new, whole volume. Only a damaged one is tried again, or one that is written anew."""
        for copy in volume.copies[""]:
            self._downloads[volume.stamp, copy] += 1 if is_damaged else _MOST_DOWNLOADS

    def note_asked(self, request: ListingRequest, now: float) -> None:
        for gap in request.gaps:
            self._schedule.asked(gap, now)
