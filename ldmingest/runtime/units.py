"""Times, durations, sizes and counts, as people write and say them. A time is UTC unless it names another zone."""

import math
import re
from datetime import UTC, datetime, timedelta

from ..errors import ConfigError
from .zones import in_zone, split_zone

_UNITS = {
    0.001: "ms",
    1: "s sec secs second seconds",
    60: "m min mins minute minutes",
    3600: "h hr hrs hour hours",
    86_400: "d day days",
    604_800: "w week weeks",
}
_SECONDS = {word: seconds for seconds, words in _UNITS.items() for word in words.split()}
_BYTES = {"": 1, "b": 1} | {
    f"{prefix}{unit}": base**power
    for power, prefix in enumerate("kmgtp", 1)
    for unit, base in (("", 1000), ("b", 1000), ("i", 1024), ("ib", 1024))
}
_NUMBER = r"[0-9]+(?:\.[0-9]+)?"
_LONGEST = 100 * 365 * 86_400
_DAYS_BACK = {"today": 0, "yesterday": 1}
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = _MONTH_NAMES.split()
_TWELVE_HOURS = r"\b(1[0-2]|0?[1-9])((?::[0-9]{2}){0,2}) ?([ap])\.?m\.?$"
_TIME_UNITS = (("day", 86_400), ("hour", 3600), ("minute", 60), ("second", 1))
_SIZE_UNITS = ("kB", "MB", "GB", "TB", "PB")


def parse_duration(value: object) -> float:
    """Seconds, or text such as `10m` or `1h30m`. Like the other readers here, it raises ValueError with the cure."""
    written = str(value).strip()
    seconds = float(written) if re.fullmatch(_NUMBER, written) else _with_units(written)
    if seconds is None:
        raise ValueError(f'{value!r} is not a duration; write seconds, or "90s", "10m", "2h" or "7d"')
    if seconds > _LONGEST:
        raise ValueError(f"{value!r} is longer than a hundred years")
    return seconds


def _with_units(text: str) -> float | None:
    """In seconds; None unless the text is all amounts and units."""
    written = "".join(text.split())
    parts = re.findall(f"({_NUMBER})([A-Za-z]+)", written)
    if not parts or "".join(map("".join, parts)) != written or any(unit.lower() not in _SECONDS for _, unit in parts):
        return None
    if any(unit == "M" for _, unit in parts):
        raise ValueError(f'{text!r} could be minutes or months; write "3m" or "90d"')
    return math.fsum(float(number) * _SECONDS[unit.lower()] for number, unit in parts)


def parse_positive_duration(value: object) -> float:
    if not (seconds := parse_duration(value)):
        raise ValueError("must be longer than zero")
    return seconds


def parse_size(value: object) -> int:
    match = re.fullmatch(f"({_NUMBER}) *([a-z]*)", str(value).strip().lower())
    if not match or match[2] not in _BYTES or not 1 <= float(match[1]) * _BYTES[match[2]] < 1 << 63:
        raise ValueError(f'{value!r} is not a size; write bytes, or "500GB" or "64MiB"')
    return int(float(match[1]) * _BYTES[match[2]])


def parse_time(value: str | datetime, now: datetime) -> datetime:
    """`2026-05-20 18:00` and other ISO forms, `20260520_1800`, `yesterday 18:00`, `now`, or an age such as `2h`.

    A zone may follow, as in `18:10 CDT`.
    """
    return _read_time(value, now).astimezone(UTC)


def _read_time(value: str | datetime, now: datetime, after: datetime | None = None) -> datetime:
    """In its own zone. A time alone is today's, or else the next such time `after` that one, by default in its zone."""
    if isinstance(value, datetime):
        return value if value.tzinfo else value.replace(tzinfo=UTC)
    written = " ".join(str(value).split())
    age = 0.0 if written.lower() == "now" else _with_units(re.sub("(?i) ?ago$", "", written))
    clock, named = split_zone(written) if age is None else (written, None)
    clock = re.sub(_TWELVE_HOURS, _on_24_hour_clock, clock.lower())
    is_time_alone = bool(re.match("[0-9]{1,2}:", clock))
    zone = named or (after.tzinfo if after and is_time_alone else None) or UTC
    try:
        if age is not None:
            return now - timedelta(seconds=age)
        day = f"{(after or now).astimezone(zone).date()} " * is_time_alone
        time = datetime.fromisoformat(_as_iso(day + clock, now.astimezone(zone)))
        if time.tzinfo:  # an offset that only the ISO reader finds, or one that is followed by `UTC`
            if named not in (None, UTC) or is_time_alone:
                raise ValueError("it names two zones")
            zone, time = time.tzinfo, time.replace(tzinfo=None)
        time.replace(tzinfo=zone).astimezone(UTC)  # which may overflow
    except (ValueError, OverflowError):
        raise ValueError(
            f"{value!r} is neither a time such as 2026-01-01T15:00, 20260101_1500 or yesterday, nor an age such as 2h"
        ) from None
    is_past_midnight = is_time_alone and after is not None and time.replace(tzinfo=zone) < after
    return in_zone(time + timedelta(days=is_past_midnight), zone)


