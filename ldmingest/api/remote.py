"""Volumes and records from a daemon that runs elsewhere, over its HTTP port. It keeps trying while that is away."""

import contextlib
import json
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path, PurePosixPath
from typing import Any, Self, TypeVar
from urllib.parse import quote

import aiohttp

from ..config.settings import Config
from ..errors import Error, describe
from ..ingest.intake import Intake
from ..ldm.product import Product
from ..level2.keys import Key, Kind, VolumeId, to_stamp
from ..level2.records import HEADER_SIZE, FramingError, Record, parse_header, split_records
from ..runtime.log import log
from ..runtime.retry import Backoff, retry
from ..runtime.secrets import redact
from ..runtime.service import Service, StopStep
from ..runtime.threads import in_thread
from ..sources.bucket.chunks import product_info
from ..store.events import VOLUME_KINDS
from .results import Volume, with_scan
from .source import Source, configure

_SILENCE_SECONDS = 60.0
_MAX_LINE = 16 << 20
_TROUBLE = (aiohttp.ClientError, OSError)
T = TypeVar("T")
_MAX_FOLLOWED = 2000


class RemoteDaemon:
    def __init__(self, url: str, source: Source) -> None:
        self.url = url
        self.sites = configure({("sites",): source.sites}).sites
        self.backlog = source.backlog_seconds
        #: The id of the last event that has been dealt with, after which the next connection goes on.
        self.place: str | None = None

    async def __aenter__(self) -> Self:
        timeout = aiohttp.ClientTimeout(sock_connect=20, sock_read=_SILENCE_SECONDS)
        self._session = aiohttp.ClientSession(timeout=timeout, read_bufsize=_MAX_LINE, auto_decompress=False)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._session.close()

    def wants(self, site: str) -> bool:
        return not self.sites or site in self.sites

    async def events(self, *, with_status: bool) -> AsyncGenerator[tuple[str, dict[str, Any]], None]:
        """The name and content of each event, from `backlog` ago. After a broken link it goes on where it was."""
        query = {"since": f"{self.backlog:.3f}s", "status": "1" if with_status else "0"}
        response: aiohttp.ClientResponse | None = None

        async def next_message() -> dict[str, str]:
            nonlocal response
            try:
                response = response or await self._open_events(query)
                return await _read_message(response)
            except BaseException:
                if response:
                    response.close()
                response = None
                raise

        try:
            while True:
                fields = await retry(next_message, _TROUBLE, Backoff(0.2, 30), self._warn)
                if "data" in fields:
                    yield fields.get("event", ""), json.loads(fields["data"])
                self.place = fields.get("id", self.place)
        finally:
            if response:
                response.close()

    async def _open_events(self, query: dict[str, str]) -> aiohttp.ClientResponse:
        headers = {"Last-Event-ID": self.place} if self.place else {}
        response = await self._session.get(f"{self.url}/events", params=query, headers=headers)
        if response.status < 500 and response.content_type != "text/event-stream":
            response.close()
            raise Error(f"what answers at {self.url} is not ldmingest", "give the address of its page")
        response.raise_for_status()
        return response

    def _warn(self, error: Exception) -> None:
        log.warning("the daemon does not answer", url=redact(self.url), detail=describe(error))

    async def get(
        self, name: str, start: int, take: Callable[[aiohttp.ClientResponse], Awaitable[T]], record: int = 0
    ) -> T | None:
        """What `take` makes of a file from that byte on, or of an open volume from that record on. None if nothing."""
        query = {"record": record} if record else {}
        headers = {"Range": f"bytes={start}-"} if start else {}

        async def attempt() -> T | None:
            async with self._session.get(f"{self.url}/data/{quote(name)}", params=query, headers=headers) as response:
                if 400 <= response.status < 500:
                    return None
                response.raise_for_status()
                return await take(response)

        return await retry(attempt, (aiohttp.ClientError, TimeoutError), Backoff(0.2, 30), self._warn)


async def _read_message(response: aiohttp.ClientResponse) -> dict[str, str]:
    fields: dict[str, str] = {}
    async for raw in response.content:
        if not (line := raw.decode(errors="replace").rstrip("\r\n")):
            return fields
        name, _, value = line.partition(": ")
        fields[name] = value
    raise ConnectionError("it has ended the stream of events")


