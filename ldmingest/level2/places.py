"""Where people mean by `39.7,-105.0`, `KDEN` or `Norman, OK`, and which radars stand nearest.

The packages that know airports and towns are loaded only when one is asked for.
"""

import difflib
import math
import re
import unicodedata
from collections import defaultdict
from functools import cache
from importlib import import_module
from statistics import median
from typing import Any, NamedTuple

from .stations import STATIONS, Station, StationKind

_EARTH_KM = 6371.0
_DEGREES = r"([-+]?[0-9]+(?:\.[0-9]*)?) *°? *"
_POSITION = re.compile(f"{_DEGREES}([NS]?)(?:[,;/ ]|(?<=[NS])) *{_DEGREES}([EW]?)")
_MOST_NAMED = 6
_STATE_NAMES = (
    "AL Alabama,AK Alaska,AZ Arizona,AR Arkansas,CA California,CO Colorado,CT Connecticut,DE Delaware,"
    "DC District of Columbia,FL Florida,GA Georgia,GU Guam,HI Hawaii,ID Idaho,IL Illinois,IN Indiana,IA Iowa,KS Kansas,"
    "KY Kentucky,LA Louisiana,ME Maine,MD Maryland,MA Massachusetts,MI Michigan,MN Minnesota,MS Mississippi,"
    "MO Missouri,MT Montana,NE Nebraska,NV Nevada,NH New Hampshire,NJ New Jersey,NM New Mexico,NY New York,"
    "NC North Carolina,ND North Dakota,OH Ohio,OK Oklahoma,OR Oregon,PA Pennsylvania,PR Puerto Rico,RI Rhode Island,"
    "SC South Carolina,SD South Dakota,TN Tennessee,TX Texas,UT Utah,VT Vermont,VA Virginia,VI Virgin Islands,"
    "WA Washington,WV West Virginia,WI Wisconsin,WY Wyoming"
)
STATES = {state[:2]: state[3:] for state in _STATE_NAMES.split(",")}
_SPELT_OUT = {"st": "saint", "ft": "fort", "mt": "mount"}


class Place(NamedTuple):
    #: As it was understood.
    name: str
    latitude: float
    longitude: float

    def describe(self) -> str:
        position = _say_position(self.latitude, self.longitude)
        return position if position == self.name else f"{self.name} ({position})"

    def km_to(self, station: Station) -> float:
        here = math.radians(self.latitude)
        there = math.radians(station.latitude)
        across = math.cos(here) * math.cos(there) * math.sin(math.radians(station.longitude - self.longitude) / 2) ** 2
        return 2 * _EARTH_KM * math.asin(min(1.0, math.sqrt(math.sin((there - here) / 2) ** 2 + across)))

    def nearest_stations(self) -> list[Station]:
        """All the real ones, the nearest first."""
        return sorted((each for each in STATIONS.values() if each.kind is not StationKind.SIMULATED), key=self.km_to)


def find_place(text: str) -> Place:
    """Raises ValueError, with the cure."""
    written = " ".join(text.replace("\N{MINUS SIGN}", "-").split())
    if position := _POSITION.fullmatch(written.upper().strip("()")):
        return _at_position(*position.groups())
    code = written.upper()
    if f"K{code}" in STATIONS and f"K{code}" not in _airports():  # people leave out the K
        code = f"K{code}"
    if station := STATIONS.get(code):
        return Place(f"the radar {station.site} at {station.place}", station.latitude, station.longitude)
    if postal := re.search("(?:^|[A-Za-z][, ]+)([0-9]{5})$", written):
        return _zip_code(postal[1])
    # A town such as Ada or Reno is not written in capitals, and a code seldom has one capital alone.
    return (not written.istitle() and find_airport(written)) or _town(written)


def _say_position(latitude: float, longitude: float) -> str:
    return f"{abs(latitude):.2f} {'NS'[latitude < 0]} {abs(longitude):.2f} {'EW'[longitude < 0]}"


