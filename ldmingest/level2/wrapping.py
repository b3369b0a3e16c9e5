"""The wrappings in which archives keep Level II files, and the limit on what a file expands to.

Wrappings are told by their first bytes, never by a name. Each comes off a block at a time and feeds the next.
"""

import bz2
import contextlib
import io
import zlib
from collections.abc import Iterable, Iterator
from enum import StrEnum
from itertools import islice
from typing import NamedTuple

from ..errors import Error
from ..runtime.buffer import Buffer
from .messages import DecodeError, message_spans
from .records import FramingError, join_steps, unpack_in_steps

#: For a file, what comes out of each of its wrappings, and what comes out of its records, all together.
MAX_SIZE = 256 << 20
#: `is_tar` needs this many bytes.
TAR_SAMPLE = 262
STEP = 1 << 16
# Tiny pieces take time but hardly any bytes. A large volume has about 100 records and 12,000 messages.
_MAX_PIECES = 10_000
_MAX_MESSAGES = 200_000
_MAX_DEPTH = 4
#: The most that is held of a record, of a table of codes, or of a file that is not yet known to fit.
_MAX_HELD = 32 << 20
_BZIP2_BLOCK = 900_000
#: Decoding eight codes of `compress` takes time even if little comes out, so it counts as at least this many bytes.
_CODE_GROUP_COST = 128
_CLEAR_CODE = 256


class TooLarge(Error):
    """A file holds far more than a volume could. None of it is to be used."""


