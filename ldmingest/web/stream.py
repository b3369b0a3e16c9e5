"""`/events`: server-sent events. A browser that cannot keep up is cut off; it never holds us up."""

import asyncio
import json

from aiohttp import web

from ..store.events import Event
from .status import StatusReport

_MAX_CLIENTS = 100
_MAX_QUEUED = 5000
_STATUS_SECONDS = 1.0
_WRITE_SECONDS = 30.0


def _message(name: str, content: str) -> bytes:
    return f"event: {name}\ndata: {content}\n\n".encode()


class EventStream:
    def __init__(self, status: StatusReport) -> None:
        self._status = status
        self._clients: set[asyncio.Queue[bytes]] = set()
        self._latest = (float("-inf"), b"")
        self._making = asyncio.Lock()

    def on_event(self, event: Event) -> None:
        if self._clients and event.kind != "record":
            message = _message(event.kind, json.dumps(event.public()))
            for queue in list(self._clients):
                if queue.full():
                    self._clients.remove(queue)
                else:
                    queue.put_nowait(message)

    async def _status_message(self, now: float) -> bytes:
        """Made at most once a period, however many are watching."""
        async with self._making:
            if now - self._latest[0] >= _STATUS_SECONDS * 0.9:
                self._latest = (now, _message("status", await self._status.to_json()))
        return self._latest[1]

    async def serve(self, request: web.Request) -> web.StreamResponse:
        if len(self._clients) >= _MAX_CLIENTS:
            raise web.HTTPServiceUnavailable(text="too many listeners\n")
        headers = {
            "Content-Type": "text/event-stream",
            "Cache-Control": "no-store",
            "X-Accel-Buffering": "no",
        }
        response = web.StreamResponse(headers=headers)
        queue: asyncio.Queue[bytes] = asyncio.Queue(_MAX_QUEUED)
        loop = asyncio.get_running_loop()
        status_due = float("inf") if request.query.get("status") == "0" else 0.0
        self._clients.add(queue)
        try:
            await response.prepare(request)
            while queue in self._clients:
                if loop.time() >= status_due:
                    status_due = loop.time() + _STATUS_SECONDS
                    message = await self._status_message(loop.time())
                else:
                    try:
                        async with asyncio.timeout_at(min(status_due, loop.time() + 15)):
                            message = await queue.get()
                    except TimeoutError:
                        message = b":\n\n"
                async with asyncio.timeout(_WRITE_SECONDS):
                    await response.write(message)
        except OSError:
            pass
        finally:
            self._clients.discard(queue)
        if request.transport:
            request.transport.abort()
        return response
