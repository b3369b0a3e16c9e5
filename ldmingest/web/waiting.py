"""What HTTP answers while the daemon cannot open its state: that it is alive, not ready, and why."""

import contextlib
import socket
import time
from collections.abc import AsyncIterator

from aiohttp import web

from ..runtime.problems import Problems
from ..version import __version__


@contextlib.asynccontextmanager
async def serve_while_waiting(listener: socket.socket | None, problems: Problems) -> AsyncIterator[None]:
    async def answer(request: web.BaseRequest) -> web.Response:
        current = problems.current()
        if request.path == "/healthz":
            return web.Response(text="ok\n")
        if request.path == "/api/status":
            state = {"version": __version__, "time": time.time(), "uptime": 0.0, "simulated": False, "ready": False}
            nothing: dict[str, object] = {"upstreams": [], "outputs": [], "radars": [], "volumes": {}}
            told = {"problem": current[0].cause, "problems": [problem.public() for problem in current]}
            return web.json_response(state | nothing | told)
        text = "".join(f"{problem.what}\n{problem.cause}\n{problem.cure}\n" for problem in current)
        return web.Response(text=text, status=503, headers={"Refresh": "5"})

    runner = web.ServerRunner(web.Server(answer, access_log=None), shutdown_timeout=0.05)
    await runner.setup()
    try:
        if listener:
            await web.SockSite(runner, listener.dup()).start()
        yield
    finally:
        await runner.cleanup()