def _volume_id(site: str, told: dict[str, Any]) -> VolumeId:
    return VolumeId(site, to_stamp(datetime.fromisoformat(told["time"])), told["number"], told.get("testbed", 0))


async def volumes(daemon: RemoteDaemon, folder: Path, *, is_kept: bool, partial: bool) -> AsyncGenerator[Volume, None]:
    seen: dict[tuple[VolumeId, bool], None] = {}  # after the daemon's restart, an event may come twice
    async with daemon, contextlib.aclosing(daemon.events(with_status=False)) as events:
        async for outcome, event in events:
            if outcome not in VOLUME_KINDS or not daemon.wants(event["site"]) or (outcome == "partial" and not partial):
                continue
            volume = _volume_id(event["site"], event)
            if (volume, outcome == "partial") in seen:
                continue
            _remember(seen, (volume, outcome == "partial"), None)
            if path := await _download(daemon, event["path"], folder):
                holes = tuple(event["missing"]), event["end_missing"]
                found = Volume(volume.site, volume.time, volume.number, outcome, path, *holes)
                yield await in_thread("volumes", with_scan, found)
                if not is_kept:
                    path.unlink(missing_ok=True)
            elif outcome != "partial":  # which has been repaired
                log.warning(
                    "a volume has left the daemon's disk before it was fetched", path=event["path"], always=True
                )


async def _download(daemon: RemoteDaemon, name: str, folder: Path) -> Path | None:
    parts = PurePosixPath(name).parts
    if not parts or any(part.startswith((".", "/")) or "\0" in part for part in parts):
        raise Error(f"the daemon names a file outside its data directory: {name!r}")
    path = folder.joinpath(*parts)
    beside = path.with_name(f".{path.name}.tmp")

    async def save(response: aiohttp.ClientResponse) -> Path:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with beside.open("wb") as file:
                async for block in response.content.iter_chunked(1 << 20):
                    file.write(block)
            return beside.rename(path)
        finally:
            beside.unlink(missing_ok=True)

    return await daemon.get(name, 0, save)


@dataclass
class _Followed:
    """How far a volume has been read: records 1 to `count`, which take `size` bytes, and those in `beyond`."""

    version: str = ""
    count: int = 0
    size: int = 0
    beyond: set[int] = field(default_factory=set)
    is_over: bool = False


async def records(daemon: RemoteDaemon) -> AsyncGenerator[Record, None]:
    async with contextlib.aclosing(_batches(daemon, past_holes=False)) as batches:
        async for batch in batches:
            for record in batch:
                yield record


class DaemonSource(Service[Config]):
    """A daemon elsewhere, as the source of one in the caller's program."""

    stops_at = StopStep.SOURCES

    def __init__(self, daemon: RemoteDaemon, intake: Intake) -> None:
        self._daemon = daemon
        self._intake = intake

    async def run(self) -> None:
        daemon = self._daemon
        intake = self._intake
        name = " ".join(["daemon", redact(daemon.url), *sorted(daemon.sites)])
        stats = intake.engine.stats.source("daemon", "ldm")
        stats.connected = True
        point = await in_thread("state", intake.resume_point, name)
        if point and point.heard >= time.time() - daemon.backlog:
            daemon.place = point.position.decode()
        async with contextlib.aclosing(_batches(daemon, past_holes=True, on_partial=self._give_up)) as batches:
            async for batch in batches:
                if daemon.place:
                    intake.pass_position((name, daemon.place.encode()))
                for key, data in batch:
                    await intake.gate.opened()
                    intake.deliver(Product(product_info(key, bytes(data), None, stats.name, time.time()), data), stats)

    async def _give_up(self, volume: VolumeId) -> None:
        """The daemon has waited for its holes already."""
        await self._intake.durable()
        self._intake.engine.give_up(volume, time.monotonic())
        self._intake.on_change()


