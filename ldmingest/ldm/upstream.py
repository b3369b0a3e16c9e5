"""The sending end: grants a subscription, then calls the subscriber."""

from dataclasses import dataclass

from ..runtime.buffer import Buffer
from . import rpc
from .messages import Procedure, ProductClass, Result, read_class, write_info, write_product
from .posix import Selector
from .product import Info, Product
from .session import Session

_MAX_REQUEST = 16_384


@dataclass(frozen=True, slots=True)
class Request:
    wanted: ProductClass
    selector: Selector
    after: bytes | None
    #: Larger products are offered first. None for NOTIFYME, which takes no data at all.
    max_hereis: int | None

    def covers(self, info: Info) -> bool:
        created = (info.seconds, info.microseconds)
        return self.wanted.start <= created <= self.wanted.end and self.selector.selects(info)


class Sender(Session):
    def __init__(self, subscription_id: int = 1) -> None:
        super().__init__(_MAX_REQUEST)
        self.request: Request | None = None
        #: The call whose answer is awaited, and whether the last answer said yes.
        self.awaiting: int | None = None
        self.offer_taken = False
        self._offering = False
        self._id = subscription_id
        self._procedures[Procedure.FEEDME] = self._subscribe
        self._procedures[Procedure.NOTIFYME] = self._subscribe
        self._procedures[Procedure.IS_ALIVE] = lambda call: self._send(rpc.reply(call.xid).uint(True))

    def _subscribe(self, call: rpc.Call) -> None:
        wanted, after = read_class(call.arguments).split_signature()
        max_hereis = call.arguments.uint() if call.procedure == Procedure.FEEDME else None
        try:
            self.request = Request(wanted, Selector(wanted.specs), after, max_hereis)
        except ValueError:
            self._send(rpc.reply(call.xid).uint(Result.BADPATTERN))
        else:
            self._send(rpc.reply(call.xid).uint(Result.OK, self._id))

    def _on_reply(self, reply: rpc.Reply) -> None:
        if reply.xid == self.awaiting:  # LDM's `notifyme` also answers calls that want no answer
            self.awaiting = None
            if self._offering:
                self.offer_taken = reply.status is rpc.Status.SUCCESS and reply.results.uint() == Result.OK

    def hereis(self, product: Product) -> None:
        self._send(write_product(self._begin_call(Procedure.HEREIS)[1], product))

    def notify(self, info: Info) -> None:
        self._send(write_info(self._begin_call(Procedure.NOTIFICATION)[1], info))

    def offer(self, info: Info) -> None:
        self.awaiting, message = self._begin_call(Procedure.COMINGSOON)
        self._offering = True
        self._send(write_info(message, info).uint(info.size))

    def block(self, info: Info, data: Buffer) -> None:
        self._send(self._begin_call(Procedure.BLKDATA)[1].fixed(info.signature, 16).uint(0).opaque(data))

    def nullproc(self) -> None:
        self.awaiting, message = self._begin_call(Procedure.NULLPROC)
        self._offering = False
        self._send(message)
