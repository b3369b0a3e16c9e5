"""The page that lists a folder of the data directory."""

import contextlib
import html
import os
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote

from ..runtime.words import say_size

_MAX_LISTED = 20_000


def render_listing(folder: Path, name: str, hidden: str, address: str) -> str:
    """`name` is the folder's within the data directory, and `address` the path at which it was asked for."""
    with os.scandir(folder) as entries:
        shown = [e for e in entries if e.name.isprintable() and e.name[0] != "." and e.path != hidden]
    shown.sort(key=lambda entry: entry.name)
    rows = ['<tr><td><a href="../">../</a><td><td>'] if name else []
    rows += map(_row, shown[-_MAX_LISTED:])
    note = f"<p>These are the last {_MAX_LISTED:,} of {len(shown):,} names.</p>" if len(shown) > _MAX_LISTED else ""
    title, top = html.escape(f"/data/{name}"), "../" * (address.count("/") - 1)
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<title>{title}</title><link rel="stylesheet" href="{top}static/listing.css">'
        f'<p><a href="{top}">Status</a></p><h1>{title}</h1>{note}'
        "<table><tr><th>Name<th>Size<th>Written (UTC)\n" + "\n".join(rows) + "</table>"
    )


def _row(entry: os.DirEntry[str]) -> str:
    # Folders and links are not looked at: one may be a mount that hangs, and must not take this list with it.
    name = entry.name + "/" * entry.is_dir(follow_symlinks=False)
    cells = "<td><td>"
    with contextlib.suppress(OSError, ValueError, OverflowError):
        if entry.is_file(follow_symlinks=False):
            status = entry.stat(follow_symlinks=False)
            written = datetime.fromtimestamp(status.st_mtime, UTC)
            cells = f'<td title="{status.st_size} bytes">{say_size(status.st_size)}<td>{written:%Y-%m-%d %H:%M:%S}'
    return f'<tr><td><a href="./{quote(name)}">{html.escape(name)}</a>{cells}'