class Budget:
    """Counts what one file expands to, and raises TooLarge once that is too much."""

    def __init__(self, spent: int = 0, limit: int = MAX_SIZE) -> None:
        self.spent = spent
        self._limit = limit
        self._max_pieces = _MAX_PIECES * max(1, limit // MAX_SIZE)
        self._pieces = 0
        self._messages = 0

    def spend(self, size: int) -> None:
        self.spent += size
        if self.spent > self._limit:
            raise TooLarge(f"it expands to over {self._limit >> 20} MiB, far more than any volume")

    def meter(self, blocks: Iterable[bytes]) -> Iterator[bytes]:
        for block in blocks:
            self.spend(len(block))
            yield block

    def count_piece(self, kind: str) -> None:
        self._pieces += 1
        if self._pieces > self._max_pieces:
            raise TooLarge(f"it has over {self._max_pieces:,} {kind}, far more than any volume")

    def count_messages(self, content: Buffer) -> None:
        with contextlib.suppress(DecodeError):  # left to whoever reads the messages
            for _ in islice(message_spans(content), _MAX_MESSAGES + 1):
                self._messages += 1
        if self._messages > _MAX_MESSAGES:
            raise TooLarge(f"it has over {_MAX_MESSAGES:,} messages, far more than any volume")

    def unpack(self, record: Buffer) -> bytes:
        """Raises FramingError for a damaged record, which counts too."""
        try:
            content = join_steps(self.meter(unpack_in_steps(record)), _MAX_HELD)
        except FramingError:
            self.spend(_BZIP2_BLOCK)  # about what may have been decoded with nothing to show for it
            raise
        self.count_messages(content)
        return content


class Wrapping(StrEnum):
    GZIP = "gzip"
    BZIP2 = "bzip2"
    COMPRESS = "compress"
    TAR = "tar"


#: What a file's name usually ends in.
ENDINGS = {Wrapping.GZIP: ".gz", Wrapping.BZIP2: ".bz2", Wrapping.COMPRESS: ".Z"}
_MAGIC = {b"\x1f\x8b": Wrapping.GZIP, b"BZh": Wrapping.BZIP2, b"\x1f\x9d": Wrapping.COMPRESS}


class Unwrapped(NamedTuple):
    data: bytes
    #: Outermost first.
    wrappings: tuple[Wrapping, ...] = ()
    #: What is wrong with a wrapping. `data` is then what came out before the fault.
    damage: str | None = None
    #: How much of the limit is used up.
    spent: int = 0


def compression_of(head: bytes) -> Wrapping | None:
    return next((wrapping for magic, wrapping in _MAGIC.items() if head.startswith(magic)), None)


def is_tar(head: bytes) -> bool:
    return head[TAR_SAMPLE - len(b"ustar") : TAR_SAMPLE] == b"ustar"


def unwrap(data: bytes, limit: int = MAX_SIZE) -> Unwrapped:
    """Take off every layer of compression. Raises TooLarge if the file and its layers come to more than `limit`."""
    budget = Budget(limit=limit)
    if not compression_of(data):
        budget.spend(len(data))
        return Unwrapped(data, spent=budget.spent)
    layers = Layers(_in_blocks(data), budget)
    plain = io.BytesIO()
    while plain.tell() <= _MAX_HELD and (block := layers.content.read(STEP)):
        plain.write(block)
    if layers.content.peek(1):
        # Go through the rest without keeping it, so that a file which does not fit never takes the memory.
        layers.content.drain()
        again = Layers(_in_blocks(data), Budget(limit=limit))
        plain.seek(0)
        plain.writelines(again.content)
    return Unwrapped(plain.getvalue(), layers.wrappings, layers.damage, budget.spent)


def _in_blocks(data: bytes) -> Iterator[bytes]:
    return (data[start : start + STEP] for start in range(0, len(data), STEP))


class ByteStream:
    """Blocks of bytes, to be read once in pieces of any size."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = blocks
        self._ahead = bytearray()

    def __iter__(self) -> Iterator[bytes]:
        while block := self.read(STEP):
            yield block

    def peek(self, size: int) -> bytes:
        while len(self._ahead) < size and (block := next(self._blocks, None)) is not None:
            self._ahead += block
        return bytes(self._ahead[:size])

    def read(self, size: int) -> bytes:
        data = self.peek(size)
        del self._ahead[:size]
        return data

    def put_back(self, data: bytes) -> None:
        self._ahead[:0] = data

    def drain(self) -> None:
        for _ in self:
            pass


class Layers:
    """The wrappings of a file, which come off as `content` is read. Reading raises TooLarge, and so may this."""

    def __init__(self, stored: Iterable[bytes], budget: Budget) -> None:
        self.content = ByteStream(budget.meter(stored))
        #: Outermost first.
        self.wrappings: tuple[Wrapping, ...] = ()
        #: The first fault that was met in a wrapping. `content` ends there.
        self.damage: str | None = None
        self._budget = budget
        while len(self.wrappings) < _MAX_DEPTH and (wrapping := compression_of(self.content.peek(3))):
            self.wrappings += (wrapping,)
            self.content = ByteStream(budget.meter(self._take_off(wrapping, self.content)))

    def _take_off(self, wrapping: Wrapping, source: ByteStream) -> Iterator[bytes]:
        decode = {Wrapping.GZIP: _gunzip, Wrapping.BZIP2: _bunzip2, Wrapping.COMPRESS: _uncompress}[wrapping]
        fault = None
        try:
            yield from decode(source, self._budget)
        except EOFError:
            fault = f"its {wrapping} stream is cut short"
        except (ValueError, zlib.error) as error:
            fault = f"its {wrapping} stream is damaged: {error}"
        source.drain()  # the checksum of the wrapping around this one is at its end
        self.damage = self.damage or fault


# The standard library's file classes are of no use here: they go through any number of empty streams in one read.


def _gunzip(source: ByteStream, budget: Budget) -> Iterator[bytes]:
    while source.peek(1):
        budget.count_piece("gzip streams")
        inflater = zlib.decompressobj(16 + zlib.MAX_WBITS)
        while not inflater.eof:
            packed = source.read(STEP)
            before = inflater.copy()
            try:
                block = inflater.decompress(packed, STEP)
            except zlib.error:
                # zlib drops what it had on meeting a fault, so go up to the fault again, byte by byte.
                yield from (before.decompress(packed[at : at + 1]) for at in range(len(packed)))
                raise
            if not (packed or block or inflater.eof):
                raise EOFError
            source.put_back(inflater.unused_data if inflater.eof else inflater.unconsumed_tail)
            yield block
        while source.peek(1) == b"\0":  # padding, as from a tape
            source.put_back(source.read(STEP).lstrip(b"\0"))


def _bunzip2(source: ByteStream, budget: Budget) -> Iterator[bytes]:
    """As the program does, this ignores whatever follows the last stream."""
    while source.peek(3) == b"BZh":
        budget.count_piece("bzip2 streams")
        decompressor = bz2.BZ2Decompressor()
        while not decompressor.eof:
            is_hungry = decompressor.needs_input
            packed = source.read(STEP) if is_hungry else b""
            try:
                block = decompressor.decompress(packed, STEP)
            except OSError as error:
                raise ValueError(error) from None
            if is_hungry and not (packed or block or decompressor.eof):
                raise EOFError
            yield block
        source.put_back(decompressor.unused_data)


def _uncompress(source: ByteStream, budget: Budget) -> Iterator[bytes]:
    """Unix `compress`. It has no end mark and no checksum, so a stream that is cut short cannot be told."""
    flags = int.from_bytes(source.read(3)[2:])
    widest = flags & 0x7F
    if not 9 <= widest <= 16:
        raise ValueError("its code width is impossible")
    clear_code = _CLEAR_CODE if flags & 0x80 else None
    while source.peek(1):
        budget.count_piece("tables of codes")
        yield from _decode_until_cleared(source, budget, widest, clear_code)


def _decode_until_cleared(source: ByteStream, budget: Budget, widest: int, clear_code: int | None) -> Iterator[bytes]:
    """Codes come in groups of eight. The rest of a group is padding once the table is cleared or the codes widen."""
    table = [bytes([byte]) for byte in range(256)] + ([b""] if clear_code else [])
    held = 0
    width = 9
    previous = b""
    while group := source.read(width):
        bits = int.from_bytes(group, "little")
        mask = (1 << width) - 1
        entries: list[bytes] = []
        for shift in range(0, 8 * len(group) - width + 1, width):
            code = bits >> shift & mask
            if code == clear_code:
                yield b"".join(entries)
                return
            if code < len(table):
                entry = table[code]
            elif code == len(table) and previous:
                entry = previous + previous[:1]
            else:
                raise ValueError(f"it has the impossible code {code}")
            if previous and len(table) <= mask:
                table.append(previous + entry[:1])
                held += len(previous)
            entries.append(entry)
            previous = entry
            if len(table) > mask and width < widest:
                width += 1
                break
        if held > _MAX_HELD:
            raise TooLarge("its compress stream expands far more than that of any volume")
        block = b"".join(entries)
        budget.spend(max(0, _CODE_GROUP_COST - len(block)))
        yield block
