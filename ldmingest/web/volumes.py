"""The routes that answer from the ledger and the list of stations."""

import asyncio
import contextlib
import json
import os
from collections import defaultdict
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, TypeVar

from aiohttp import web

from ..config import values
from ..errors import ConfigError
from ..level2.assembly.radars import WILD_FUTURE
from ..level2.keys import to_stamp
from ..level2.places import STATES
from ..level2.stations import STATIONS, suggest_site
from ..runtime.threads import in_thread
from ..runtime.units import parse_span
from ..store import history
from ..store.flaws import fetch_flags, flaw_of
from ..store.ledger.volumes import Ledger, Selection
from .sending import json_text
from .tree import DataTree, disk_errors_as_http
from .view import View

T = TypeVar("T")
_MAX_VOLUMES = 5000
_MAX_QUERIES = 2
_DAY = timedelta(hours=24)
_BEFORE_ALL_RADARS = datetime(1970, 1, 1, tzinfo=UTC)


class VolumeRoutes:
    def __init__(self, view: View, tree: DataTree) -> None:
        self._view = view
        self._store = view.engine.store
        self._tree = tree
        self._querying = asyncio.Semaphore(_MAX_QUERIES)

    async def volumes(self, request: web.Request) -> web.Response:
        try:
            find = _read_query(request.query)
        except (ValueError, ConfigError) as error:
            return web.json_response({"error": str(error)}, status=400)
        found = await self._ask(find)
        await self._mark_absent(found)
        return json_text(await in_thread("http", _encode, found))

    async def radar(self, request: web.Request) -> web.Response:
        name = request.match_info["site"]
        near = suggest_site(name.upper())
        hint = {"suggestion": {"site": near.site, "place": near.place} if near else None}
        try:
            site = values.site(name)
            at = _read_time(request.query.get("at"))
        except ValueError as error:
            return web.json_response({"error": str(error)} | hint, status=400)
        day = await self._ask(partial(_day, site=site, at=at))
        await self._mark_absent(day["volumes"])
        for entry in day["volumes"]:
            flaw = None if self._view.simulated else flaw_of(entry)
            entry["cure"] = flaw and self._view.problems.command("fetch", *fetch_flags([flaw]))
        return json_text(await in_thread("http", _encode, day | hint))

    async def _ask(self, question: Callable[[Ledger], T]) -> T:
        async with self._querying:
            with disk_errors_as_http():
                return await in_thread("http", question, self._store.ledger)

    async def _mark_absent(self, entries: list[history.Entry]) -> None:
        """Radar by radar, so that a folder which hangs leaves only its own files unknown."""
        by_site = defaultdict(list)
        for entry in entries:
            if entry.get("finished"):
                by_site[entry["site"]].append(entry)
        for files in by_site.values():
            with contextlib.suppress(OSError):
                paths = [self._store.in_data(entry["path"]) for entry in files]
                for entry, is_absent in zip(
                    files, await self._tree.call(files[0]["path"], _absent, paths), strict=True
                ):
                    entry["absent"] = is_absent


async def stations(_request: web.Request) -> web.Response:
    named = (each._asdict() | {"region_name": STATES.get(each.region, each.region)} for each in STATIONS.values())
    return json_text(json.dumps(list(named)))


def _read_query(query: Mapping[str, str]) -> Callable[[Ledger], list[history.Entry]]:
    """Raises ValueError or ConfigError, which names the parameter."""

    def read(name: str, convert: Callable[[str], T], default: T) -> T:
        try:
            return convert(query[name]) if name in query else default
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None

    def switch(text: str) -> bool:
        return values.boolean(text or "true")

    site_list = values.sites
    since, until = parse_span(query.get("since"), query.get("until"))
    limit = min(read("limit", values.count, 100), _MAX_VOLUMES)
    every_site: tuple[str, ...] = ()
    sites = read("site", site_list, every_site) + read("sites", site_list, every_site)
    selection = Selection(sites, since, until, limit)
    only_partial = read("partial", switch, False)
    wants_lost = read("lost", switch, False)

    def find(ledger: Ledger) -> list[history.Entry]:
        found = history.lost_volumes(ledger, selection) if wants_lost else []
        if only_partial or not wants_lost:
            found += history.finished_volumes(ledger, selection, partial=only_partial)
        return sorted(found, key=lambda entry: entry.get("finished") or entry["noticed"], reverse=True)[:limit]

    return find


def _read_time(text: str | None) -> datetime | None:
    try:
        return parse_span(text or None, None)[0]
    except ConfigError as error:
        raise ValueError(str(error).replace("since", "at", 1)) from None


def _day(ledger: Ledger, site: str, at: datetime | None) -> dict[str, Any]:
    """The past 24 hours, or if they hold nothing of this radar, those up to its newest volume.

    If `at` lies before them, it is the last day up to `at` that has any.
    """
    until = now = datetime.now(UTC)
    latest = to_stamp(now + timedelta(seconds=WILD_FUTURE))
    newest = ledger.newest_of(site, 1, last=latest)
    if newest and not now - _DAY < newest[0].id.time < now:
        until = newest[0].id.time
    if at and _BEFORE_ALL_RADARS < at < until - _DAY:
        earlier = ledger.newest_of(site, 1, last=to_stamp(_end_of_day(at)))
        until = min(until, _end_of_day(earlier[0].id.time)) if earlier else until
    since = until - _DAY
    volumes = history.timeline(ledger, site, since, until)[-_MAX_VOLUMES:]
    times = {"since": since.timestamp(), "until": until.timestamp(), "now": now.timestamp()}
    return {"site": site, **times, "volumes": volumes}


def _end_of_day(time: datetime) -> datetime:
    return time.replace(hour=23, minute=59, second=59, microsecond=0)


def _absent(paths: list[str]) -> list[bool | None]:
    """None where it cannot be told."""

    def is_absent(path: str) -> bool | None:
        try:
            os.lstat(path)
        except OSError as error:
            return True if isinstance(error, FileNotFoundError | NotADirectoryError) else None
        return False

    return [is_absent(path) for path in paths]


def _encode(value: object) -> str:
    """Piece by piece: in one call the encoder would keep the interpreter from the event loop throughout."""
    return "".join(json.JSONEncoder().iterencode(value))