def parse_span(
    since: str | datetime | None, until: str | datetime | None, *, prefix: str = ""
) -> tuple[datetime | None, datetime | None]:
    """Either end may be open. Raises ConfigError, which names that end with the prefix, as in `--since`."""
    now = datetime.now(UTC)

    def read(name: str, value: str | datetime | None, after: datetime | None = None) -> datetime | None:
        try:
            return None if value is None else _read_time(value, now, after)
        except ValueError as error:
            raise ConfigError(f"{prefix}{name}: {error}") from None

    start = read("since", since)
    first, last = (time and time.astimezone(UTC) for time in (start, read("until", until, start)))
    if first and last and last < first:
        raise ConfigError(f"{prefix}until ({say_time(last)}) is before {prefix}since ({say_time(first)})")
    return first, last


def iso(seconds: float) -> str:
    """To the millisecond."""
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def say_time(time: datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M:%S}"


def _as_iso(written: str, now: datetime) -> str:
    if date := re.match(r"([a-z]{3,9})\.? ([0-9]{1,2}),? ([0-9]{4}),?|([0-9]{1,2}) ([a-z]{3,9}) ([0-9]{4}),?", written):
        month = next((n for n, name in enumerate(_MONTHS, 1) if name.startswith(date[1] or date[5])), 0)
        written = f"{date[3] or date[6]}-{month}-{date[2] or date[4]}{written[date.end() :]}"
    word, _, rest = written.partition(" ")
    if word in _DAYS_BACK:
        written = f"{(now - timedelta(days=_DAYS_BACK[word])).date()} {rest}".strip()
    if date := re.match(r"([0-9]{4})[-/]([0-9]{1,2})[-/]([0-9]{1,2})", written):
        written = f"{date[1]}-{date[2]:0>2}-{date[3]:0>2}{written[date.end() :]}"
    written = re.sub(r"^([0-9]{8})[-_ ]?((?:[0-9]{2}){1,3})$", r"\1T\2", written)
    return re.sub(r" ([0-9]:)", r" 0\1", written).upper()


def _on_24_hour_clock(time: re.Match[str]) -> str:
    return f"{int(time[1]) % 12 + 12 * (time[3] == 'p')}{time[2] or ':00'}"


def say_count(count: int, noun: str, plural: str = "") -> str:
    """`1 volume`, `1,200 volumes`."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def say_duration(seconds: float) -> str:
    """At most two units: `7 days`, `1 hour 30 minutes`, `0.5 seconds`."""
    seconds = abs(seconds)
    if seconds < 10 and round(seconds, 1) != round(seconds):
        return f"{seconds:.1f} seconds"
    left = round(seconds)
    for place, (unit, length) in enumerate(_TIME_UNITS[:-1]):
        if left >= length:
            smaller, smaller_length = _TIME_UNITS[place + 1]
            rest = left % length // smaller_length
            return say_count(left // length, unit) + (f" {say_count(rest, smaller)}" if rest else "")
    return say_count(left, "second")


def say_roughly(seconds: float) -> str:
    """One unit, rounded down: `90 seconds`, `5 hours`, `10 years`."""
    for unit, length in (("year", 31_557_600), *_TIME_UNITS):
        if abs(seconds) >= 2 * length:
            return say_count(int(abs(seconds) // length), unit)
    return say_count(int(abs(seconds)), "second")


def say_size(size: float) -> str:
    """Three digits, in powers of 1,000: `500 GB`, `1.76 MB`, `311 bytes`."""
    if size < 1000:
        return say_count(round(size), "byte")
    for unit in _SIZE_UNITS:
        size /= 1000
        if size < 999.5:
            return f"{size:.3g} {unit}"
    return f"{size:,.0f} {_SIZE_UNITS[-1]}"
