"""Durations, sizes and counts as people say them."""

_TIME_UNITS = (("day", 86_400), ("hour", 3600), ("minute", 60), ("second", 1))
_SIZE_UNITS = ("kB", "MB", "GB", "TB", "PB")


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
