"""`/data/`: the data directory, read-only, with volumes that are still being scanned."""

import asyncio
import html
import os
import stat
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote

from aiohttp import web

from ..assembly.volume import WorkingVolume
from ..ingest.engine import Engine
from ..level2.keys import SITE
from ..store import polling

_STEP = 1 << 18
_MAX_LISTED = 20_000
_BINARY = {"Content-Type": "application/octet-stream"}
_FRESH = {"Cache-Control": "no-store"}


class DataFiles:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._store = engine.store
        self._root = Path(engine.store.data_dir)

    async def serve(self, request: web.Request) -> web.StreamResponse:
        name = request.match_info["name"]
        parts = name.removesuffix("/").split("/") if name else []
        if any(not part or part.startswith(".") or not part.isprintable() for part in parts):
            raise web.HTTPNotFound
        if self._store.layout.is_gr and (text := await self._polling_file(parts)) is not None:
            return web.Response(text=text, headers=_FRESH)
        # The live volume is opened first: by the time it has left the spool, its file is in place.
        live = self._open_live(name)
        try:
            path, mode = await asyncio.to_thread(self._find, parts)
            if stat.S_ISREG(mode):
                return web.FileResponse(path, headers=_BINARY)
            if stat.S_ISDIR(mode):
                return await self._listing(request, path, name)
            if live:
                return await _send_prefix(request, *live)
            raise web.HTTPNotFound
        finally:
            if live:
                live[0].close()

    def _find(self, parts: list[str]) -> tuple[Path, int]:
        """The real path and its mode, which is 0 unless it exists and may be shown."""
        path = Path(os.path.realpath(self._root.joinpath(*parts)))
        if not path.is_relative_to(self._root) or path.is_relative_to(self._store.state_dir):
            return path, 0
        if any(part.startswith(".") for part in path.relative_to(self._root).parts):
            return path, 0
        try:
            return path, path.stat().st_mode
        except OSError:
            return path, 0

    def _open_live(self, name: str) -> tuple[BinaryIO, list[tuple[int, int]]] | None:
        volume = next((volume for volume in self._engine.live_volumes() if volume.name == name), None)
        try:
            return (open(self._store.working_file(volume.key), "rb"), _prefix(volume)) if volume else None
        except FileNotFoundError:
            return None

    async def _polling_file(self, parts: list[str]) -> str | None:
        is_list = len(parts) == 2 and SITE.fullmatch(parts[0]) and parts[1] == polling.LIST_FILE
        if not is_list and not (len(parts) == 1 and parts[0] in polling.SITE_FILES):
            return None
        live = self._engine.live_volumes()
        if not is_list:
            known = await asyncio.to_thread(polling.list_sites, self._root)
            return polling.format_sites({*known, *(volume.id.site for volume in live)})
        sizes = {Path(v.name).name: v.index.length(v.index.prefix) for v in live if v.id.site == parts[0]}
        folder, mode = await asyncio.to_thread(self._find, parts[:1])
        if mode:
            sizes |= await asyncio.to_thread(polling.list_volumes, folder)
        return polling.format_listing(sizes) if sizes or mode else None

    async def _listing(self, request: web.Request, folder: Path, name: str) -> web.Response:
        if name and not name.endswith("/"):
            raise web.HTTPFound(f"./{quote(name.rpartition('/')[2])}/")

        def render() -> str:
            with os.scandir(folder) as entries:
                shown = [
                    entry.name + "/" * entry.is_dir()
                    for entry in entries
                    if entry.name.isprintable() and entry.name[0] != "." and entry.path != self._store.state_dir
                ]
            links = (f'<li><a href="./{quote(n)}">{html.escape(n)}</a>' for n in sorted(shown)[-_MAX_LISTED:])
            return f"<!doctype html><title>{html.escape(request.path)}</title><ul>{''.join(links)}</ul>"

        try:
            return web.Response(text=await asyncio.to_thread(render), content_type="text/html", headers=_FRESH)
        except OSError:
            raise web.HTTPNotFound from None


def _prefix(volume: WorkingVolume) -> list[tuple[int, int]]:
    return volume.index.extents(volume.index.prefix)


async def _send_prefix(request: web.Request, file: BinaryIO, extents: list[tuple[int, int]]) -> web.StreamResponse:
    size = sum(length for _, length in extents)
    response = web.StreamResponse(headers=_BINARY | _FRESH | {"Accept-Ranges": "bytes", "X-Volume-State": "live"})
    start, stop = 0, size
    if "Range" in request.headers:
        try:
            start, stop, _ = request.http_range.indices(size)
        except ValueError:
            start = size
        if start >= stop:
            raise web.HTTPRequestRangeNotSatisfiable(headers={"Content-Range": f"bytes */{size}"})
        response.set_status(206)
        response.headers["Content-Range"] = f"bytes {start}-{stop - 1}/{size}"
    response.content_length = stop - start
    try:
        await response.prepare(request)
        position = 0
        for offset, length in extents if request.method == "GET" else ():
            end = min(stop, position + length)
            for at in range(max(start, position), end, _STEP):
                where = (min(_STEP, end - at), offset + at - position)
                await response.write(await asyncio.to_thread(os.pread, file.fileno(), *where))
            position += length
    except ConnectionError:
        pass
    return response
