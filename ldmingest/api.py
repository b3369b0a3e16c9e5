"""The stream in your own program: `async for` over the products, records or volumes of an upstream.

Each function connects, reconnects and resumes by itself. Only a refusal ends the loop, with `Refused`.
"""

import asyncio
import contextlib
import os
import tempfile
from collections.abc import AsyncGenerator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TypeVar

from .app.daemon import Daemon
from .config.load import Override, load
from .config.settings import Config
from .errors import Error
from .ingest.intake import Position
from .ingest.stats import SourceStats
from .ldm.downstream import Refused
from .ldm.product import Info, Product
from .level2.keys import Kind, parse_key
from .level2.records import FramingError, Record, check_record
from .runtime.gate import Gate
from .runtime.log import log
from .sources.subscriber import Subscriber
from .store.events import Event, EventKind, FileEvent, VolumeEvent

__all__ = ["Error", "Kind", "Product", "Record", "Refused", "Volume", "products", "records", "volumes"]

T = TypeVar("T")
_MAX_WAITING_BYTES = 16 << 20


@dataclass(frozen=True, slots=True)
class Volume:
    """A finished volume. `outcome` is `complete`, `partial` or `repaired`."""

    site: str
    time: datetime
    number: int
    outcome: str
    path: Path
    missing: tuple[int, ...]
    end_missing: bool


async def products(
    upstream: str,
    *,
    sites: Sequence[str] = (),
    feed: str = "NEXRAD2",
    pattern: str = ".*",
    backlog: float | str = "10m",
) -> AsyncGenerator[Product, None]:
    """Every product, as it arrives. A slow loop slows the upstream; nothing is dropped."""
    config = _configure(upstream, sites, backlog, {("upstream", "feed"): feed, ("upstream", "pattern"): pattern})
    sink, settings = _Mailbox(), config.upstream[0]
    stats = SourceStats(settings.name, "ldm")
    subscriber = Subscriber(settings, config.sites, sink, stats, config.limits.max_product_size)
    task = asyncio.create_task(subscriber.run(raise_refusal=True))
    try:
        while True:
            product = await _next(sink.waiting, task)
            sink.weigh(-product.info.size)
            key = parse_key(product.info.identifier)
            if not (key and config.sites and key.volume.site not in config.sites):
                yield product
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


async def records(
    upstream: str, *, sites: Sequence[str] = (), backlog: float | str = "10m"
) -> AsyncGenerator[Record, None]:
    """The Level II records whose key and framing are good, in order of arrival."""
    async with contextlib.aclosing(products(upstream, sites=sites, backlog=backlog)) as stream:
        async for info, data in stream:
            if key := parse_key(info.identifier):
                try:
                    record = check_record(key, data)
                except FramingError as error:
                    log.warning("product rejected", reason="bad_framing", detail=str(error), key=info.identifier)
                else:
                    yield record


async def volumes(
    upstream: str,
    *,
    sites: Sequence[str] = (),
    data_dir: str | os.PathLike[str] | None = None,
    partial: bool = False,
    backlog: float | str = "10m",
) -> AsyncGenerator[Volume, None]:
    """Each whole volume once its file is written; with `partial`, those with holes too.

    Without `data_dir` the files are temporary: each is removed when the loop asks for the next.
    """
    with contextlib.ExitStack() as stack:
        folder = Path(data_dir or stack.enter_context(tempfile.TemporaryDirectory(prefix="ldmingest-"))).absolute()
        settings = {("data_dir",): str(folder), ("http", "listen"): "", ("output", "fsync"): bool(data_dir)}
        config = _configure(upstream, sites, backlog, settings | ({} if data_dir else {("output", "extras"): "drop"}))
        events: asyncio.Queue[Event] = asyncio.Queue()
        daemon, stop = Daemon(config, raise_refusal=True), asyncio.Event()
        daemon.listeners.append(events.put_nowait)
        task = asyncio.create_task(daemon.run(stop))
        try:
            while True:
                event = await _next(events, task)
                if not isinstance(event, FileEvent):
                    continue
                volume, path = event.volume, folder / event.path
                is_wanted = event.kind is not EventKind.PARTIAL or (partial and path.exists())
                if isinstance(event, VolumeEvent) and is_wanted:
                    yield Volume(
                        volume.site,
                        volume.time,
                        volume.number,
                        event.kind.value,
                        path,
                        event.missing,
                        event.end_missing,
                    )
                if not data_dir:
                    path.unlink(missing_ok=True)
        finally:
            stop.set()
            await asyncio.gather(task, return_exceptions=True)


def _configure(
    upstream: str, sites: Sequence[str], backlog: float | str, more: dict[tuple[str, ...], object]
) -> Config:
    """Raises Error for a bad argument, in the words that the command line would use."""
    given: dict[tuple[str, ...], object] = {("upstream",): [{"address": upstream}], ("sites",): sites}
    given |= {("upstream", "backlog"): backlog, **more}
    return load(None, {}, [Override(key, value, "argument") for key, value in given.items()]).config


async def _next(queue: asyncio.Queue[T], producer: asyncio.Task[None]) -> T:
    if not queue.empty():
        return queue.get_nowait()
    item = asyncio.ensure_future(queue.get())
    try:
        await asyncio.wait([item, producer], return_when=asyncio.FIRST_COMPLETED)
        if not item.done():
            raise producer.exception() or Error("the stream has ended")
        return item.result()
    finally:
        item.cancel()


class _Mailbox:
    """Stands where the daemon's intake would, and keeps products for the caller's loop."""

    def __init__(self) -> None:
        self.gate = Gate()
        self.waiting: asyncio.Queue[Product] = asyncio.Queue()
        self._bytes = 0

    def weigh(self, size: int) -> None:
        self._bytes += size
        self.gate.hold("caller", self._bytes + 1024 * self.waiting.qsize() > _MAX_WAITING_BYTES)

    def deliver(self, product: Product, source: SourceStats, position: Position | None = None) -> None:
        source.products += 1
        self.waiting.put_nowait(product.copy())
        self.weigh(product.info.size)

    def wants(self, info: Info) -> bool:
        return True

    def too_large(self, info: Info, source: SourceStats, position: Position | None = None) -> None:
        log.warning("product rejected", reason="too_large", key=info.identifier)

    def pass_position(self, position: Position | None) -> None:
        """The subscriber remembers its own place for as long as it lives."""
