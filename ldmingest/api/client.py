"""A running daemon's events and files, over its HTTP port. It keeps trying while the daemon is away."""

import asyncio
import json
from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import Any, Self, TypeVar
from urllib.parse import quote

import aiohttp

from ..errors import Error, describe
from ..runtime.backoff import Backoff
from ..runtime.log import log

T = TypeVar("T")
_SILENCE_SECONDS = 60.0
_MAX_LINE = 16 << 20
_TROUBLE = (aiohttp.ClientError, OSError)


class RemoteDaemon:
    def __init__(self, url: str, sites: tuple[str, ...], backlog: float) -> None:
        self._url = url
        self._sites = sites
        self._backlog = backlog

    async def __aenter__(self) -> Self:
        timeout = aiohttp.ClientTimeout(sock_connect=20, sock_read=_SILENCE_SECONDS)
        self._session = aiohttp.ClientSession(timeout=timeout, read_bufsize=_MAX_LINE, auto_decompress=False)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._session.close()

    def wants(self, site: str) -> bool:
        return not self._sites or site in self._sites

    async def events(self, *, with_status: bool) -> AsyncGenerator[tuple[str, dict[str, Any]], None]:
        """The name and content of each event, from `backlog` ago. After a broken link it goes on where it was."""
        query = {"since": f"{self._backlog:.3f}s", "status": "1" if with_status else "0"}
        headers: dict[str, str] = {}
        backoff = Backoff(0.2, 30)
        while True:
            try:
                async with self._session.get(f"{self._url}/events", params=query, headers=headers) as response:
                    if response.status < 500 and response.content_type != "text/event-stream":
                        raise Error(f"what answers at {self._url} is not ldmingest; give the address of its page")
                    response.raise_for_status()
                    fields: dict[str, str] = {}
                    async for raw in response.content:
                        if line := raw.decode(errors="replace").rstrip("\r\n"):
                            name, _, fields[name] = line.partition(": ")
                            continue
                        backoff.reset()
                        if "data" in fields:
                            yield fields.get("event", ""), json.loads(fields["data"])
                        headers |= {"Last-Event-ID": fields["id"]} if "id" in fields else {}
                        fields = {}
            except _TROUBLE as error:
                log.warning("the daemon does not answer", reason=self._url, detail=describe(error))
            await asyncio.sleep(backoff.next_delay())

    async def get(self, name: str, start: int, take: Callable[[aiohttp.ClientResponse], Awaitable[T]]) -> T | None:
        """What `take` makes of a file from that byte on, or None if there is nothing."""
        backoff, headers = Backoff(0.2, 30), {"Range": f"bytes={start}-"} if start else {}
        while True:
            try:
                async with self._session.get(f"{self._url}/data/{quote(name)}", headers=headers) as response:
                    if 400 <= response.status < 500:
                        return None
                    response.raise_for_status()
                    return await take(response)
            except (aiohttp.ClientError, TimeoutError) as error:
                log.warning("the daemon does not answer", reason=self._url, detail=describe(error))
            await asyncio.sleep(backoff.next_delay())
