"""Reads the stream that LDM's `PIPE -metadata` writes to our standard input."""

import asyncio
import os
import stat

from ...errors import Error, describe
from ...ingest.intake import Intake
from ...ingest.stats import SourceStats
from ...ldm.metadata import LENGTH, header_length, unpack_header
from ...ldm.product import Inflow, Info, Product
from ...ldm.receiving import Skipping
from ...runtime.buffer import Buffer
from ...runtime.threads import in_thread

_READ_SIZE = 1 << 18

#: A product; or the info of one that is too large to hold, followed by pieces of its data.
Piece = Product | Info | bytes


class MetadataParser:
    """Bytes in, products out."""

    def __init__(self, max_product: int) -> None:
        self._max_product = max_product
        self._buffer = bytearray()
        self._info: Info | None = None
        self._to_pass = 0

    @property
    def is_between_products(self) -> bool:
        return not self._buffer and self._info is None

    def feed(self, data: Buffer, found: list[Piece]) -> None:
        """Add what is now whole to `found`. Raises ProtocolError, after adding all that came before the fault."""
        buffer = self._buffer
        buffer += data
        while True:
            if self._info is None:
                if len(buffer) < LENGTH.size or len(buffer) < (length := header_length(buffer)):
                    return
                self._info = unpack_header(buffer[:length])
                self._to_pass = self._info.size
                del buffer[:length]
                if self._info.size > self._max_product:
                    found.append(self._info)
            info = self._info
            if info.size > self._max_product:
                if passed := bytes(buffer[: self._to_pass]):
                    found.append(passed)
                del buffer[: len(passed)]
                self._to_pass -= len(passed)
                if self._to_pass:
                    return
            elif len(buffer) >= info.size:
                found.append(Product(info, buffer[: info.size]))
                del buffer[: info.size]
            else:
                return
            self._info = None


class PipeInput:
    """What it has read stays in `pieces` until it is taken, so a read may be cancelled at any time."""

    def __init__(self, descriptor: int, max_product: int) -> None:
        self.pieces: list[Piece] = []
        self.has_ended = False
        #: What was wrong with the input, once it has ended.
        self.fault: Error | None = None
        self._descriptor = descriptor
        self._parser = MetadataParser(max_product)
        self._count = 0
        self._inflow: Inflow = Skipping()
        self._inflow_left = 0
        mode = os.fstat(descriptor).st_mode
        #: Otherwise it is a file, which an event loop cannot wait on.
        self.is_live = stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)
        self._reading: asyncio.Future[bytes] | None = None

    @property
    def is_between_products(self) -> bool:
        return self._parser.is_between_products

    async def read(self, seconds: float | None = None) -> bool:
        """Read once, unless nothing comes within that time. Return whether it did."""
        before = len(self.pieces)
        failure = None
        try:
            data = await self._next_bytes(seconds)
            if data is None:
                return False
            self._parser.feed(data, self.pieces)
            if not data and not self.is_between_products:
                raise Error("it ends in the middle of a product")
            self.has_ended = not data
        except (Error, OSError) as error:
            failure = error
        self._count += sum(not isinstance(piece, bytes) for piece in self.pieces[before:])
        if failure:
            self.has_ended = True
            self.fault = Error(f"standard input, after {self._count} products: {describe(failure)}")
        return True

    async def _next_bytes(self, seconds: float | None) -> bytes | None:
        if not self.is_live:
            self._reading = self._reading or in_thread("stdin", os.read, self._descriptor, _READ_SIZE)
            await asyncio.wait([self._reading])
            reading = self._reading
            self._reading = None
            return reading.result()
        loop = asyncio.get_running_loop()
        readable = asyncio.Event()
        loop.add_reader(self._descriptor, readable.set)
        try:
            async with asyncio.timeout(seconds):
                await readable.wait()
        except TimeoutError:
            return None
        finally:
            loop.remove_reader(self._descriptor)
        return os.read(self._descriptor, _READ_SIZE)

    def deliver(self, intake: Intake, stats: SourceStats) -> None:
        """All the pieces that have been read."""
        for piece in self.pieces:
            if isinstance(piece, Product):
                intake.deliver(piece, stats, once=True)
            elif isinstance(piece, Info):
                if (inflow := intake.stream(piece, stats, once=True)) is None:
                    intake.too_large(piece, stats)
                self._inflow = inflow or Skipping()
                self._inflow_left = piece.size
            else:
                self._inflow.write(piece)
                self._inflow_left -= len(piece)
                if not self._inflow_left:
                    self._inflow.finish()
        self.pieces.clear()
        if self.has_ended:
            self._inflow.abandon()
