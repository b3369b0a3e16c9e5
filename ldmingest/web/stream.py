"""`/events`: server-sent events. A listener that cannot keep up is cut off; it never holds us up."""

import asyncio
import contextlib
import itertools
import json
import re
import secrets
import time
from collections import deque
from collections.abc import AsyncIterator

from aiohttp import web

from ..errors import ConfigError
from ..runtime.threads import in_thread
from ..runtime.units import parse_span
from ..store.events import Event, EventKind
from ..store.history import announced_since
from ..store.ledger.volumes import Ledger
from .status import StatusReport

_MAX_CLIENTS = 100
_MAX_KEPT = 5000
_STATUS_SECONDS = 1.0
_QUIET_SECONDS = 15.0
_WRITE_SECONDS = 30.0
#: A file is announced a little after the time that the ledger gives it.
_ANNOUNCING_SECONDS = 30.0
#: An id is the time in milliseconds and, for an event that was sent live, this life's name and the event's number.
_ID = re.compile(r"([0-9]{1,15})(?:-([0-9a-f]+)-([0-9]{1,15}))?")


def _message(name: str, content: str, event_id: str = "") -> bytes:
    return (f"event: {name}\ndata: {content}\n" + (f"id: {event_id}\n\n" if event_id else "\n")).encode()


class EventStream:
    def __init__(self, status: StatusReport, ledger: Ledger) -> None:
        self._status = status
        self._ledger = ledger
        self._life = secrets.token_hex(4)
        #: The latest messages. The last of them has the number `_count`.
        self._kept: deque[bytes] = deque(maxlen=_MAX_KEPT)
        self._count = 0
        self._clients: set[asyncio.Event] = set()
        self._latest = (float("-inf"), b"")
        self._making = asyncio.Lock()

    def on_event(self, event: Event) -> None:
        if event.kind is not EventKind.RECORD:
            self._count += 1
            self._kept.append(_message(event.kind, json.dumps(event.public()), self._id(self._count)))
            for wake in self._clients:
                wake.set()

    def _id(self, number: int) -> str:
        return f"{round(time.time() * 1000)}-{self._life}-{number}"

    async def serve(self, request: web.Request) -> web.StreamResponse:
        if len(self._clients) >= _MAX_CLIENTS:
            raise web.HTTPServiceUnavailable(text="too many listeners\n")
        sent, since = self._starting_point(request)
        headers = {"Content-Type": "text/event-stream", "Cache-Control": "no-store", "X-Accel-Buffering": "no"}
        response = web.StreamResponse(headers=headers)
        wake = asyncio.Event()
        self._clients.add(wake)
        try:
            await response.prepare(request)
            async for message in self._messages(sent, since, wake, with_status=request.query.get("status") != "0"):
                async with asyncio.timeout(_WRITE_SECONDS):
                    await response.write(message)
        except OSError:
            pass
        finally:
            self._clients.discard(wake)
        if request.transport:
            request.transport.abort()
        return response

    def _starting_point(self, request: web.Request) -> tuple[int, float | None]:
        """The number of the last live event that it has, and from what time the ledger must fill in before that."""
        if last := _ID.fullmatch(request.headers.get("Last-Event-ID", "")):
            if last[2] == self._life and 0 <= self._count - int(last[3]) <= len(self._kept):
                return int(last[3]), None
            return self._count, int(last[1]) / 1000 - _ANNOUNCING_SECONDS
        try:
            since, _ = parse_span(request.query.get("since"), None)
        except ConfigError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        return self._count, since.timestamp() if since else None

    async def _messages(
        self, sent: int, since: float | None, wake: asyncio.Event, *, with_status: bool
    ) -> AsyncIterator[bytes]:
        loop = asyncio.get_running_loop()
        is_new = sent == self._count
        first_id = self._id(sent)
        place = (since, 0) if since is not None else None
        while place and (past := await in_thread("http", announced_since, self._ledger, *place)):
            for event, finished, _ in past:
                yield _message(event.kind, json.dumps(event.public()), str(round(finished * 1000)))
            place = past[-1][1:]
        if is_new:  # so that a listener which reconnects before its first event has a place too
            yield f":\nid: {first_id}\n\n".encode()
        status_due = 0.0 if with_status else float("inf")
        while (waiting := self._count - sent) <= len(self._kept):
            if waiting:
                start = len(self._kept) - waiting
                batch = list(itertools.islice(self._kept, start, start + 100))
                sent += len(batch)
                yield b"".join(batch)
            elif loop.time() >= status_due:
                yield await self._status_message(loop.time())
                status_due = loop.time() + _STATUS_SECONDS
            else:
                wake.clear()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout_at(min(status_due, loop.time() + _QUIET_SECONDS)):
                        await wake.wait()
                if not wake.is_set() and not with_status:
                    yield b":\n\n"

    async def _status_message(self, now: float) -> bytes:
        """Made at most once a period, however many are watching."""
        async with self._making:
            if now - self._latest[0] >= _STATUS_SECONDS * 0.9:
                self._latest = (now, _message("status", await self._status.to_json()))
        return self._latest[1]
