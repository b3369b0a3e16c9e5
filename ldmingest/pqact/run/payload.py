"""The bytes that an action writes for a product."""

import re
import struct
from collections.abc import Container, Iterator

from ...ldm.messages import write_info
from ...ldm.metadata import pack_header
from ...ldm.product import WIRE_TEXT
from ...ldm.xdr import Writer
from ...runtime.buffer import Buffer, Data, LongData, in_memory, joined, part_of
from .jobs import StoredProduct

_CONTROL_BYTES = bytes([*range(10), *range(11, 32), 127])
_WMO_FRAME = re.compile(rb"\x01\r\r\n[0-9]{3} \r\r\n")
_WMO_HEADING = re.compile(
    rb"[A-Za-z]{4}[0-9]{2} [A-Za-z0-9]{4} [0-9]{6}(?: [A-Za-z]{3})? ?\r\r\n(?:[A-Za-z0-9]{6}\r\r\n)?"
)
_LONGEST_HEADING = 64
_SPIPE_SYNC = 0x1DFCCF1A


def payload(action: str, options: Container[str], product: StoredProduct) -> Data:
    """Raises ValueError where LDM's action fails. For a long product it blocks, and may raise OSError."""
    info, data = product
    if action == "XPIPE":
        return joined([write_info(Writer(), info).done(), data, bytes(-len(data) % 4)])
    if action == "SPIPE":
        name = info.identifier.encode(WIRE_TEXT)
        head = struct.pack("=QQ", _SPIPE_SYNC, len(name)) + name + struct.pack("=Q", len(data) + 2)
        return joined([head, data, b"\x03\x1e"])
    if "removewmo" in options and len(data) >= 21:
        if frame := _WMO_FRAME.match(_start_of(data)):
            data = part_of(data, frame.end(), len(data) - 4)
        if heading := _WMO_HEADING.match(_start_of(data)):
            data = part_of(data, heading.end(), len(data))
    if "strip" in options:
        if not data:
            raise ValueError("-strip fails on an empty product")
        data = _stripped(data)
    if "metadata" in options or "nodata" in options:
        header = pack_header(info._replace(size=len(data)))
        return header if "nodata" in options else joined([header, data])
    return data


def _start_of(data: Data) -> Buffer:
    return in_memory(part_of(data, 0, _LONGEST_HEADING))


def _stripped(data: Data) -> Data:
    if not isinstance(data, LongData):
        return bytes(data).translate(None, _CONTROL_BYTES)

    def steps() -> Iterator[Buffer]:
        return (bytes(step).translate(None, _CONTROL_BYTES) for step in data.steps())

    return LongData(sum(map(len, steps())), steps)
