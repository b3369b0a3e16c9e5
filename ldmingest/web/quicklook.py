"""`/quicklook/`: pictures of a radar's newest lowest sweep, and of any volume under `/data/`."""

import os
import re
import zlib
from datetime import UTC, datetime, timedelta

from aiohttp import web

from ..level2.assembly.radars import WILD_FUTURE
from ..level2.assembly.volume import Stage, WorkingVolume
from ..level2.keys import SITE, VolumeId, to_stamp
from ..runtime.threads import in_thread
from ..store.layout import PARTIAL_SUFFIX
from ..store.ledger.volumes import Row
from .picture.gallery import Gallery
from .picture.orders import HOW_TO_INSTALL, NoPicture, Order, Picture, Reason, Size, can_draw
from .picture.painter import LineIsFull, Painter
from .sending import has_copy
from .tree import DataTree, clean_name, disk_errors_as_http
from .view import View

#: How many of a radar's newest volumes are searched for a sweep.
_SEARCHED = 4
_MAY_CHANGE = "no-cache"
_LASTING = "max-age=86400"
_STATUS = {Reason.NO_SWEEP: 404, Reason.GONE: 404, Reason.UNREADABLE: 422, Reason.FAILED: 500}


class Quicklook:
    def __init__(self, view: View, tree: DataTree) -> None:
        self._engine = view.engine
        self._store = view.engine.store
        self._simulated = view.simulated
        self._tree = tree
        self.painter = Painter(view.problems)
        self.gallery = Gallery(self.painter)
        self.is_available = can_draw()

    async def serve(self, request: web.Request) -> web.Response:
        if not self.is_available:
            return _refusal(501, f"{HOW_TO_INSTALL}, then restart ldmingest")
        name = clean_name(request.match_info["name"])
        try:
            size = Size(request.query.get("size", Size.FULL))
        except ValueError:
            return _refusal(400, f"size is one of: {', '.join(Size)}")
        if not re.fullmatch("[0-9]{1,3}", sweep := request.query.get("sweep", "0")):
            return _refusal(400, "sweep is the number of one of the volume's lowest sweeps")
        try:
            with disk_errors_as_http():
                if SITE.fullmatch(name.upper()):
                    return _respond(request, await self._of_radar(name.upper(), size), _MAY_CHANGE)
                return await self._of_path(request, name, size, int(sweep))
        except LineIsFull:
            return _refusal(503, "too many pictures are waiting to be drawn; ask again in a moment", retry_after=5)

    async def _of_radar(self, site: str, size: Size) -> Picture | NoPicture:
        answer: Picture | NoPicture = NoPicture(Reason.NO_SWEEP, f"no whole sweep of {site} has come yet")
        for volume in await self._newest_volumes(site):
            found = await self._of_volume(volume, size)
            if isinstance(found, Picture):
                return found
            if found.reason in (Reason.UNREADABLE, Reason.FAILED):
                answer = found
        return answer

    async def _newest_volumes(self, site: str) -> list[WorkingVolume | Row]:
        # A volume with a wild date would otherwise stay the newest for good.
        latest = to_stamp(datetime.now(UTC) + timedelta(seconds=WILD_FUTURE))
        working = [*self._engine.assembler.open.values(), *self._engine.live_volumes()]
        rows = await in_thread("http", lambda: self._store.ledger.newest_of(site, _SEARCHED, last=latest))
        volumes: dict[VolumeId, WorkingVolume | Row] = {row.id: row for row in rows}
        volumes |= {v.id: v for v in working if v.id.site == site and not v.file_kind and v.id.stamp <= latest}
        return [volumes[newest] for newest in sorted(volumes, reverse=True)[:_SEARCHED]]

    async def _of_volume(self, volume: WorkingVolume | Row, size: Size) -> Picture | NoPicture:
        if isinstance(volume, Row) and volume.path:
            return await self._of_published(volume, volume.path, size)
        answer = await self._of_working(volume.volume() if isinstance(volume, Row) else volume, size, newest=True)
        if _is_gone(answer):  # it was published while it waited in line
            row = (await in_thread("http", self._store.ledger.rows_of, volume.id)).get("")
            if row and row.path:
                return await self._of_published(row, row.path, size)
        return answer

    async def _of_working(
        self, volume: WorkingVolume, size: Size, *, newest: bool, sweep: int = 0
    ) -> Picture | NoPicture:
        order = Order(
            self._store.working_file(volume.key),
            size,
            volume.id.site,
            records=None if volume.imported else tuple(map(volume.index.extent, volume.index.numbers())),
            is_growing=volume.stage is Stage.OPEN,
            newest=newest,
            simulated=self._simulated,
            sweep=sweep,
        )
        return await self.gallery.get((volume.id, size, newest, sweep), (len(volume.index), order.is_growing), order)

    async def _of_published(self, row: Row, name: str, size: Size) -> Picture | NoPicture:
        order = Order(self._store.in_data(name), size, row.id.site, newest=True, simulated=self._simulated)
        key = (row.id, size, order.newest, order.sweep)
        state = (name, row.size)
        if known := self.gallery.find(key, state):
            return known
        # If the folder hangs, a thread finds that out, and not the worker that all radars share.
        if not await self._tree.call(name, os.path.isfile, order.path):
            return NoPicture(Reason.GONE, "the file is not there")
        return await self.gallery.get(key, state, order)

    async def _of_path(self, request: web.Request, name: str, size: Size, sweep: int) -> web.Response:
        if live := next((volume for volume in self._engine.live_volumes() if volume.name == name), None):
            answer = await self._of_working(live, size, newest=False, sweep=sweep)
            if not _is_gone(answer):
                return _respond(request, answer, _MAY_CHANGE)
        found = await self._tree.find(name)
        if not found or not found.is_file:
            return _refusal(404, "there is no such file under /data/")
        key = (found.path, found.status.st_size, found.status.st_mtime_ns, size, sweep)
        answer = await self.gallery.get(key, None, Order(str(found.path), size, simulated=self._simulated, sweep=sweep))
        return _respond(request, answer, _MAY_CHANGE if name.endswith(PARTIAL_SUFFIX) else _LASTING)


def _is_gone(answer: Picture | NoPicture) -> bool:
    return isinstance(answer, NoPicture) and answer.reason is Reason.GONE


def _respond(request: web.Request, answer: Picture | NoPicture, caching: str) -> web.Response:
    if isinstance(answer, NoPicture):
        return _refusal(_STATUS[answer.reason], answer.detail)
    etag = f"{zlib.crc32(answer.png):x}-{len(answer.png):x}"
    name = re.sub(r"\W", "", f"{answer.site}_{answer.time.replace('T', '_').removesuffix('Z')}", flags=re.ASCII)
    headers = {
        "Content-Disposition": f'inline; filename="{name}.png"',
        "ETag": f'"{etag}"',
        "Cache-Control": caching,
        "X-Sweep-Time": answer.time,
        "X-Sweep-Angle": str(answer.angle),
        "X-Later-Sweeps": ",".join(map(str, answer.later)),
        "X-Sweep-State": "holes" if answer.has_holes else "whole",
    }
    if has_copy(request, etag):
        return web.Response(status=304, headers=headers)
    return web.Response(body=answer.png, content_type="image/png", headers=headers)


def _refusal(status: int, words: str, retry_after: int = 0) -> web.Response:
    headers = {"Cache-Control": "no-store"} | ({"Retry-After": str(retry_after)} if retry_after else {})
    return web.Response(status=status, text=f"{words}\n", headers=headers)
