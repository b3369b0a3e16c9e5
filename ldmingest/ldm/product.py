"""What every source delivers: an LDM data product."""

from typing import NamedTuple, Protocol

from ..runtime.buffer import Buffer

#: LDM's strings are bytes of no declared encoding. Latin-1 turns any of them into text and back.
WIRE_TEXT = "latin-1"
#: A product is sent in one fragment, whose length has 31 bits.
LARGEST_PRODUCT = (1 << 31) - 1024
#: In the origin of a product that has come over the network, between its maker and its sender.
VIA = "_v_"
_MAX_ORIGIN = 64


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


class Inflow(Protocol):
    """Takes one product's data as it arrives."""

    def write(self, data: Buffer) -> None:
        """The next bytes, which are valid only during the call."""

    def finish(self) -> None:
        """All of them have come."""

    def abandon(self) -> None:
        """The rest will not come. After `finish` it does nothing."""


def received_from(product: Product, sender: str) -> Product:
    """The product as LDM would store it, with the origin `first_v_sender`.

    `sender` is the upstream's host as the request spells it, or the name or address of a host that pushed.
    """
    seconds, microseconds, signature, origin, feedtype, sequence, identifier, size = product.info
    origin = f"{origin.partition(VIA)[0]}{VIA}{sender}"[:_MAX_ORIGIN]
    # `_replace` takes three times as long, and this runs for every product.
    return Product(Info(seconds, microseconds, signature, origin, feedtype, sequence, identifier, size), product.data)
