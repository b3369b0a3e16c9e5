"""Where each radar stands, and which one a mistyped name may mean. A radar that is not listed here works too."""

from enum import StrEnum
from typing import NamedTuple

from .station_table import AIRPORT_RADARS, WEATHER_RADARS, Row


class StationKind(StrEnum):
    WEATHER = "NEXRAD"
    AIRPORT = "TDWR"
    SIMULATED = "simulated"


class Station(NamedTuple):
    site: str
    name: str
    #: The state, or the country or territory outside the states.
    region: str
    latitude: float
    longitude: float
    kind: StationKind

    @property
    def is_operational(self) -> bool:
        """A weather radar that always runs. An airport's reaches less far, and a test radar runs now and then."""
        return self.kind is StationKind.WEATHER and self.site not in ("KCRI", "KOUN")

    @property
    def place(self) -> str:
        return f"{self.name}, {self.region}"


#: No real radar's name starts so.
SIMULATED_PREFIX = "SIM"
#: The demo's radars.
_SIMULATED_RADARS: dict[str, Row] = {
    "SIM1": ("Simulated plains", "OK", 36.2, -98.9),
    "SIM2": ("Simulated coast", "FL", 29.3, -82.6),
    "SIM3": ("Simulated lakes", "WI", 44.1, -89.6),
    "SIM4": ("Simulated mountains", "CO", 39.2, -106.4),
}
#: These are in the public buckets, but we know no place for them; most are test radars.
UNPLACED_SITES = frozenset({"DAN1", "DOP1", "FOP1", "NOP3", "NOP4", "ROK1", "ROP3", "ROP4", "TDJT", "TOK2"})

STATIONS: dict[str, Station] = {
    site: Station(site, *row, kind)
    for kind, table in (
        (StationKind.WEATHER, WEATHER_RADARS),
        (StationKind.AIRPORT, AIRPORT_RADARS),
        (StationKind.SIMULATED, _SIMULATED_RADARS),
    )
    for site, row in table.items()
}


def is_known_site(site: str) -> bool:
    return site in STATIONS or site in UNPLACED_SITES


def is_simulated(site: str) -> bool:
    return site.startswith(SIMULATED_PREFIX)


def suggest_site(text: str) -> Station | None:
    """The real radar that `text` most likely means: `KTXL`, `tlx` and `Oklahoma City` all give KTLX.

    None if `text` is a known site as it stands, or is not close to any.
    """
    if is_known_site(text):
        return None
    typed = text.strip().upper()
    ranked = [
        (rank, station)
        for station in STATIONS.values()
        if station.kind is not StationKind.SIMULATED and (rank := _likeness(typed, station)) is not None
    ]
    return min(ranked, key=lambda pair: pair[0])[1] if ranked else None


def _likeness(typed: str, station: Station) -> int | None:
    """Lower is likelier."""
    site = station.site
    swapped = [site[:at] + site[at + 1] + site[at] + site[at + 2 :] for at in range(3)]
    slips = (
        typed == site,
        typed == site[1:],  # people leave out the K
        typed == station.name.upper(),
        typed in swapped,
        len(typed) == 4 and typed[1:] == site[1:],
        len(typed) == 4 and sum(a != b for a, b in zip(typed, site, strict=True)) == 1,
        typed in [name[1:] for name in swapped[1:]],
        typed in _less_one_letter(site) or site in _less_one_letter(typed),
        len(typed) > 4 and typed in station.name.upper(),
    )
    return slips.index(True) if any(slips) else None


def _less_one_letter(word: str) -> list[str]:
    return [word[:at] + word[at + 1 :] for at in range(len(word))]
