"""A bin as a product: one line of text."""

import hashlib
import re
from datetime import UTC, datetime, timedelta

from ..ldm.feednames import name_feed
from ..ldm.feedtypes import parse_feedtype
from ..ldm.product import Info, Product
from ..version import __version__
from .bins import Bin, BinKey

EXP = parse_feedtype("EXP")
#: Collectors pick reports by an identifier like that of the LDM release whose form they have.
_IDENTIFIER = "rtstats-6.15.0"
_SOFTWARE = f"ldmingest-{__version__}"
_SEQUENCE_WRAP = 1000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def _word(text: str) -> str:
    """The collector splits the line at blanks, and an origin is whatever the sender made it."""
    return re.sub("[^!-~]", "_", text) or "unknown"


def _stamp(seconds: float) -> str:
    return f"{_EPOCH + timedelta(seconds=int(seconds)):%Y%m%d%H%M%S}"


def report(key: BinKey, totals: Bin, hostname: str, sequence: int, now: float) -> Product:
    host, feed, origin = _word(hostname)[:64], name_feed(key.feedtype)[:10], _word(key.origin)
    line = (
        f"{_stamp(totals.created)} {_stamp(totals.inserted)} {host:>32} {feed:>7} {origin:>32} "
        f"{totals.products:12} {totals.size:12} {totals.latency:.8g} {totals.latency_sum / totals.products:10.2f} "
        f"{totals.greatest_latency:4.0f}@{_stamp(totals.slowest_created)[-4:]} {_SOFTWARE:>20.20}\n"
    ).encode()
    signature = hashlib.md5(line, usedforsecurity=False).digest()
    identifier = f"{_IDENTIFIER}/{host}/{feed}/{origin}"
    created = (int(now), int(now % 1 * 1e6))
    return Product(Info(*created, signature, host, EXP, sequence % _SEQUENCE_WRAP, identifier, len(line)), line)
