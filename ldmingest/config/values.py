"""Turns what a user wrote into a setting's value. Each function raises ValueError with the cure.

Each also takes the value as text, since that is all that an environment variable or a flag can be.
"""

import ipaddress
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from ..ldm.feedtypes import parse_feedtype
from ..level2.keys import SITE
from ..level2.stations import suggest_site
from ..runtime.address import Address, parse_address
from ..runtime.system import require_linux

T = TypeVar("T")
HTTP_PORT = 9388
_WORDS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)


def text(value: object) -> str:
    if not isinstance(value, str) or "\0" in value:
        raise ValueError(f"{value!r} must be text in quotes")
    return value


def short_name(value: object) -> str:
    if not 1 <= len(text(value)) <= 100 or not text(value).isprintable():
        raise ValueError(f"{value!r} is not a short plain name")
    return text(value)


def boolean(value: object) -> bool:
    if str(value).strip().lower() not in _WORDS:
        raise ValueError(f"{value!r} must be true or false")
    return _WORDS[str(value).strip().lower()]


def count(value: object) -> int:
    if not re.fullmatch("[0-9]{1,9}", str(value).strip()) or not int(str(value)):
        raise ValueError(f"{value!r} must be a whole number, 1 or more")
    return int(str(value))


def choice(*options: str) -> Callable[[object], str]:
    def convert(value: object) -> str:
        if (word := text(value).strip().lower()) not in options:
            raise ValueError(f"{value!r} must be one of {', '.join(options)}")
        return word

    return convert


def several(convert: Callable[[Any], T]) -> Callable[[object], tuple[T, ...]]:
    """A list, or text parted by commas or blanks."""

    def convert_all(value: object) -> tuple[T, ...]:
        items = value.replace(",", " ").split() if isinstance(value, str) else value
        if not isinstance(items, list | tuple):
            raise ValueError(f"{value!r} must be a list")
        return tuple(dict.fromkeys(map(convert, items)))

    return convert_all


def site(value: object) -> str:
    if not SITE.fullmatch(name := text(value).strip().upper()):
        near = suggest_site(name)
        hint = f"did you mean {near.site} ({near.place})?" if near else "write four letters or digits, such as KTLX"
        raise ValueError(f"{value!r} is not a radar; {hint}")
    return name


class AllSites(tuple[str, ...]):
    """No list of radars, where the user has said so. Only then may the bucket bring them all."""


def sites(value: object) -> tuple[str, ...]:
    names = several(text)(value)
    return AllSites() if [name.lower() for name in names] == ["all"] else several(site)(names)


def path(value: object) -> Path:
    if not text(value).strip():
        raise ValueError("must not be empty")
    try:
        return Path(text(value)).expanduser()
    except RuntimeError:
        raise ValueError(f"{value!r} names a home directory that does not exist") from None


def address(value: object) -> Address:
    return parse_address(text(value))


def listener(default_port: int) -> Callable[[object], Address | None]:
    """Empty text turns the listener off."""
    return lambda value: parse_address(text(value), default_port, listening=True) if value != "" else None


def feedtype(value: object) -> int:
    if not (mask := parse_feedtype(text(value))):
        raise ValueError(f"{value!r} selects no feed")
    return mask


def request_pattern(value: object) -> str:
    require_linux("a request's pattern")
    from ..ldm.posix import check_request_pattern

    check_request_pattern(text(value))
    return text(value)


def pattern(value: object) -> str:
    """As LDM's bytes, like the identifiers that it will meet."""
    require_linux("a pattern")
    from ..ldm.posix import Pattern

    return Pattern(text(value).encode().decode("latin-1")).text


def host_rule(value: object) -> str:
    """An address, a network or an exact host name."""
    written = text(value).strip().lower()
    try:
        return str(ipaddress.ip_network(written, strict=False))
    except ValueError:
        if re.fullmatch(r"[a-z0-9_.-]*[a-z][a-z0-9_.-]*", written):
            return written
    raise ValueError(f"{value!r} is not an address, a network such as 10.0.0.0/8, or a host name")


def url(value: object) -> str:
    # The value is never echoed: it might hold a password.
    try:
        parts = urlsplit(text(value).strip())
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or "@" in parts.netloc or parts.query or parts.fragment:
        raise ValueError("must be an http:// or https:// address, with no credentials or query in it")
    return parts.geturl().rstrip("/")


def matching(expression: str, what: str) -> Callable[[object], str]:
    def convert(value: object) -> str:
        if not re.fullmatch(expression, text(value)):
            raise ValueError(f"{value!r} is not {what}")
        return text(value)

    return convert


def command_line(value: object) -> tuple[str, ...]:
    if not isinstance(value, list) or not value or not value[0]:
        raise ValueError('must be a list such as ["decoder", "{path}"]; no shell splits it')
    return tuple(map(text, value))


bucket_name = matching(r"[A-Za-z0-9][A-Za-z0-9._-]{1,62}", "a bucket name")