async def _batches(
    daemon: RemoteDaemon, *, past_holes: bool, on_partial: Callable[[VolumeId], Awaitable[None]] | None = None
) -> AsyncGenerator[list[Record], None]:
    """Follows each radar's growing volume, and takes the rest of a volume from its file. A batch may be empty."""
    followed: dict[tuple[str, str, int], _Followed] = {}
    #: By site, the open volume that the last status showed.
    shown: dict[str, dict[str, Any]] = {}

    def state_of(volume: VolumeId) -> _Followed:
        return followed.get(volume[:3]) or _remember(followed, volume[:3], _Followed())

    async def news(site: str, live: dict[str, Any], *, is_last_look: bool = False) -> list[Record]:
        volume = _volume_id(site, live)
        state = state_of(volume)
        if state.is_over or (live["records"] <= state.count + len(state.beyond) and not is_last_look):
            return []
        found = await _read_on(daemon, volume, live["name"], state, None)
        if past_holes:
            starts = {hole + 1 for hole in live["holes"]} | {live["joined_at"]}
            for start in sorted(starts.difference(live["holes"])):
                found += await _read_past_hole(daemon, volume, live["name"], state, start)
        return found

    async with daemon, contextlib.aclosing(daemon.events(with_status=True)) as events:
        async for name, event in events:
            if name in VOLUME_KINDS and daemon.wants(event["site"]):
                volume = _volume_id(event["site"], event)
                state = state_of(volume)
                yield [] if state.is_over else await _read_on(daemon, volume, event["path"], state, event)
                if on_partial and name == "partial":
                    await on_partial(volume)
            elif name == "status":
                yield []
                for site, live in ((radar["site"], radar["volume"]) for radar in event["radars"]):
                    if live and live["open"] and daemon.wants(site):
                        if past_holes and (before := shown.get(site)) and before["name"] != live["name"]:
                            yield await news(site, before, is_last_look=True)
                        shown[site] = live
                        yield await news(site, live)


async def _read_past_hole(
    daemon: RemoteDaemon, volume: VolumeId, name: str, state: _Followed, number: int
) -> list[Record]:
    """The records of an open volume from that one to the next hole."""

    async def take(response: aiohttp.ClientResponse) -> bytes:
        state.version = state.version or response.headers.get("X-Volume-Version", "")
        return await response.read() if "X-Volume-Version" in response.headers else b""  # an older daemon sends all

    while number in state.beyond:
        number += 1
    data = await daemon.get(name, 0, take, number) if number > state.count + 1 else None
    found = []
    with contextlib.suppress(FramingError):
        for place, (start, end) in enumerate(split_records(data or b""), number):
            assert data
            kind = Kind.END if data[start] >= 0x80 else Kind.INTERMEDIATE
            found.append(Record(Key(volume, place, kind, state.version), data[start:end]))
            state.beyond.add(place)
    return found


async def _read_on(
    daemon: RemoteDaemon, volume: VolumeId, name: str, state: _Followed, event: dict[str, Any] | None
) -> list[Record]:
    """`event` announced the file. Without one, the volume is thought to be growing."""

    async def take(response: aiohttp.ClientResponse) -> bytes:
        is_live = response.headers.get("X-Volume-State") == "live"
        return await response.read() if event or is_live else b""

    if not (data := await daemon.get(name, state.size, take)):
        return []
    missing = set(event["missing"]) if event else set()
    last = event["records"] + len(missing) if event else None
    number = state.count
    found = []
    try:
        state.version = state.version or parse_header(data).version
        data = data[HEADER_SIZE:] if 1 in missing else data  # that header was made up
        for start, end in split_records(data):
            number = next(n for n in range(number + 1, number + len(missing) + 2) if n not in missing)
            if last and number > last:  # extras that were appended
                break
            if number == state.count + 1:
                state.count = number
                state.size = state.size + end - start
            # The control word of a volume's last record is negative.
            is_end = number == last and not event["end_missing"] if event else number > 1 and data[start] >= 0x80
            kind = Kind.START if number == 1 else Kind.END if is_end else Kind.INTERMEDIATE
            if number not in state.beyond:
                found.append(Record(Key(volume, number, kind, state.version), data[start:end]))
            if number > state.count:
                state.beyond.add(number)
            else:
                state.beyond.discard(number)
    except FramingError as error:
        log.warning("a file of the daemon's is not Level II", path=name, detail=str(error))
    state.is_over = bool(event and event["event"] != "partial")
    return found


def _remember(memory: dict[Any, T], key: object, value: T) -> T:
    memory[key] = value
    if len(memory) > _MAX_FOLLOWED:
        del memory[next(iter(memory))]
    return value
