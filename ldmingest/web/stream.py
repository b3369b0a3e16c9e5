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

from ..config import values
from ..errors import ConfigError
from ..ingest.engine import Engine
from ..runtime.threads import in_thread
from ..runtime.units import parse_span
from ..store.events import Event, EventFilter, EventKind
from ..store.history import announced_since
from .status import StatusReport

_MAX_CLIENTS = 100
_MAX_KEPT = 5000
_STATUS_SECONDS = 1.0
_QUIET_SECONDS = 15.0
_WRITE_SECONDS = 30.0
_LINGER_SECONDS = 120.0
#: A file is announced a little after the time that the ledger gives it.
_ANNOUNCING_SECONDS = 30.0
#: An id is the time in milliseconds and, for an event that was sent live, this life's name and the event's number.
_ID = re.compile(r"([0-9]{1,15})(?:-([0-9a-f]+)-([0-9]{1,15}))?")


def _message(name: str, content: str, event_id: str = "") -> bytes:
    return (f"event: {name}\ndata: {content}\n" + (f"id: {event_id}\n\n" if event_id else "\n")).encode()


class EventStream:
    def __init__(self, status: StatusReport, engine: Engine) -> None:
        self._status = status
        self._ledger = engine.store.ledger
        self._sweeps = engine.sweeps
        self._life = secrets.token_hex(4)
        #: The latest messages. The last of them has the number `_count`.
        self._kept: deque[tuple[Event, bytes]] = deque(maxlen=_MAX_KEPT)
        self._count = 0
        self._clients: set[asyncio.Event] = set()
        self._lingering: dict[EventFilter, asyncio.TimerHandle] = {}
        self._latest = (float("-inf"), "")
        self._making = asyncio.Lock()

    def on_event(self, event: Event) -> None:
        if event.kind is not EventKind.RECORD:
            self._count += 1
            self._kept.append((event, _message(event.kind, json.dumps(event.public()), self._id(self._count))))
            for wake in self._clients:
                wake.set()

    def _id(self, number: int) -> str:
        return f"{round(time.time() * 1000)}-{self._life}-{number}"

    async def serve(self, request: web.Request) -> web.StreamResponse:
        if len(self._clients) >= _MAX_CLIENTS:
            raise web.HTTPServiceUnavailable(text="too many listeners\n")
        sent, since = self._starting_point(request)
        wanted, asks_for_sweeps = _read_filter(request)
        headers = {"Content-Type": "text/event-stream", "Cache-Control": "no-store", "X-Accel-Buffering": "no"}
        response = web.StreamResponse(headers=headers)
        wake = asyncio.Event()
        self._clients.add(wake)
        self._sweeps.ask(wake, [wanted] if asks_for_sweeps else [])
        with_status = request.query.get("status") != "0"
        try:
            await response.prepare(request)
            async for message in self._messages(sent, since, wake, wanted, with_status=with_status):
                async with asyncio.timeout(_WRITE_SECONDS):
                    await response.write(message)
        except OSError:
            pass
        finally:
            self._clients.discard(wake)
            self._keep_asking(wake, wanted if asks_for_sweeps else None)
        if request.transport:
            request.transport.abort()
        return response

    def _keep_asking(self, listener: object, wanted: EventFilter | None) -> None:
        """For a while, so that one which reconnects has missed no sweep."""
        self._sweeps.ask(listener, [])
        if wanted and (wanted in self._lingering or len(self._lingering) < _MAX_CLIENTS):
            if earlier := self._lingering.get(wanted):
                earlier.cancel()
            self._sweeps.ask(wanted, [wanted])
            self._lingering[wanted] = asyncio.get_running_loop().call_later(_LINGER_SECONDS, self._stop_asking, wanted)

    def _stop_asking(self, wanted: EventFilter) -> None:
        del self._lingering[wanted]
        self._sweeps.ask(wanted, [])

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
        self, sent: int, since: float | None, wake: asyncio.Event, wanted: EventFilter, *, with_status: bool
    ) -> AsyncIterator[bytes]:
        loop = asyncio.get_running_loop()
        is_new = sent == self._count
        first_id = self._id(sent)
        place = (since, 0) if since is not None else None
        while place and (past := await in_thread("http", announced_since, self._ledger, *place)):
            for event, finished, _ in past:
                if wanted.passes(event):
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
                # A comment with an id keeps the place of a listener who wants none of them.
                messages = [message for event, message in batch if wanted.passes(event)]
                yield b"".join(messages) or f":\nid: {self._id(sent)}\n\n".encode()
            elif loop.time() >= status_due:
                yield _message("status", _of_sites(await self._status_text(loop.time()), wanted))
                status_due = loop.time() + _STATUS_SECONDS
            else:
                wake.clear()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout_at(min(status_due, loop.time() + _QUIET_SECONDS)):
                        await wake.wait()
                if not wake.is_set() and not with_status:
                    yield b":\n\n"

    async def _status_text(self, now: float) -> str:
        """Made at most once a period, however many are watching."""
        async with self._making:
            if now - self._latest[0] >= _STATUS_SECONDS * 0.9:
                self._latest = (now, await self._status.to_json())
        return self._latest[1]


def _read_filter(request: web.Request) -> tuple[EventFilter, bool]:
    """And whether it asks for sweeps. One that wants all, as the page does, is no reason to read every record."""
    query = request.query
    try:
        sites = values.sites(",".join([*query.getall("sites", ()), *query.getall("site", ())]))
        lowest, partial = (values.boolean(query.get(name, "0") or "1") for name in ("lowest", "partial_sweeps"))
        asks = values.boolean(query.get("sweeps", bool(sites or lowest or partial)))
    except ValueError as error:
        raise web.HTTPBadRequest(text=f"{error}\n") from None
    return EventFilter(sites, lowest, partial, past_holes=asks), asks


def _of_sites(status: str, wanted: EventFilter) -> str:
    if not wanted.sites:
        return status
    whole = json.loads(status)
    return json.dumps(whole | {"radars": [radar for radar in whole["radars"] if wanted.has_site(radar["site"])]})
