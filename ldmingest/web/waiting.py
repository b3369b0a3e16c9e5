"""What HTTP answers while the daemon cannot open its state: that it is alive, not ready, and why."""

import contextlib
import socket
import time
from collections.abc import AsyncIterator
from typing import Any

from aiohttp import web

from ..runtime.problems import Problems
from ..version import __version__
from .assets import SAFETY_HEADERS


def waiting_status(problems: Problems) -> dict[str, Any]:
    """The fields that `/api/status` always has."""
    current = problems.current()
    return {
        "version": __version__,
        "time": time.time(),
        "uptime": 0.0,
        "simulated": False,
        "ready": False,
        "problem": current[0].cause if current else "the state is being opened",
        "problems": [problem.public() for problem in current],
        "upstreams": [],
        "volumes": {},
        "outputs": [],
        "radars": [],
    }


@contextlib.asynccontextmanager
async def serve_while_waiting(listener: socket.socket | None, problems: Problems) -> AsyncIterator[None]:
    async def answer(request: web.BaseRequest) -> web.Response:
        if request.path == "/healthz":
            return web.Response(text="ok\n")
        if request.path == "/api/status":
            return web.json_response(waiting_status(problems))
        text = "".join(f"{each.what}\nCause: {each.cause}\nCure: {each.cure}\n\n" for each in problems.current())
        text += "ldmingest is waiting to open its state. This page tries again every five seconds.\n"
        return web.Response(text=text, status=503, headers={"Refresh": "5"} | SAFETY_HEADERS)

    runner = web.ServerRunner(web.Server(answer, access_log=None), shutdown_timeout=0.05)
    await runner.setup()
    try:
        if listener:
            await web.SockSite(runner, listener.dup()).start()
        yield
    finally:
        await runner.cleanup()
