"""Volumes that are lost or partial, and the fetch that may make them whole."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from ..runtime.commands import span_flags
from .events import EventKind
from .history import Entry, finished_volumes, lost_volumes
from .ledger.volumes import Ledger, Selection

#: The archive may name a volume by a time that is a few seconds off.
_SLACK = timedelta(seconds=20)
_SAME_SPELL = timedelta(minutes=15)
#: More than the whole network makes in an hour.
_MOST = 4000


class Flaw(NamedTuple):
    site: str
    is_lost: bool
    #: It began between these times.
    since: datetime
    until: datetime


def flaw_of(entry: Entry) -> Flaw | None:
    """None for one that is whole, still open, or the archive's own copy."""
    if entry["outcome"] == EventKind.LOST:
        return Flaw(
            entry["site"], True, datetime.fromisoformat(entry["after"]), datetime.fromisoformat(entry["before"])
        )
    if entry["outcome"] == EventKind.PARTIAL and not entry["imported"]:
        time = datetime.fromisoformat(entry["time"])
        return Flaw(entry["site"], False, time - _SLACK, time + _SLACK)
    return None


def recent_flaws(ledger: Ledger, since: float) -> list[Flaw]:
    """Those that were found since then. A scan that had begun before we listened is no fault. It blocks."""
    lost = lost_volumes(ledger, Selection(), noticed_since=since)
    partial = finished_volumes(ledger, Selection(limit=_MOST), partial=True, finished_since=since)
    faulty = (entry for entry in partial if not _lacks_only_its_start(entry))
    return list(filter(None, map(flaw_of, [*lost, *faulty])))


def _lacks_only_its_start(entry: Entry) -> bool:
    missing = entry["missing"]
    return bool(entry["joined_late"] and not entry["end_missing"] and missing == list(range(1, len(missing) + 1)))


def in_spells(flaws: Sequence[Flaw]) -> list[list[Flaw]]:
    """Those that are close in time go together, the newest first. One fetch for all might span years."""
    spells: list[list[Flaw]] = []
    reach = None
    for flaw in sorted(flaws, key=lambda flaw: flaw.since):
        if reach is None or flaw.since - reach > _SAME_SPELL:
            spells.append([])
        spells[-1].append(flaw)
        reach = max(reach or flaw.until, flaw.until)
    return spells[::-1]


def fetch_flags(spell: Sequence[Flaw]) -> tuple[str, ...]:
    """A fetch passes over the whole volumes that lie between."""
    sites = ",".join(sorted({flaw.site for flaw in spell}))
    return "--sites", sites, *span_flags(min(flaw.since for flaw in spell), max(flaw.until for flaw in spell))