def _at_position(north: str, north_or_south: str, east: str, east_or_west: str) -> Place:
    latitude = -abs(float(north)) if north_or_south == "S" else float(north)
    longitude = -abs(float(east)) if east_or_west == "W" else float(east)
    if abs(latitude) > 90 or not -180 <= longitude <= 360:
        raise ValueError(f"there is no place {north},{east}; write the latitude first, as in 39.7,-105.0")
    longitude -= 360 * (longitude > 180)
    return Place(_say_position(latitude, longitude), latitude, longitude)


def find_airport(code: str) -> Place | None:
    """By its ICAO, IATA or FAA code."""
    if not re.fullmatch("[A-Za-z0-9]{3,4}", code):
        return None
    code = code.upper()
    airports = _airports()
    found = airports.get(code) or (len(code) == 3 and airports.get(f"K{code}"))
    found = found or next((each for each in airports.values() if code in (each["iata"], each["lid"])), None)
    if not found:
        return None
    where = ", ".join(filter(None, (found["city"], found["subd"] if found["country"] == "US" else found["country"])))
    return Place(f"{found['name']} in {where}", found["lat"], found["lon"])


@cache
def _airports() -> dict[str, Any]:
    import airportsdata

    return airportsdata.load()


def _zip_code(code: str) -> Place:
    for found in _postal_areas(zip_code=code):
        return Place(f"{found['city']}, {found['state']} {code}", float(found["lat"]), float(found["long"]))
    raise ValueError(f'there is no ZIP code {code}; give a town such as "Norman, OK", or a position')


def _postal_areas(**fields: str) -> list[dict[str, Any]]:
    """Those that have a position, which a military one has not."""
    return [area for area in import_module("zipcodes").filter_by(**fields) if float(area["lat"] or 0)]


def _plain(name: str) -> str:
    """`St. Louis` and `Saint Louis` are one, and so are `O'Fallon` and `O Fallon`."""
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    return "".join(_SPELT_OUT.get(word, word) for word in re.findall("[a-z0-9]+", letters))


def _split_state(written: str) -> tuple[str, str | None]:
    written = re.sub(r"(?i)[, ]+(USA?|United States)$", "", written).replace("D.C.", "DC")
    spellings = [(spelling, code) for code, name in STATES.items() for spelling in (code, name)]
    for spelling, code in sorted(spellings, key=lambda pair: -len(pair[0])):
        if town := re.fullmatch(rf"(?i)(.*?\w\.?)[, ]+{spelling}\.?", written):
            return town[1], code
    return written, None


def _town(written: str) -> Place:
    name, state = _split_state(written)
    towns = _towns_of([state] if state else list(STATES), None if state else _plain(name))
    found = [place for (plain, _), place in towns.items() if plain == _plain(name)]
    if len(found) == 1:
        return found[0]
    if found:
        some = "; ".join(place.name for place in found[:_MOST_NAMED]) + "; ..." * (len(found) > _MOST_NAMED)
        raise ValueError(f"{len(found)} states have a {name}; add the state, as in one of: {some}")
    if airport := find_airport(written):
        return airport
    cure = (
        'give a town of the United States such as "Norman, OK", an airport\'s code, or a position such as 39.7,-105.0'
    )
    for near in difflib.get_close_matches(_plain(name), [plain for plain, _ in towns], 1, 0.75):
        cure = f'did you mean "{towns[near, state or ""].name}"?'
    raise ValueError(f"no place {written!r} is known; {cure}")


def _towns_of(states: list[str], only: str | None) -> dict[tuple[str, str], Place]:
    """By plain name and state. A town is the middle of its ZIP codes, among them those that it shares with a city."""
    areas = defaultdict(list)
    for state in states:
        for area in _postal_areas(state=state):
            for place, name in enumerate([area["city"], *area["acceptable_cities"]]):
                if only in (None, _plain(name)):
                    rank = (area["zip_code_type"] != "STANDARD", place > 0)  # a post office's boxes may be far off
                    areas[_plain(name), state].append((rank, name, float(area["lat"]), float(area["long"])))
    towns = {}
    for (plain, state), found in areas.items():
        _, names, latitudes, longitudes = zip(*(each for each in found if each[0] == min(found)[0]), strict=True)
        towns[plain, state] = Place(f"{names[0]}, {state}", round(median(latitudes), 3), round(median(longitudes), 3))
    return towns
