"""The daemon's state as a whole: the JSON of `/api/status`, the metrics, and what is answered while it cannot work."""

import asyncio
import contextlib
import json
import socket
import time
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from itertools import chain
from types import SimpleNamespace
from typing import Annotated, Any

from aiohttp import web
from prometheus_client import ProcessCollector, generate_latest

from ..ingest.stats import OTHER_SITES
from ..runtime.problems import Area, Problem, Problems
from ..runtime.status import NOT_IN_JSON, Label, Metric, Report, Status, as_json, as_metrics, starting_at_zero
from ..runtime.threads import in_thread
from ..runtime.units import say_count
from ..runtime.waiting import look_soon
from ..version import __version__
from .assets import SAFETY_HEADERS
from .radar_health import DataState
from .radars import RADARS_PER_TURN, RadarStatus, RadarWatch
from .view import View


@dataclass(frozen=True, slots=True)
class Verdict(Status):
    tone: str
    #: For the page's badge.
    text: str
    #: For the first line of `ldmingest status`.
    sentence: str


def verdict_on(not_ready: str | None, problems: int, radars: Sequence[RadarStatus]) -> Verdict:
    troubled = sum(radar.troubled for radar in radars)
    worries = [say_count(problems, "problem")] if problems else []
    worries += [f"{say_count(troubled, 'radar')} in trouble"] if troubled else []
    if not_ready:
        return Verdict("bad", "not ready", f"NOT READY: {not_ready}")
    if worries:
        return Verdict("bad" if problems else "warn", worries[0], f"ready, but with {' and '.join(worries)}")
    if old := sum(radar.data_state in (DataState.OLD, DataState.AHEAD) for radar in radars):
        return Verdict("warn", "ready, with old data", f"ready, with old data from {say_count(old, 'radar')}")
    return Verdict("good", "ready", "ready")


@dataclass(frozen=True, slots=True)
class Overview(Status):
    """The top-level fields that belong to no one service."""

    version: Annotated[str, Label("version")]
    time: float
    uptime: float
    simulated: bool
    #: Why it is not ready.
    problem: str | None
    verdict: Verdict
    problems: list[Problem]
    #: Whether radars and volumes are worth showing.
    has_radar: bool = False
    build_info: Annotated[int, NOT_IN_JSON, Metric("build_info", "The running version.")] = 1

    @property
    def ready(self) -> bool:
        return self.problem is None


@dataclass(frozen=True, slots=True)
class _Totals(Status):
    problems: Annotated[Counter[str], Metric("problems", "Current problems.", by="area")]
    disk_trouble: Annotated[bool, Metric("disk_trouble", "1 while reading is paused for the disk.")]
    open_volumes: Annotated[int, Metric("open_volumes", "Volumes being assembled.")]
    awaited: Annotated[Counter[str], Metric("records_awaited", "Holes in open volumes now.", by="site")]
    last_records: Annotated[
        dict[str, float], Metric("last_record_timestamp_seconds", "When the last record was stored.", by="site")
    ]
    last_volumes: Annotated[
        dict[str, float], Metric("last_volume_timestamp_seconds", "When the last volume was written.", by="site")
    ]


class StatusReport:
    def __init__(self, view: View, radars: RadarWatch) -> None:
        self._view = view
        self._radars = radars
        # However many ask at once, each turn of the event loop works for only one of them.
        self._making = asyncio.Lock()
        self._scraping = asyncio.Lock()
        self._process = ProcessCollector(registry=None)

    async def to_json(self) -> str:
        """On one line."""
        look_soon()
        async with self._making:
            self._radars.review()
            radars = await self._radars.describe()
            status = as_json(self._overview(radars)) | as_json(self._view.report())
            status["radars"] = []
            for start in range(0, len(radars), RADARS_PER_TURN):
                await asyncio.sleep(0)
                status["radars"] += as_json(radars[start : start + RADARS_PER_TURN])
            return json.dumps(status, separators=(",", ":"))

    async def to_metrics(self) -> bytes:
        look_soon()
        async with self._scraping:
            report = {**self._view.report(), "overview": self._overview([]), "totals": self._totals()}
            report["health"] = self._radars.healths()
            return await in_thread("http", self._render, report)

    def _render(self, report: Report) -> bytes:
        families = chain(as_metrics(report), self._process.collect())
        return generate_latest(SimpleNamespace(collect=lambda: families))

    def _overview(self, radars: Sequence[RadarStatus]) -> Overview:
        view = self._view
        problems = view.problems.current()
        obstacle = view.not_ready()
        verdict = verdict_on(obstacle, len(problems), radars)
        return Overview(
            __version__,
            time.time(),
            view.clock.age(view.started),
            view.simulated,
            obstacle,
            verdict,
            problems,
            view.has_radar(),
        )

    def _totals(self) -> _Totals:
        view = self._view
        sites = view.engine.stats.sites
        problems = view.problems.current()
        by_area = starting_at_zero(area.value for area in Area)
        by_area.update(problem.area.value for problem in problems)
        open_volumes = [volume for volume in view.engine.assembler.open.values() if not volume.file_kind]
        awaited = starting_at_zero(sites)
        for volume in open_volumes:
            awaited[volume.id.site if volume.id.site in sites else OTHER_SITES] += max(0, volume.awaited)
        expected = [site for name, site in sites.items() if name == OTHER_SITES or view.follows(name)]
        return _Totals(
            problems=by_area,
            disk_trouble=any(problem.pauses_reading for problem in problems),
            open_volumes=len(open_volumes),
            awaited=awaited,
            last_records={site.name: site.last_record for site in expected},
            last_volumes={site.name: site.last_volume for site in expected},
        )


def waiting_status(problems: Problems) -> dict[str, Any]:
    """The fields that `/api/status` always has."""
    current = problems.current()
    obstacle = current[0].cause if current else "the state is being opened"
    overview = Overview(__version__, time.time(), 0.0, False, obstacle, verdict_on(obstacle, len(current), []), current)
    return dict(as_json(overview), upstreams=[], volumes={}, outputs=[], radars=[])


@contextlib.asynccontextmanager
async def serve_while_waiting(
    listener: socket.socket | None, problems: Problems, *, is_alive: bool = True
) -> AsyncIterator[None]:
    """While the daemon cannot answer for itself: that it is not ready, and why."""

    async def answer(request: web.BaseRequest) -> web.Response:
        if request.path == "/healthz" and is_alive:
            return web.Response(text="ok\n")
        if request.path == "/api/status":
            return web.json_response(waiting_status(problems))
        text = "".join(f"{each.what}\nCause: {each.cause}\nCure: {each.cure}\n\n" for each in problems.current())
        text += "ldmingest is waiting for its disk. This page tries again every five seconds.\n"
        return web.Response(text=text, status=503, headers={"Refresh": "5"} | SAFETY_HEADERS)

    runner = web.ServerRunner(web.Server(answer, access_log=None), shutdown_timeout=0.05)
    await runner.setup()
    try:
        if listener:
            await web.SockSite(runner, listener.dup()).start()
        yield
    finally:
        await runner.cleanup()
