"""What is asked of the archive, from flags and from Python alike, and which volumes that means."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import groupby
from typing import Any, TypeVar

from ...config import values
from ...errors import ConfigError
from ...level2.places import Place, find_airport, find_place
from ...level2.stations import STATIONS, suggest_site
from ...runtime.units import parse_positive_duration, parse_span, parse_time, say_duration, say_time
from .catalogue import FIRST_DAY, ArchivedVolume, Bundle

T = TypeVar("T")
When = datetime | str | None
#: A volume further than this from the time that was asked for says nothing of it.
_NEAR_IN_TIME = timedelta(hours=12)
#: No radar sees further.
_NEAR_KM = 460
_MOST_TRIED_NEAR = 5
_QUICKEST_VOLUME = 180


@dataclass(frozen=True, slots=True)
class Query:
    #: With `near`, they are tried in this order, and only the first that has data is wanted.
    sites: tuple[str, ...]
    near: Place | None
    #: Both ends belong to the time asked for.
    since: datetime
    until: datetime
    at: datetime | None = None
    #: In seconds.
    every: float | None = None
    patterns: tuple[int, ...] = ()

    def shortlists(self, volumes: Iterable[ArchivedVolume]) -> list[list[ArchivedVolume]]:
        """Of one radar's volumes, oldest first. From each list, the first with a wanted scan pattern is meant."""
        within = [volume for volume in volumes if self.since <= volume.time <= self.until]
        if self.at or self.every or self.patterns:
            within = [volume for volume in within if "" in volume.copies]
        if at := self.at:
            return [sorted(within, key=lambda volume: abs(volume.time - at))] if within else []
        if every := self.every:
            slots = groupby(within, lambda volume: (volume.time - self.since).total_seconds() // every)
            return [list(slot) for _, slot in slots]
        return [[volume] for volume in within]

    def distance_to(self, bundle: Bundle) -> timedelta:
        """From `at`, if there is one."""
        at = self.at or self.since
        return max(timedelta(0), bundle.begins - at, at - bundle.ends)

    def may_mean(self, bundle: Bundle, known: Iterable[ArchivedVolume]) -> bool:
        """Whether it may hold a volume that is meant, given those that are known."""
        if bundle.begins > self.until or bundle.ends < self.since:
            return False
        if self.at is None or self.patterns:
            return True
        rivals = (volume for volume in known if volume.site == bundle.site and "" in volume.copies)
        return all(abs(volume.time - self.at) > self.distance_to(bundle) for volume in rivals)

    def say_span(self) -> str:
        if self.at:
            return f"within {say_duration((self.until - self.at).total_seconds())} of {say_time(self.at)} UTC"
        return f"from {say_time(self.since)} to {say_time(self.until)} UTC"


def read_query(
    sites: Sequence[str],
    since: When,
    until: When,
    *,
    near: object = None,
    at: When = None,
    every: object = None,
    vcp: object = None,
    prefix: str = "",
) -> Query:
    """Raises ConfigError, which names an argument with the prefix, as in `--at`. Finding a town takes a second."""

    def read(name: str, reader: Callable[[Any], T], value: object) -> T | None:
        try:
            return None if value is None else reader(value)
        except ValueError as error:
            raise ConfigError(f"{prefix}{name}: {error}") from None

    now = datetime.now(UTC)
    if at is not None and (since, until, every) != (None, None, None):
        raise ConfigError(
            f"{prefix}at names one volume, so it cannot go with {prefix}since, {prefix}until or {prefix}every"
        )
    if near is not None and sites:
        raise ConfigError(f"{prefix}near chooses the radar, so it cannot go with {prefix}sites")
    if near is None and not sites:
        cure = 'add --sites KTLX or --near "Norman, OK"' if prefix else 'give sites=["KTLX"] or near="Norman, OK"'
        raise ConfigError("one or more radars are needed", cure)
    moment = read("at", lambda value: parse_time(value, now), at)
    first, last = (moment, moment) if moment else parse_span(since, until, prefix=prefix)
    if first is None:
        raise ConfigError("a time is needed", f"give {prefix}at for one volume, or {prefix}since for a span")
    last = last or now
    is_strict = prefix or moment  # a program may well step through spans, past either end of the archive
    if is_strict and first > now:
        cure = f"times are UTC unless they name a zone, and it is now {say_time(now)}"
        raise ConfigError(f"{prefix}{'at' if moment else 'since'} ({say_time(first)}) is in the future", cure)
    if is_strict and last.date() < FIRST_DAY:
        name = "at" if moment else "until"
        raise ConfigError(f"{prefix}{name} ({say_time(last)}) is before the archive begins, in {FIRST_DAY:%B %Y}")
    place = read("near", read_place, near)
    margin = _NEAR_IN_TIME if moment else timedelta(0)
    return Query(
        read("near", _radars_near, place) or tuple(sites),
        place,
        first - margin,
        last + margin,
        moment,
        read("every", _read_step, every),
        read("vcp", _read_patterns, vcp) or (),
    )


def read_place(value: object) -> Place:
    """Text, or a latitude and a longitude."""
    return find_place(
        ",".join(map(str, value)) if isinstance(value, Iterable) and not isinstance(value, str) else values.text(value)
    )


def _read_step(value: object) -> float:
    seconds = parse_positive_duration(value.total_seconds() if isinstance(value, timedelta) else value)
    if seconds <= _QUICKEST_VOLUME and str(value).isdigit():
        raise ValueError(f'{value} seconds would leave nothing out; for minutes, write "{value}m"')
    return seconds


def _read_patterns(value: object) -> tuple[int, ...]:
    listed = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    words = " ".join(map(str, listed)).replace(",", " ").split()
    if not words or not all(re.fullmatch("[0-9]{1,3}", word) for word in words):
        raise ValueError(f"{value!r} is not a scan pattern; write its number, such as 212, or several, as in 12,212")
    return tuple(map(int, words))


def _radars_near(place: Place) -> tuple[str, ...]:
    stations = [station for station in place.nearest_stations() if station.is_operational]
    if place.km_to(stations[0]) > _NEAR_KM:
        hint = "; a longitude in America has a minus sign" if place.longitude > 0 else ""
        raise ValueError(
            f"no radar reaches {place.describe()}: the nearest is {say_radar(stations[0].site, place)}{hint}"
        )
    return tuple(station.site for station in stations[:_MOST_TRIED_NEAR] if place.km_to(station) <= _NEAR_KM)


def say_radar(site: str, place: Place) -> str:
    station = STATIONS[site]
    return f"{site} ({station.place}), {place.km_to(station):,.0f} km away"


def explain_unknown_site(site: str) -> str:
    """What someone who gave this name, which is no radar's, may have meant."""
    guess = suggest_site(site)
    if (airport := find_airport(site)) is None:
        return f"did you mean {guess.site} ({guess.place})?" if guess else "`ldmingest sites` lists the radars"
    nearest = next(station for station in airport.nearest_stations() if station.is_operational)
    also = f", or did you mean {guess.site} ({guess.place})?" if guess and guess != nearest else ""
    return f"it is {airport.name}, whose nearest radar is {say_radar(nearest.site, airport)}{also}"
