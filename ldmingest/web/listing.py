"""A folder as a page that a browser can walk."""

import html
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple
from urllib.parse import quote

from aiohttp import web

from ..runtime.units import say_size

FRESH = {"Cache-Control": "no-store"}


class Listed(NamedTuple):
    #: That of a folder ends in a slash.
    name: str
    size: int | None = None
    written: float | None = None


def require_slash(request: web.Request) -> None:
    """The links of a listing are relative to its folder."""
    if not request.path.endswith("/"):
        raise web.HTTPFound(f"./{quote(request.path.rpartition('/')[2])}/")


def render_listing(address: str, listed: Sequence[Listed], note: str = "") -> str:
    """`address` is the path at which it was asked for."""
    parts = [part for part in address.split("/") if part]
    rows = ['<tr><td><a href="../">../</a><td><td>'] if len(parts) > 1 else []
    rows += map(_row, listed)
    title = html.escape(f"/{parts[0]}/{'/'.join(parts[1:])}")
    top = "../" * (address.count("/") - 1)
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<title>{title}</title><link rel="stylesheet" href="{top}static/listing.css">'
        f'<p><a href="{top}">Status</a></p><h1>{title}</h1>{f"<p>{html.escape(note)}</p>" if note else ""}'
        "<table><tr><th>Name<th>Size<th>Written (UTC)\n" + "\n".join(rows) + "</table>"
    )


def _row(each: Listed) -> str:
    size = "<td>" if each.size is None else f'<td title="{each.size} bytes">{say_size(each.size)}'
    try:
        written = "" if each.written is None else f"{datetime.fromtimestamp(each.written, UTC):%Y-%m-%d %H:%M:%S}"
    except (ValueError, OverflowError, OSError):
        written = ""
    return f'<tr><td><a href="./{quote(each.name)}">{html.escape(each.name)}</a>{size}<td>{written}'
