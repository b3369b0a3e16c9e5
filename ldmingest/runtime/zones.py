"""The time zones that `units` reads at the end of a time."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

#: Hours from UTC, as they are meant where the radars are.
_ABBREVIATIONS = {
    "AST": -4,
    "EDT": -4,
    "EST": -5,
    "CDT": -5,
    "CST": -6,
    "MDT": -6,
    "MST": -7,
    "PDT": -7,
    "PST": -8,
    "AKDT": -8,
    "AKST": -9,
    "HST": -10,
    "CHST": 10,
    "JST": 9,
    "KST": 9,
}
_EVERYDAY_NAMES = {
    name: zone
    for names, zone in (
        ("ET EASTERN", "America/New_York"),
        ("CT CENTRAL", "America/Chicago"),
        ("MT MOUNTAIN", "America/Denver"),
        ("PT PACIFIC", "America/Los_Angeles"),
    )
    for name in names.split()
}
_AT_THE_END = re.compile(
    r"(.*[0-9].*?|today|yesterday) ?(?<![a-z/])([a-z]+(?:/[a-z0-9_+-]+)*)(?: time)?", re.IGNORECASE
)
_OFFSET = re.compile(
    r"(.*(?:[0-9]:[0-9.]+|[T_ ][0-9]{2,6}|[ap]m)) ?(?:UTC|GMT)? ?([-+])([01]?[0-9]|2[0-3])(?::?([0-5][0-9]))?",
    re.IGNORECASE,
)


def split_zone(written: str) -> tuple[str, tzinfo | None]:
    """The rest of a time, and the zone that it names. Raises ValueError for a zone that is not known."""
    if offset := _OFFSET.fullmatch(written):
        ahead = timedelta(hours=int(offset[3]), minutes=int(offset[4] or 0))
        return offset[1], timezone(ahead if offset[2] == "+" else -ahead)
    match = _AT_THE_END.fullmatch(written)
    if match is None or (name := match[2].upper()) in ("AM", "PM"):
        return written, None
    if name in ("UTC", "GMT", "Z"):
        return match[1], UTC
    if name in _ABBREVIATIONS:
        return match[1], timezone(timedelta(hours=_ABBREVIATIONS[name]))
    if name in _EVERYDAY_NAMES or "/" in name:
        return match[1], _zone_named(_EVERYDAY_NAMES.get(name, match[2]))
    if not re.search(":[0-9]{2}|[0-9]{4}$|(?i:[ap]m)$", match[1]):  # it is no time at all, such as `3 fortnights`
        return written, None
    raise ValueError(
        f"the zone {match[2]} is not known, or has several meanings; write it as in CDT, America/Chicago or -05:00"
    )


def _zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        for known in available_timezones():
            if known.lower() == name.lower():
                return ZoneInfo(known)
    raise ValueError(f"there is no time zone {name}; write one such as America/Chicago or CDT")


def in_zone(time: datetime, zone: tzinfo) -> datetime:
    """`time` has none. Raises ValueError if the clocks there skipped it, or showed it twice."""
    first = time.replace(tzinfo=zone)
    second = first.replace(fold=1)
    if first.utcoffset() == second.utcoffset():
        return first
    if first.astimezone(UTC) > second.astimezone(UTC):
        raise ValueError(f"{time:%Y-%m-%d %H:%M} does not exist in {zone}, where the clocks went forward then")
    either = " or ".join(each.isoformat(timespec="minutes") for each in (first, second))
    raise ValueError(f"{time:%Y-%m-%d %H:%M} is ambiguous in {zone}, where the clocks went back then; write {either}")
