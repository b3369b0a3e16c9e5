"""The header that pqact's `-metadata` option puts before each product, in native byte order."""

from struct import Struct

from ..errors import ProtocolError
from ..runtime.buffer import Buffer
from .product import WIRE_TEXT, Info, Product

LENGTH = Struct("=I")
_FIXED = Struct("=I16sIqiIII")
_SMALLEST = _FIXED.size + LENGTH.size
_LARGEST = _SMALLEST + 2048
_NOT_METADATA = "the input is not a pqact metadata stream; use PIPE -metadata, without -nodata"


def pack_header(info: Info) -> bytes:
    identifier = info.identifier.encode(WIRE_TEXT)
    origin = info.origin.encode(WIRE_TEXT)
    length = _SMALLEST + len(identifier) + len(origin)
    times = (info.seconds, info.microseconds)
    fixed = _FIXED.pack(length, info.signature, info.size, *times, info.feedtype, info.sequence, len(identifier))
    return fixed + identifier + LENGTH.pack(len(origin)) + origin


def header_length(start: Buffer) -> int:
    """The length of a header, from its first four bytes."""
    length: int = LENGTH.unpack_from(start)[0]
    if not _SMALLEST <= length <= _LARGEST:
        raise ProtocolError(_NOT_METADATA)
    return length


def unpack_header(header: Buffer) -> Info:
    if len(header) < _SMALLEST:
        raise ProtocolError(_NOT_METADATA)
    _, signature, size, seconds, microseconds, feedtype, sequence, length = _FIXED.unpack_from(header)
    origin_at = _SMALLEST + length
    if origin_at > len(header) or LENGTH.unpack_from(header, origin_at - 4)[0] != len(header) - origin_at:
        raise ProtocolError(_NOT_METADATA)
    identifier = str(header[_FIXED.size : origin_at - 4], WIRE_TEXT)
    origin = str(header[origin_at:], WIRE_TEXT)
    return Info(seconds, microseconds, signature, origin, feedtype, sequence, identifier, size)


def pack_product(product: Product) -> bytes:
    return pack_header(product.info) + product.data


def unpack_product(packed: bytes) -> Product:
    view = memoryview(packed)
    length = header_length(view) if len(view) >= LENGTH.size else 0
    info = unpack_header(view[:length])
    if len(view) != length + info.size:
        raise ProtocolError("a stored product is cut short")
    return Product(info, view[length:])
