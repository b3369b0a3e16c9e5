"""`/data/`: the data directory, read-only, with volumes that are still being scanned."""

import contextlib
import html
import os
import re
from datetime import UTC, datetime
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from urllib.parse import quote

from aiohttp import web

from ..ingest.engine import Engine
from ..level2.keys import SITE
from ..runtime.threads import in_thread
from ..runtime.units import say_size
from ..store import polling
from .sending import opened, send_extents, send_file
from .tree import DataTree, clean_name, disk_errors_as_http

FRESH = {"Cache-Control": "no-store"}
_MAX_LISTED = 20_000


class DataFiles:
    def __init__(self, engine: Engine, tree: DataTree) -> None:
        self._engine = engine
        self._store = engine.store
        self._tree = tree

    async def serve(self, request: web.Request) -> web.StreamResponse:
        name = clean_name(request.match_info["name"])
        with disk_errors_as_http():
            if self._store.layout.is_gr and (text := await self._polling_file(name)) is not None:
                return web.Response(text=text, headers=FRESH)
            # The live volume is tried first: by the time it has left the spool, its file is in place.
            live = await self._send_live(request, name)
            if live is not None:
                return live
            found = await self._tree.find(name)
            if found and found.is_file:
                return await send_file(request, partial(self._tree.call, name), found.path)
            if found and found.is_folder:
                return await self._listing(request, found.path, name)
            raise web.HTTPNotFound

    async def _send_live(self, request: web.Request, name: str) -> web.StreamResponse | None:
        first = request.query.get("record")
        if first is not None and not re.fullmatch("[0-9]{1,9}", first):
            raise web.HTTPBadRequest(text="record is the number of a record\n")
        volumes = self._engine.live_volumes() if first is None else self._engine.assembler.open.values()
        volume = next((volume for volume in volumes if volume.name == name and not volume.file_kind), None)
        if first is not None and not (volume and int(first) in volume.index):
            raise web.HTTPNotFound(text="no open volume of that name has that record\n")
        if volume is None:
            return None
        index = volume.index
        headers = FRESH | {"X-Volume-State": "live"}
        if first is None:
            extents = index.extents(index.prefix)
        else:
            extents = list(map(index.extent, takewhile(index.__contains__, count(int(first)))))
            headers["X-Volume-Version"] = volume.version
        with contextlib.suppress(FileNotFoundError):
            async with opened(partial(in_thread, "http"), self._store.working_file(volume.key)) as file:
                return await send_extents(request, partial(in_thread, "http"), file, extents, headers)
        return None

    async def _polling_file(self, name: str) -> str | None:
        site, _, file = name.partition("/")
        if name in polling.SITE_FILES:
            live_sites = [volume.id.site for volume in self._engine.live_volumes()]
            return polling.format_sites({*live_sites, *await self._tree.call("", polling.read_sites, self._tree.root)})
        if not SITE.fullmatch(site) or file != polling.LIST_FILE:
            return None
        live = (volume for volume in self._engine.live_volumes() if volume.id.site == site)
        sizes = {Path(volume.name).name: volume.index.length(volume.index.prefix) for volume in live}
        if folder := await self._tree.find(site):
            sizes |= await self._tree.call(site, polling.list_volumes, folder.path)
        return polling.format_listing(sizes) if sizes or folder else None

    async def _listing(self, request: web.Request, folder: Path, name: str) -> web.Response:
        if not request.path.endswith("/"):
            raise web.HTTPFound(f"./{quote(name.rpartition('/')[2])}/")
        page = await self._tree.call(name, lambda: render_listing(self._tree.entries(folder), name, request.path))
        return web.Response(text=page, content_type="text/html", headers=FRESH)


def render_listing(shown: list[os.DirEntry[str]], name: str, address: str) -> str:
    """`name` is the folder's within the data directory, and `address` the path at which it was asked for."""
    rows = ['<tr><td><a href="../">../</a><td><td>'] if name else []
    rows += map(_row, shown[-_MAX_LISTED:])
    note = f"<p>These are the last {_MAX_LISTED:,} of {len(shown):,} names.</p>" if len(shown) > _MAX_LISTED else ""
    title = html.escape(f"/data/{name}")
    top = "../" * (address.count("/") - 1)
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<title>{title}</title><link rel="stylesheet" href="{top}static/listing.css">'
        f'<p><a href="{top}">Status</a></p><h1>{title}</h1>{note}'
        "<table><tr><th>Name<th>Size<th>Written (UTC)\n" + "\n".join(rows) + "</table>"
    )


def _row(entry: os.DirEntry[str]) -> str:
    name = entry.name + "/" * entry.is_dir(follow_symlinks=False)
    cells = "<td><td>"
    with contextlib.suppress(OSError, ValueError, OverflowError):
        if entry.is_file(follow_symlinks=False):
            status = entry.stat(follow_symlinks=False)
            written = datetime.fromtimestamp(status.st_mtime, UTC)
            cells = f'<td title="{status.st_size} bytes">{say_size(status.st_size)}<td>{written:%Y-%m-%d %H:%M:%S}'
    return f'<tr><td><a href="./{quote(name)}">{html.escape(name)}</a>{cells}'
