"""The bytes that an action writes for a product."""

import re
import struct
from collections.abc import Container

from ...ldm.messages import write_product
from ...ldm.metadata import pack_header
from ...ldm.product import WIRE_TEXT, Product
from ...ldm.xdr import Writer
from ...runtime.buffer import Buffer

_CONTROL_BYTES = bytes([*range(10), *range(11, 32), 127])
_WMO_FRAME = re.compile(rb"\x01\r\r\n[0-9]{3} \r\r\n")
_WMO_HEADING = re.compile(
    rb"[A-Za-z]{4}[0-9]{2} [A-Za-z0-9]{4} [0-9]{6}(?: [A-Za-z]{3})? ?\r\r\n(?:[A-Za-z0-9]{6}\r\r\n)?"
)
_SPIPE_SYNC = 0x1DFCCF1A


def payload(action: str, options: Container[str], product: Product) -> Buffer:
    """Raises ValueError where LDM's action fails."""
    info, data = product
    if action == "XPIPE":
        return write_product(Writer(), product).done()
    if action == "SPIPE":
        name = info.identifier.encode(WIRE_TEXT)
        head = struct.pack("=QQ", _SPIPE_SYNC, len(name)) + name + struct.pack("=Q", len(data) + 2)
        return b"".join([head, data, b"\x03\x1e"])
    if "removewmo" in options and len(data) >= 21:
        if frame := _WMO_FRAME.match(data):
            data = data[frame.end() : -4]
        if heading := _WMO_HEADING.match(data):
            data = data[heading.end() :]
    if "strip" in options:
        if not data:
            raise ValueError("-strip fails on an empty product")
        data = bytes(data).translate(None, _CONTROL_BYTES)
    if "metadata" in options or "nodata" in options:
        header = pack_header(info._replace(size=len(data)))
        return header if "nodata" in options else header + data
    return data
