"""Times, durations, sizes and counts, as people write and say them. A time is UTC unless it names another zone."""

import re
from datetime import UTC, datetime, timedelta

_UNITS = {
    1: "s sec secs second seconds",
    60: "m min mins minute minutes",
    3600: "h hr hrs hour hours",
    86_400: "d day days",
    604_800: "w week weeks",
}
SECONDS_IN = {word: seconds for seconds, words in _UNITS.items() for word in words.split()}
_DAYS_BACK = {"today": 0, "yesterday": 1}
_AMOUNT = r"([0-9]+(?:\.[0-9]+)?) ?([a-z]+) ?"
_TIME_UNITS = (("day", 86_400), ("hour", 3600), ("minute", 60), ("second", 1))
_SIZE_UNITS = ("kB", "MB", "GB", "TB", "PB")


def parse_time(text: str, now: datetime) -> datetime:
    """`2026-05-20 18:00` and other ISO forms, `20260520_1800`, `yesterday 18:00`, `now` or `2h`. Raises ValueError."""
    written = " ".join(text.lower().split())
    try:
        if written == "now":
            return now
        if age := re.fullmatch(rf"((?:{_AMOUNT})+)(?:ago)?", written):
            amounts = re.findall(_AMOUNT, age[1])
            if all(unit in SECONDS_IN for _, unit in amounts):
                return now - timedelta(seconds=sum(float(number) * SECONDS_IN[unit] for number, unit in amounts))
        time = datetime.fromisoformat(_as_iso(written, now))
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise ValueError(
            f"{text!r} is neither a time such as 2026-01-01T15:00, 20260101_1500 or yesterday, nor an age such as 2h"
        ) from None


def _as_iso(written: str, now: datetime) -> str:
    word, _, rest = written.partition(" ")
    if word in _DAYS_BACK:
        written = f"{(now - timedelta(days=_DAYS_BACK[word])).date()} {rest}".strip()
    written = re.sub(r" ?(utc|gmt|z)$", "", written)
    if day := re.match(r"([0-9]{4})[-/]([0-9]{1,2})[-/]([0-9]{1,2})", written):
        written = f"{day[1]}-{day[2]:0>2}-{day[3]:0>2}{written[day.end() :]}"
    written = re.sub(r"^([0-9]{8})[-_ ]?((?:[0-9]{2}){1,3})$", r"\1T\2", written)
    return re.sub(r" ([0-9]:)", r" 0\1", written).upper()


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
