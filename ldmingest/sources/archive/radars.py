"""The list of radars, for the command `sites` and the function of that name."""

from dataclasses import dataclass
from datetime import UTC, date, datetime

from ...config.sections import Archive
from ...errors import ConfigError
from ...level2.places import Place
from ...level2.stations import STATIONS, StationKind
from ...runtime.units import parse_time
from .query import read_place
from .search import Search


@dataclass(frozen=True, slots=True)
class Site:
    """A radar. Of one that only the archive knows, all but its name is None."""

    site: str
    #: Such as `Oklahoma City, OK`.
    place: str | None = None
    #: `NEXRAD`, or `TDWR` for an airport's.
    kind: str | None = None
    latitude: float | None = None
    longitude: float | None = None
    #: From the place that was asked for.
    distance_km: float | None = None


def read_place_and_day(near: object, at: object, prefix: str = "") -> tuple[Place | None, date | None]:
    """Raises ConfigError, which names an argument with the prefix."""
    name = "at"
    try:
        day = None if at is None else parse_time(at if isinstance(at, datetime) else str(at), datetime.now(UTC)).date()
        name = "near"
        return None if near is None else read_place(near), day
    except ValueError as error:
        raise ConfigError(f"{prefix}{name}: {error}") from None


async def list_sites(near: Place | None, day: date | None, settings: Archive) -> list[Site]:
    """By name, or the nearest first. With a day, only those of which the archive has data then."""
    names = [site for site, station in STATIONS.items() if station.kind is not StationKind.SIMULATED]
    if day:
        async with Search(settings) as search:
            names = await search.sites_with_data(day)
    sites = [_describe(name, near) for name in sorted(names)]
    return sorted(sites, key=lambda site: (site.distance_km is None, site.distance_km or 0)) if near else sites


def _describe(site: str, near: Place | None) -> Site:
    if (station := STATIONS.get(site)) is None:
        return Site(site)
    distance = round(near.km_to(station), 1) if near else None
    return Site(site, station.place, station.kind.value, station.latitude, station.longitude, distance)
