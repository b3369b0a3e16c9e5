"""What state a radar is in, and which radars amount to a problem. It does no I/O and is told every age."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache
from typing import NamedTuple

from ..level2.stations import STATIONS, is_known_site, suggest_site
from ..runtime.problems import Trouble
from ..runtime.units import say_count, say_roughly
from ..store.flaws import Flaw

SILENT_SECONDS = 900.0

#: The slowest scan pattern takes ten minutes.
_OLD_SECONDS = 1800.0
_AHEAD_SECONDS = 300.0
#: How long missing records, and lost volumes, count against their radar.
HOLES_SECONDS = 900.0
LOSS_SECONDS = 3600.0
#: How long a source must have been up before a radar is blamed for not being heard.
_PATIENCE_SECONDS = 60.0
#: A name that is no known radar's is more likely a slip than slow.
_PATIENCE_WITH_UNKNOWN_SECONDS = 2.0
#: More radars than this with the same trouble make one problem.
_MOST_APART = 3
_MOST_NAMED = 8
#: The search takes milliseconds, and the same names are asked about twice a second.
_nearest = lru_cache(maxsize=64)(suggest_site)


class RadarState(StrEnum):
    """The worst first. Programs read the values."""

    SILENT = "silent"
    MISSING = "missing"
    WAITING = "waiting"
    OK = "ok"


class DataState(StrEnum):
    """Of a radar's newest volume. Its records may arrive well, and still have been scanned long ago."""

    CURRENT = "current"
    OLD = "old"
    AHEAD = "ahead"

    @classmethod
    def at_age(cls, seconds: float) -> "DataState":
        return cls.OLD if seconds > _OLD_SECONDS else cls.AHEAD if seconds < -_AHEAD_SECONDS else cls.CURRENT


@dataclass(frozen=True, slots=True)
class Signs:
    """What is known of one radar just now."""

    site: str
    #: Seconds since its last record. None if it was never heard.
    quiet_for: float | None
    #: How long some source has been up without a break. None while none is, or reading is paused.
    fed_for: float | None
    lost_volumes: int = 0
    missing_records: int = 0
    awaited_records: int = 0
    #: A volume was given up without its end, so nobody knows how many records it lacks.
    lacks_end: bool = False
    #: Of the volumes that lack records, where that is known.
    sweeps_hit: int = 0

    @property
    def is_silent(self) -> bool:
        return self.is_overdue if self.quiet_for is None else self.quiet_for > SILENT_SECONDS

    @property
    def is_overdue(self) -> bool:
        """It has had its chance to be heard."""
        is_suspect = self.quiet_for is None and not is_known_site(self.site)
        return (self.fed_for or 0.0) > (_PATIENCE_WITH_UNKNOWN_SECONDS if is_suspect else _PATIENCE_SECONDS)


class Judgement(NamedTuple):
    state: RadarState
    #: The reason in a few words. A number in it is always a count.
    remark: str


def judge(signs: Signs) -> Judgement:
    if signs.is_silent:
        remark = "never heard" if signs.quiet_for is None else f"silent for {say_roughly(signs.quiet_for)}"
        return Judgement(RadarState.SILENT, remark)
    if signs.lost_volumes:
        return Judgement(RadarState.MISSING, f"{say_count(signs.lost_volumes, 'volume')} lost")
    if signs.lacks_end:
        lacking = f"{say_count(signs.missing_records, 'record')} and " * bool(signs.missing_records)
        hit = f" ({say_count(signs.sweeps_hit, 'sweep')})" * bool(signs.sweeps_hit)
        return Judgement(RadarState.MISSING, f"{lacking}end missing{hit}")
    if signs.missing_records:
        return Judgement(RadarState.MISSING, f"{say_count(signs.missing_records, 'record')} missing")
    if signs.awaited_records:
        return Judgement(RadarState.WAITING, f"{say_count(signs.awaited_records, 'record')} awaited")
    if signs.quiet_for is None:
        return Judgement(RadarState.WAITING, "not heard yet")
    return Judgement(RadarState.OK, "")


