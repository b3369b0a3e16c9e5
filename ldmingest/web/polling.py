"""`/polling/`: a GR polling root for any layout, which lists whole volumes only.

Supercell Wx fetches each name once, so from a list with live volumes it would keep only their first seconds.
"""

import contextlib
import os
import re
from functools import partial

from aiohttp import web

from ..level2.keys import SITE
from ..level2.stations import suggest_site
from ..runtime.threads import in_thread
from ..store import polling
from ..store.places import Store
from .listing import FRESH, Listed, render_listing, require_slash
from .sending import send_file
from .tree import DataTree, clean_name, disk_errors_as_http

#: About two days of one radar.
_MAX_LISTED = 600
_VOLUME = re.compile(r"([A-Z0-9]{4})/\1_([0-9]{8})_([0-9]{6})\.ar2v")
_ONLY_WHOLE = "Only whole volumes are listed."
_WHAT_THIS_IS = "This is a polling root for GR2Analyst, GRLevel2 and Supercell Wx. Give them this address."


class PollingRoot:
    def __init__(self, store: Store, tree: DataTree) -> None:
        self._store = store
        self._tree = tree

    async def serve(self, request: web.Request) -> web.StreamResponse:
        name = clean_name(request.match_info["name"])
        site, _, file = name.partition("/")
        with disk_errors_as_http():
            if not name or (SITE.fullmatch(site) and not file):
                require_slash(request)
                page = render_listing(request.path, await self._listed(site), _ONLY_WHOLE if name else _WHAT_THIS_IS)
                return web.Response(text=page, content_type="text/html", headers=FRESH)
            if name in polling.SITE_FILES:
                sites = await in_thread("http", self._store.ledger.sites)
                return web.Response(text=polling.format_sites(sites), headers=FRESH)
            if SITE.fullmatch(site) and file == polling.LIST_FILE:
                sizes = {each.name: each.size or 0 for each in await self._files(site)}
                return web.Response(text=polling.format_listing(sizes), headers=FRESH)
            if volume := _VOLUME.fullmatch(name):
                paths = await in_thread("http", self._whole_volumes, site, volume[2] + volume[3])
                if path := paths.get(file):
                    return await send_file(request, partial(self._tree.call, site), self._store.in_data(path))
                raise web.HTTPNotFound(text=f"no whole volume of {site} began at {volume[2]}_{volume[3]}\n")
            if near := suggest_site(site):
                raise web.HTTPNotFound(text=f"there is no radar {site}; did you mean {near.site}?\n")
            raise web.HTTPNotFound

    async def _listed(self, site: str) -> list[Listed]:
        """What a browser is shown of a radar's folder, or of the root."""
        sites = await in_thread("http", self._store.ledger.sites)
        if not site:
            return [*map(Listed, sorted(polling.SITE_FILES)), *(Listed(f"{each}/") for each in sorted(sites))]
        if site not in sites:
            raise web.HTTPNotFound(text=f"no volume of {site} is on record\n")
        return [Listed(polling.LIST_FILE), *await self._files(site)]

    async def _files(self, site: str) -> list[Listed]:
        paths = await in_thread("http", self._whole_volumes, site, None)
        return await self._tree.call(site, self._measure, paths)

    def _whole_volumes(self, site: str, stamp: str | None) -> dict[str, str]:
        """The path for each polling name. Of two volumes that began in one second, the later has the name."""
        ledger = self._store.ledger
        rows = (
            ledger.newest_of(site, _MAX_LISTED, first=stamp, last=stamp)
            if stamp
            else ledger.newest_of(site, _MAX_LISTED)
        )
        return {
            f"{site}_{row.id.stamp[:8]}_{row.id.stamp[8:]}.ar2v": row.path
            for row in reversed(rows)
            if row.has_whole_file and row.path
        }

    def _measure(self, paths: dict[str, str]) -> list[Listed]:
        files = []
        for name, path in paths.items():
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                status = os.stat(self._store.in_data(path))
                files.append(Listed(name, status.st_size, status.st_mtime))
        return files
