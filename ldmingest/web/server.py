"""The routes, and the server that offers them."""

import asyncio
import json
import socket
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from aiohttp import web
from aiohttp.typedefs import Handler as RequestHandler

from ..config.settings import Config
from ..runtime.service import Apply, Handler, Payload, Service
from ..runtime.status import NOT_IN_JSON, Metric, Report, Status
from ..store.events import Event
from .assets import SAFETY_HEADERS, Assets
from .data import DataFiles
from .picture.orders import HOW_TO_INSTALL
from .polling import PollingRoot
from .quicklook import Quicklook
from .radars import RadarWatch
from .sending import json_text
from .status import StatusReport
from .stream import EventStream
from .tree import DataTree
from .view import View
from .volumes import VolumeRoutes, stations

# Each connection is a descriptor, and ingest must never run out of them.
_MAX_CONNECTIONS = 128


@dataclass(frozen=True, slots=True)
class PicturesStatus(Status):
    available: bool
    how_to_install: str | None
    worker_running: bool
    waiting: int
    outcomes: Annotated[
        dict[str, int],
        NOT_IN_JSON,
        Metric("pictures_total", "Pictures that were asked for and not in the cache.", by="outcome"),
    ]
    cache_bytes: Annotated[int, NOT_IN_JSON, Metric("picture_cache_bytes", "The size of the pictures kept in memory.")]


class WebServer(Service[Config]):
    def __init__(self, view: View, listener: socket.socket | None) -> None:
        self._view = view
        self._listener = listener
        self.tree = DataTree(view.engine.store, view.problems, only_volumes=view.config.http.files == "volumes")
        self.quicklook = Quicklook(view, self.tree)
        self.radars = RadarWatch(view)
        self._status = StatusReport(view, self.radars)
        self._stream = EventStream(self._status, view.engine)

    def on_event(self, event: Event) -> None:
        self.radars.on_event(event)
        self._stream.on_event(event)

    def handlers(self) -> Mapping[str, Handler]:
        async def tell_status(_request: dict[str, Any], _payload: Payload) -> dict[str, Any]:
            return dict(json.loads(await self._status.to_json()))

        return {"status": tell_status}

    async def open(self) -> None:
        await self.radars.open()

    def prepare_reload(self, old: Config, new: Config) -> Apply:
        async def apply() -> None:
            self._view.config = new

        return apply

    def status(self) -> Report:
        quicklook = self.quicklook
        painter = quicklook.painter
        pictures = PicturesStatus(
            available=quicklook.is_available,
            how_to_install=None if quicklook.is_available else HOW_TO_INSTALL,
            worker_running=painter.has_worker,
            waiting=painter.waiting,
            outcomes={"drawn": painter.drawn, "failed": painter.failed, "refused": painter.refused},
            cache_bytes=quicklook.gallery.size,
        )
        return {"pictures": pictures}

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.radars.run())  # their problems are logged even with HTTP off
            if self._listener:
                tasks.create_task(self._serve(self._listener))

    async def _serve(self, listener: socket.socket) -> None:
        assets = Assets()
        volumes = VolumeRoutes(self._view, self.tree)
        app = web.Application(middlewares=[_say_what_is_missing])
        app.on_response_prepare.append(_add_safety_headers)
        app.add_routes(
            [
                web.get("/", assets.serve),
                web.get("/static/{name}", assets.serve),
                web.get("/metrics", self._metrics),
                web.get("/healthz", self._health),
                web.get("/readyz", self._readiness),
                web.get("/api/status", self._api_status),
                web.get("/api/volumes", volumes.volumes),
                web.get("/api/radars/{site}", volumes.radar),
                web.get("/api/stations", stations),
                web.get("/events", self._stream.serve, allow_head=False),
                web.get("/data", _to_folder),
                web.get("/data/{name:.*}", DataFiles(self._view.engine, self.tree).serve),
                web.get("/polling", _to_folder),
                web.get("/polling/{name:.*}", PollingRoot(self._view.engine.store, self.tree).serve),
                web.get("/quicklook/{name:.+}.png", self.quicklook.serve),
            ]
        )
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.05, keepalive_timeout=75)
        await runner.setup()
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(_accept(listener, runner))
                tasks.create_task(self.quicklook.painter.run())
        finally:
            await runner.cleanup()

    async def _metrics(self, _request: web.Request) -> web.Response:
        body = await self._status.to_metrics()
        return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    async def _health(self, _request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _readiness(self, _request: web.Request) -> web.Response:
        problem = self._view.not_ready()
        return web.Response(text=f"{problem or 'ready'}\n", status=503 if problem else 200)

    async def _api_status(self, _request: web.Request) -> web.Response:
        return json_text(await self._status.to_json())


async def _accept(listener: socket.socket, runner: web.AppRunner) -> None:
    loop = asyncio.get_running_loop()
    server = runner.server
    assert server is not None
    while True:
        try:
            peer, _ = await loop.sock_accept(listener)
            # At the cap the oldest goes, so that idle connections cannot lock a health check out.
            for oldest in [c for c in server.connections if c.transport][:-_MAX_CONNECTIONS]:
                if oldest.transport:
                    oldest.transport.abort()
            await loop.connect_accepted_socket(server, peer)
        except OSError:
            await asyncio.sleep(0.1)


@web.middleware
async def _say_what_is_missing(request: web.Request, handler: RequestHandler) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPNotFound as error:
        if error.text == web.HTTPNotFound().text:
            error.text = f"there is nothing at {request.path}\n"
        raise


async def _to_folder(request: web.Request) -> web.Response:
    raise web.HTTPFound(f".{request.path}/")


async def _add_safety_headers(_request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(SAFETY_HEADERS)
