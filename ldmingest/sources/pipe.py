"""Reads the stream that LDM's `PIPE -metadata` writes to our standard input."""

import asyncio
from typing import BinaryIO

from ..errors import Error, describe
from ..ingest.intake import Intake
from ..ingest.stats import SourceStats
from ..ldm.metadata import LENGTH, header_length, unpack_header
from ..ldm.product import Info, Product

_SKIP_STEP = 1 << 20


async def read_pipe(stream: BinaryIO, intake: Intake, stats: SourceStats, max_product: int) -> Error | None:
    """Deliver products until the input ends. Return what was wrong with it, if anything."""
    stats.connected, stats.detail = True, "reading"
    while True:
        await intake.gate.opened()
        try:
            # In a thread, since standard input may be a file, which an event loop cannot wait on.
            found = await asyncio.to_thread(_read_product, stream, max_product)
        except (Error, OSError) as error:
            return Error(f"standard input, after {stats.products} products: {describe(error)}")
        if found is None:
            return None
        if isinstance(found, Product):
            intake.deliver(found, stats, once=True)
        else:
            intake.too_large(found, stats)


def _read_product(stream: BinaryIO, max_product: int) -> Product | Info | None:
    """None at the end of the input; only the info of a product that is over the limit."""
    start = stream.read(1)
    if not start:
        return None
    start += _read(stream, LENGTH.size - 1)
    info = unpack_header(start + _read(stream, header_length(start) - LENGTH.size))
    if info.size <= max_product:
        return Product(info, _read(stream, info.size))
    for done in range(0, info.size, _SKIP_STEP):
        _read(stream, min(_SKIP_STEP, info.size - done))
    return info


def _read(stream: BinaryIO, size: int) -> bytes:
    data = stream.read(size)
    if len(data) < size:
        raise Error("it ends in the middle of a product")
    return data
