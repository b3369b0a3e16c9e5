"""`/data/`: the data directory, read-only, with volumes that are still being scanned."""

import contextlib
import os
import re
from functools import partial
from itertools import count, takewhile
from pathlib import Path

from aiohttp import web

from ..ingest.engine import Engine
from ..level2.keys import SITE
from ..runtime.threads import in_thread
from ..store import polling
from .listing import FRESH, Listed, render_listing, require_slash
from .sending import opened, send_extents, send_file
from .tree import DataTree, clean_name, disk_errors_as_http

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
            raise web.HTTPNotFound(text=f"the data directory has no {name} that may be served\n")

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
        def render() -> str:
            shown = self._tree.entries(folder)
            note = f"These are the last {_MAX_LISTED:,} of {len(shown):,} names." * (len(shown) > _MAX_LISTED)
            return render_listing(request.path, list(map(_listed, shown[-_MAX_LISTED:])), note)

        require_slash(request)
        return web.Response(text=await self._tree.call(name, render), content_type="text/html", headers=FRESH)


def _listed(entry: os.DirEntry[str]) -> Listed:
    with contextlib.suppress(OSError):
        if entry.is_file(follow_symlinks=False):
            status = entry.stat(follow_symlinks=False)
            return Listed(entry.name, status.st_size, status.st_mtime)
    return Listed(entry.name + "/" * entry.is_dir(follow_symlinks=False))
