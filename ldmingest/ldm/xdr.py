"""xdrlib3 behind a wrapper that bounds every length and raises only our own error."""

from struct import Struct
from typing import Any, cast

import xdrlib3

from ..errors import ProtocolError
from ..runtime.buffer import Buffer
from .product import WIRE_TEXT

_ENDS_EARLY = "a message ends before its last field"


class Reader:
    def __init__(self, data: Buffer) -> None:
        # xdrlib3 only slices its input, so with a view nothing is copied.
        self._unpacker = xdrlib3.Unpacker(cast(bytes, data))

    @property
    def position(self) -> int:
        return self._unpacker.get_position()

    def uint(self) -> int:
        try:
            return self._unpacker.unpack_uint()
        except EOFError:
            raise ProtocolError(_ENDS_EARLY) from None

    def fixed(self, size: int) -> Buffer:
        try:
            return self._unpacker.unpack_fopaque(size)
        except EOFError:
            raise ProtocolError(_ENDS_EARLY) from None

    def words(self, layout: Struct) -> tuple[Any, ...]:
        """Several fixed-size fields in one step."""
        try:
            return layout.unpack(self._unpacker.unpack_fopaque(layout.size))
        except EOFError:
            raise ProtocolError(_ENDS_EARLY) from None

    def count(self, limit: int, what: str) -> int:
        count = self.uint()
        if count > limit:
            raise _too_long(what, count, limit)
        return count

    def opaque(self, limit: int, what: str) -> Buffer:
        return self.fixed(self.count(limit, what))

    def text(self, length: int, limit: int, what: str) -> str:
        """A string whose length word the caller has read, along with the fields before it."""
        if length > limit:
            raise _too_long(what, length, limit)
        return str(self.fixed(length), WIRE_TEXT)


def _too_long(what: str, length: int, limit: int) -> ProtocolError:
    return ProtocolError(f"{what} has length {length}, over the limit of {limit}")


class Writer:
    def __init__(self) -> None:
        self._packer = xdrlib3.Packer()

    def uint(self, *values: int) -> "Writer":
        """Negative values are written in two's complement, as XDR's `int`."""
        for value in values:
            self._packer.pack_uint(value & 0xFFFFFFFF)
        return self

    def fixed(self, data: Buffer, size: int) -> "Writer":
        if len(data) != size:  # xdrlib3 would pad or cut it silently
            raise ValueError(f"expected {size} bytes, got {len(data)}")
        self._packer.pack_fopaque(size, bytes(data))
        return self

    def opaque(self, data: Buffer) -> "Writer":
        return self.uint(len(data)).fixed(data, len(data))

    def text(self, text: str) -> "Writer":
        return self.opaque(text.encode(WIRE_TEXT))

    def done(self) -> bytes:
        return self._packer.get_buffer()
