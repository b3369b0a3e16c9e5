"""What the server needs of the place where its products are kept: the daemon's queue, or `replay`'s files."""

import socket
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from ..ldm.product import Info


class SuppliedProduct(Protocol):
    @property
    def info(self) -> Info: ...

    @property
    def inserted(self) -> float:
        """By the wall clock."""


S = TypeVar("S", bound=SuppliedProduct)


class Reading(Protocol[S]):
    """One downstream's place among the products."""

    #: How many products were gone before it reached them.
    missed: int

    @property
    def behind(self) -> int: ...

    @property
    def position(self) -> int: ...

    def take(self, limit: int) -> list[S] | None:
        """The next products, none at the end, or None if it takes `read` to find them."""

    async def read(self, limit: int) -> list[S]: ...


class Parcel(Protocol):
    """The calls that deliver some products."""

    @property
    def products(self) -> int: ...

    @property
    def size(self) -> int: ...

    def send(self, link: socket.socket, sent: int) -> int:
        """Go on after the first `sent` bytes, as far as the socket takes it now. Returns the new total."""


class NotReady(Exception):
    """Sending the product would wait for a disk. `Supply.prepare` mends that."""


class Supply(Protocol[S]):
    #: Called after each new product.
    @property
    def listeners(self) -> set[Callable[[], None]]: ...

    def knows(self, signature: bytes) -> bool: ...

    async def start(self, after: bytes | None, since: float) -> Reading[S]:
        """After the product with that signature, or else at the first that was inserted since that time."""

    def gone_after(self, position: int) -> int:
        """How many of the products from a position on it no longer has."""

    def holds(self, product: S) -> bool: ...

    def parcel(self, products: Sequence[S]) -> Parcel | None:
        """Of the first product and perhaps those after it. None if the first is gone or damaged. Raises NotReady."""

    def offered_parcel(self, product: S) -> Parcel | None:
        """The same for one product whose offer was taken."""

    async def prepare(self, products: Sequence[S]) -> None: ...

    def maintain(self) -> None:
        """Called about once a second, to let go of what is no longer in use."""
