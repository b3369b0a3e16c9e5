"""The calls that carry products. A long product is passed on as it arrives, and one over the limit is skipped."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ..errors import ProtocolError
from ..runtime.buffer import LONG, Buffer
from . import rpc
from .marking import HEAD_SIZE, MessageTooLarge
from .messages import Procedure, Result, read_info
from .product import LARGEST_PRODUCT, Inflow, Info, Product
from .session import Session

NOT_RPC = ("the first bytes are not an RPC message", "is the peer an LDM?")
#: A real sender splits a product into fragments, so only its info tells its size. That is read once so much has come.
_LOOK_AFTER = 300_000
_BEYOND_ANY_PRODUCT = LARGEST_PRODUCT + 1000
#: Is shown each long product. None leaves it to `max_product` whether that is taken whole or skipped.
Streamer = Callable[[Info], Inflow | None]


class Handler(Protocol):
    def wants(self, info: Info) -> bool:
        """Answer an offer."""

    def take(self, product: Product) -> None:
        """Consume a product. Its data is valid only during the call."""

    def too_large(self, info: Info) -> None:
        """Learn of a product that is skipped for its size."""


class _Nobody:
    """The handler of a session that is closed."""

    def wants(self, info: Info) -> bool:
        return False

    def take(self, product: Product) -> None: ...

    def too_large(self, info: Info) -> None: ...


class Skipping:
    """The inflow of a product that nobody takes."""

    def write(self, data: Buffer) -> None: ...

    def finish(self) -> None: ...

    def abandon(self) -> None: ...


@dataclass(slots=True)
class _Arrival:
    """A product of which more is to come. Without an inflow it is gathered in `blocks`."""

    info: Info
    inflow: Inflow | None
    left: int
    blocks: bytearray


class Receiver(Session):
    """Serves those calls, once `_start_receiving` has been called."""

    def __init__(self, handler: Handler, max_product: int, xid: int = 1, streamer: Streamer | None = None) -> None:
        super().__init__(max_product + HEAD_SIZE, xid)
        self.receiving = False
        self._handler = handler
        self._max_product = max_product
        self._streamer = streamer
        self._arrival: _Arrival | None = None
        #: Of a message that is taken in parts: the bytes before its data, of its data, and after it.
        self._before_data = self._data_left = self._after_data = 0
        #: How many messages had come when the head of an unfinished one was last read.
        self._looked_at = -1

    def _start_receiving(self) -> None:
        self.receiving = True
        self._procedures[Procedure.HEREIS] = Receiver._hereis
        self._procedures[Procedure.COMINGSOON] = Receiver._comingsoon
        self._procedures[Procedure.BLKDATA] = Receiver._blkdata

    def advance(self) -> None:
        while not self.reader.is_in_parts or self._take_part():
            if not (self._take_whole_messages() and self._take_part()):
                return

    def _take_whole_messages(self) -> bool:
        """Return whether they are followed by one that is to be taken in parts."""
        try:
            super().advance()
        except MessageTooLarge as error:
            if not self.messages_received:
                raise ProtocolError(*NOT_RPC) from None
            if error.length >= _BEYOND_ANY_PRODUCT:
                raise
            if self.receiving and len(self.reader.head()) < HEAD_SIZE:
                return False
            if not self._begin_parts():
                raise
            return True
        if self.reader.pending <= _LOOK_AFTER or self._looked_at == self.messages_received:
            return False
        self._looked_at = self.messages_received
        return self._begin_parts()

    def _begin_parts(self) -> bool:
        call = rpc.parse(self.reader.head()) if self.receiving else None
        if not isinstance(call, rpc.Call):
            return False
        if call.procedure == Procedure.HEREIS:
            info = read_info(call.arguments)
            if (inflow := self._inflow_for(info)) is None:
                return False
            self._expect(info, inflow)
            self._data_left = info.size
        elif call.procedure == Procedure.BLKDATA and self._arrival and self._arrival.inflow:
            self._data_left = self._block_size(call)
        else:
            return False
        self._before_data = call.arguments.position
        self._after_data = -self._data_left % 4
        return True

    def _take_part(self) -> bool:
        """Return whether that was the message's end."""
        part = self.reader.take_part()[self._before_data :]
        self._before_data = 0
        data = part[: self._data_left]
        self._data_left -= len(data)
        self._after_data -= len(part) - len(data)
        if self._after_data < 0 or (self._data_left and not self.reader.is_in_parts):
            raise ProtocolError("a product's data does not have the size that it states")
        if data:
            self._add(data)
        self.messages_received += not self.reader.is_in_parts
        return not self.reader.is_in_parts

    def close(self) -> None:
        super().close()
        self._abandon()
        self._handler = _Nobody()  # the handler often owns the session
        self._streamer = None

    def _inflow_for(self, info: Info) -> Inflow | None:
        """None for a product that is taken whole."""
        if info.size > LONG and self._streamer and (inflow := self._streamer(info)):
            return inflow
        if info.size <= self._max_product:
            return None
        self._handler.too_large(info)
        return Skipping()

    def _expect(self, info: Info, inflow: Inflow | None) -> None:
        self._abandon()
        self._arrival = _Arrival(info, inflow, info.size, bytearray())

    def _abandon(self) -> None:
        if self._arrival and self._arrival.inflow:
            self._arrival.inflow.abandon()
        self._arrival = None

    def _add(self, data: Buffer) -> None:
        arrival = self._arrival
        assert arrival is not None
        arrival.left -= len(data)
        if arrival.inflow:
            arrival.inflow.write(data)
        elif len(data) < arrival.info.size:
            arrival.blocks += data
            data = arrival.blocks
        if arrival.left:
            return
        self._arrival = None
        if arrival.inflow:
            arrival.inflow.finish()
        else:
            self._handler.take(Product(arrival.info, data))

    def _hereis(self, call: rpc.Call) -> None:
        info = read_info(call.arguments)
        is_keep_alive = not (info.size or info.identifier or info.feedtype)
        if info.size > self._max_product:
            self._handler.too_large(info)
        elif not is_keep_alive:
            self._handler.take(Product(info, call.arguments.fixed(info.size)))

    def _comingsoon(self, call: rpc.Call) -> None:
        info = read_info(call.arguments)
        self._abandon()
        if info.size and self._handler.wants(info) and not isinstance(inflow := self._inflow_for(info), Skipping):
            self._expect(info, inflow)
        self._send(rpc.reply(call.xid).uint(Result.OK if self._arrival else Result.DONT_SEND))

    def _block_size(self, call: rpc.Call) -> int:
        if self._arrival is None or call.arguments.fixed(16) != self._arrival.info.signature:
            raise ProtocolError("data came for a product that was not offered or not wanted")
        call.arguments.uint()
        return call.arguments.count(self._arrival.left, "a block of a product")

    def _blkdata(self, call: rpc.Call) -> None:
        self._add(call.arguments.fixed(self._block_size(call)))
