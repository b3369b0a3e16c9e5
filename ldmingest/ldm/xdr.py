"""XDR. Reading bounds every length, copies nothing and raises only our own error. xdrlib3 does the writing."""

from struct import Struct
from struct import error as StructError
from typing import Any

import xdrlib3

from ..errors import ProtocolError
from ..runtime.buffer import Buffer
from .product import WIRE_TEXT

_ENDS_EARLY = "a message ends before its last field"
_UINT = Struct(">I")


class Reader:
    """Every product passes through here, so it reads with `struct`, which is quicker than xdrlib3's Unpacker."""

    __slots__ = ("_data", "position")

    def __init__(self, data: Buffer) -> None:
        self._data = data
        self.position = 0

    def words(self, layout: Struct) -> tuple[Any, ...]:
        """Several fixed-size fields in one step."""
        try:
            fields = layout.unpack_from(self._data, self.position)
        except StructError:
            raise ProtocolError(_ENDS_EARLY) from None
        self.position += layout.size
        return fields

    def uint(self) -> int:
        value: int = self.words(_UINT)[0]
        return value

    def fixed(self, size: int) -> Buffer:
        start = self.position
        self.position = start + (size + 3 & ~3)
        if self.position > len(self._data):
            raise ProtocolError(_ENDS_EARLY)
        return self._data[start : start + size]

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
