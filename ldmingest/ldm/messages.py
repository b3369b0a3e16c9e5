"""LDM-6's procedures and data types."""

import re
from dataclasses import dataclass, replace
from enum import IntEnum
from struct import Struct
from typing import NamedTuple

from .feedtypes import say_feed
from .product import Info, Product
from .xdr import Reader, Writer

PROGRAM = 300029
VERSION = 6
MAX_PATTERN = 255
MAX_SPECS = 32
#: The `max_hereis` that asks for every product unannounced; 0 asks for an offer of each.
PRIMARY = 0xFFFFFFFF
END_OF_TIME = (0x7FFFFFFF, 999_999)

_INFO_START = Struct(">ii16sI")
_INFO_MIDDLE = Struct(">III")
_TIMES = Struct(">iiii")


class Procedure(IntEnum):
    NULLPROC = 0
    HEREIS = 1
    FEEDME = 4
    HIYA = 5
    NOTIFICATION = 8
    NOTIFYME = 9
    COMINGSOON = 12
    BLKDATA = 13
    IS_ALIVE = 14


class Result(IntEnum):
    OK = 0
    BADPATTERN = 2
    DONT_SEND = 3
    RECLASS = 7


class Spec(NamedTuple):
    feedtype: int
    pattern: str


def describe_specs(specs: tuple[Spec, ...]) -> str:
    return ", ".join(f"{say_feed(spec.feedtype)} {spec.pattern}" for spec in specs)


@dataclass(frozen=True, slots=True)
class ProductClass:
    """Which products are meant: those created from `start` to `end` that fit one of the specs."""

    specs: tuple[Spec, ...]
    start: tuple[int, int] = (0, 0)
    end: tuple[int, int] = END_OF_TIME

    def after(self, signature: bytes | None) -> "ProductClass":
        """The same class, asking to resume after the product with that signature."""
        if signature is None:
            return self
        return replace(self, specs=(*self.specs, Spec(0, f"SIG={signature.hex()}")))

    def split_signature(self) -> tuple["ProductClass", bytes | None]:
        """The reverse of `after`."""
        last = self.specs[-1] if self.specs else None
        if last and last.feedtype == 0 and re.fullmatch("SIG=[0-9a-fA-F]{32}", last.pattern):
            return replace(self, specs=self.specs[:-1]), bytes.fromhex(last.pattern[4:])
        return self, None


def read_class(reader: Reader) -> ProductClass:
    times = reader.words(_TIMES)
    count = reader.count(MAX_SPECS, "a list of patterns")
    specs = tuple(Spec(reader.uint(), reader.text(reader.uint(), MAX_PATTERN, "a pattern")) for _ in range(count))
    return ProductClass(specs, (times[0], times[1]), (times[2], times[3]))


def write_class(writer: Writer, wanted: ProductClass) -> Writer:
    writer.uint(*wanted.start, *wanted.end, len(wanted.specs))
    for spec in wanted.specs:
        writer.uint(spec.feedtype).text(spec.pattern)
    return writer


def read_info(reader: Reader) -> Info:
    seconds, microseconds, signature, length = reader.words(_INFO_START)
    origin = reader.text(length, 64, "a product's origin")
    feedtype, sequence, length = reader.words(_INFO_MIDDLE)
    identifier = reader.text(length, 255, "a product's identifier")
    return Info(seconds, microseconds, signature, origin, feedtype, sequence, identifier, reader.uint())


def write_info(writer: Writer, info: Info) -> Writer:
    writer.uint(info.seconds, info.microseconds).fixed(info.signature, 16).text(info.origin)
    return writer.uint(info.feedtype, info.sequence).text(info.identifier).uint(info.size)


def write_product(writer: Writer, product: Product) -> Writer:
    return write_info(writer, product.info).fixed(product.data, product.info.size)
