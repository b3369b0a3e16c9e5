"""Serves records with the daemon's own LDM server. They stay in their files, so nothing is copied to a queue."""

import asyncio
import socket
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...config.sections import Server
from ...ldm.feedtypes import NEXRAD2
from ...ldm.messages import write_product
from ...ldm.product import Info, Product
from ...ldm.upstream import blkdata_start, hereis_start
from ...ldm.xdr import Writer
from ...level2.keys import Key
from ...relay.accounts import DownstreamAccounts
from ...relay.feeder import Feeder
from ...relay.server import LdmServer
from ...runtime.problems import Problems

# A rehearsal may run several equal subscribers on one machine.
_OPEN_TO_ALL = Server(allow=("0.0.0.0/0", "::/0"), overlap_rule=False)
_PAUSE_SECONDS = 0.2


class ReplayedProduct(NamedTuple):
    position: int
    info: Info
    inserted: float
    load: Callable[[], bytes]


class _Parcel:
    products = 1

    def __init__(self, call: bytes) -> None:
        self._call = memoryview(call)
        self.size = len(call)

    def send(self, link: socket.socket, sent: int) -> int:
        try:
            return sent + link.send(self._call[sent:])
        except BlockingIOError:
            return sent


class Playlist:
    """The records that have been played so far, or the last `capacity` of them. It is the server's `Supply`."""

    def __init__(self, capacity: int | None = None) -> None:
        self.subscribed = asyncio.Event()
        self.listeners: set[Callable[[], None]] = set()
        self.records: list[ReplayedProduct] = []
        self.first = 0
        self._capacity = capacity

    @property
    def end(self) -> int:
        return self.first + len(self.records)

    def insert(self, key: Key, signature: bytes, size: int, load: Callable[[], bytes]) -> None:
        seconds, microseconds = divmod(time.time_ns() // 1000, 1_000_000)
        sequence = key.volume.number * 1000 + key.number
        info = Info(seconds, microseconds, signature, "ldmingest-replay", NEXRAD2, sequence, str(key), size)
        self.records.append(ReplayedProduct(self.end, info, info.created, load))
        if self._capacity and len(self.records) > self._capacity:
            del self.records[0]
            self.first += 1
        for listener in self.listeners:
            listener()

    def knows(self, signature: bytes) -> bool:
        return any(record.info.signature == signature for record in self.records)

    async def start(self, after: bytes | None, since: float) -> "_Reading":
        self.subscribed.set()
        resumed = (record.position + 1 for record in self.records if record.info.signature == after)
        return _Reading(self, next(resumed, self.first))

    def gone_after(self, position: int) -> int:
        return max(0, self.first - position)

    def holds(self, product: ReplayedProduct) -> bool:
        return product.position >= self.first

    def parcel(self, products: Sequence[ReplayedProduct]) -> _Parcel:
        wire = write_product(Writer(), Product(products[0].info, products[0].load())).done()
        return _Parcel(hereis_start(len(wire)) + wire)

    def offered_parcel(self, product: ReplayedProduct) -> _Parcel:
        return _Parcel(blkdata_start(product.info) + product.load() + bytes(-product.info.size % 4))

    async def prepare(self, products: Sequence[ReplayedProduct]) -> None:
        """Each record is read as it is sent."""

    def maintain(self) -> None:
        """It keeps nothing open."""


class _Reading:
    def __init__(self, playlist: Playlist, position: int) -> None:
        self.position = position
        self.missed = 0
        self._playlist = playlist

    @property
    def behind(self) -> int:
        return self._playlist.end - self.position

    def take(self, limit: int) -> list[ReplayedProduct]:
        gone = self._playlist.gone_after(self.position)
        at = self.position + gone - self._playlist.first
        taken = self._playlist.records[at : at + limit]
        self.missed += gone
        self.position += gone + len(taken)
        return taken

    async def read(self, limit: int) -> list[ReplayedProduct]:
        return self.take(limit)


async def serve(playlist: Playlist, listener: socket.socket) -> None:
    await LdmServer(_OPEN_TO_ALL, Feeder(playlist, DownstreamAccounts(Problems()), _PAUSE_SECONDS)).run(listener)
