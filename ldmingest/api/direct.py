"""Products and records straight from one upstream. Nothing is written to disk."""

import contextlib
from collections.abc import AsyncGenerator, Callable

from ..config.settings import Config
from ..ingest.intake import Position
from ..ingest.stats import SourceStats
from ..ldm.product import Info, Product
from ..level2.keys import parse_key
from ..level2.records import FramingError, Record, check_record
from ..runtime.gate import Gate
from ..runtime.log import log
from ..sources.ldm.client import UpstreamClient
from .mailbox import Mailbox, running


class _Sink:
    """Stands where the daemon's intake would."""

    def __init__(self) -> None:
        self.gate = Gate()
        self.mailbox: Mailbox[Product] = Mailbox(self.gate)

    def deliver(self, product: Product, source: SourceStats, position: Position | None = None) -> None:
        self.mailbox.put(product.copy(), product.info.size)

    def stream(self, info: Info, source: SourceStats, reach: Callable[[], Position]) -> None:
        """The caller gets each product whole."""

    def wants(self, info: Info, source: SourceStats) -> bool:
        return True

    def too_large(self, info: Info, source: SourceStats, position: Position | None = None) -> None:
        log.warning("product rejected", reason="too_large", key=info.identifier)

    def pass_position(self, position: Position | None) -> None:
        """The client remembers its own place for as long as it lives."""


async def products(config: Config) -> AsyncGenerator[Product, None]:
    sink = _Sink()
    upstream = config.upstream[0]
    stats = SourceStats(upstream.name, "ldm")
    client = UpstreamClient(upstream, config.sites, sink, stats, config.limits.largest_record)
    async with running(client.run(raise_refusal=True)) as task:
        while True:
            product = await sink.mailbox.take(task)
            key = parse_key(product.info.identifier)
            if not (key and config.sites and key.volume.site not in config.sites):
                yield product


async def records(config: Config) -> AsyncGenerator[Record, None]:
    async with contextlib.aclosing(products(config)) as stream:
        async for info, data in stream:
            if key := parse_key(info.identifier):
                try:
                    record = check_record(key, data)
                except FramingError as error:
                    log.warning("product rejected", reason="bad_framing", detail=str(error), key=info.identifier)
                else:
                    yield record
