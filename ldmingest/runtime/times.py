"""Times as people write them. They are UTC unless they name another zone."""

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