def silence_troubles(listed: Sequence[Signs], how_to_look: Callable[[str], str]) -> Iterator[Trouble]:
    """For the radars that `sites` names. While no source is up, that is the problem, and the radars are not.

    `how_to_look` gives the sentence that tells how to find out whether anyone has a radar.
    """
    silent = [signs for signs in listed if signs.is_silent and signs.is_overdue]
    unknown = [signs.site for signs in silent if signs.quiet_for is None and not is_known_site(signs.site)]
    unheard = [signs.site for signs in silent if signs.quiet_for is None and is_known_site(signs.site)]
    stopped = [signs.site for signs in silent if signs.quiet_for is not None]
    for subject, sites in _folded("unknown radars", unknown):
        yield Trouble(
            subject,
            f"{_subject_of(sites)} never been heard",
            "No radar that we know has that name." if len(sites) == 1 else f"We know no radar named {_listing(sites)}.",
            f"{_guesses(sites)}Correct `sites` in the configuration, and reload.",
        )
    for subject, sites in _folded("unheard radars", unheard):
        yield Trouble(
            subject,
            f"{_subject_of(sites)} never been heard",
            f"A source is up, but has brought nothing from {_listing(sites)}.",
            f"{how_to_look(sites[0])} If not, ask the source's operator, or take it out of `sites`.",
        )
    for subject, sites in _folded("silent radars", stopped):
        quiet_for = min(signs.quiet_for or 0.0 for signs in silent if signs.site in sites)
        yield Trouble(
            subject,
            f"{_subject_of(sites)} gone silent",
            f"A source is up, but has brought nothing from {_listing(sites)} for {say_roughly(quiet_for)}.",
            f"Most often the radar itself is down. {how_to_look(sites[0])}",
        )


def loss_trouble(flaws: Sequence[Flaw], cure: str) -> Trouble:
    """For the volumes that were found lost, or written with holes, lately."""
    lost = [flaw.site for flaw in flaws if flaw.is_lost]
    partial = [flaw.site for flaw in flaws if not flaw.is_lost]
    counts = []
    causes = []
    if lost:
        counts.append(say_count(len(lost), "volume"))
        causes.append(f"The volume numbers of {_listing(lost)} jumped, and no source brought what lay between.")
    if partial:
        counts.append(f"part of {len(partial):,} more" if lost else f"part of {say_count(len(partial), 'volume')}")
        causes.append(f"Some records of {_listing(partial)} came from no source.")
    what = f"{_subject_of(sorted({*lost, *partial}))} lost {' and '.join(counts)}" + " between them" * (
        len(counts) > 1 and len({*lost, *partial}) > 1
    )
    return Trouble("lost volumes", what, " ".join(causes), cure)


def _folded(subject_of_all: str, sites: list[str]) -> list[tuple[str, list[str]]]:
    return [(subject_of_all, sites)] if len(sites) > _MOST_APART else [(site, [site]) for site in sites]


def _subject_of(sites: list[str]) -> str:
    if len(sites) > 1:
        return f"{len(sites)} radars have"
    station = STATIONS.get(sites[0])
    return f"{sites[0]} ({station.place}) has" if station else f"{sites[0]} has"


def _listing(sites: list[str]) -> str:
    sites = sorted(set(sites))
    unnamed = len(sites) - _MOST_NAMED
    return ", ".join(sites[:_MOST_NAMED]) + (f" and {unnamed} more" if unnamed > 0 else "")


def _guesses(sites: list[str]) -> str:
    guesses = [
        f"{near.site} ({near.place})" + (f" for {site}" if len(sites) > 1 else "")
        for site in sites[:_MOST_NAMED]
        if (near := _nearest(site))
    ]
    return f"Did you mean {', '.join(guesses)}? " if guesses else ""
