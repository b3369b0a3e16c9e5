"""What every source delivers: an LDM data product."""

from typing import NamedTuple

from ..runtime.buffer import Buffer

#: LDM's strings are bytes of no declared encoding. Latin-1 turns any of them into text and back.
WIRE_TEXT = "latin-1"


class Info(NamedTuple):
    """A product's metadata. `seconds` and `microseconds` say when it was created."""

    seconds: int
    microseconds: int
    signature: bytes
    origin: str
    feedtype: int
    sequence: int
    identifier: str
    size: int

    @property
    def created(self) -> float:
        return self.seconds + self.microseconds / 1e6


class Product(NamedTuple):
    """Inside the daemon `data` may be a view of a receive buffer, valid only during the call."""

    info: Info
    data: Buffer

    def copy(self) -> "Product":
        """The product with bytes of its own, safe to keep."""
        return Product(self.info, bytes(self.data))
