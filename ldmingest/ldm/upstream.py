"""The sending end: grants a subscription, then calls the subscriber."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Protocol

from ..errors import ProtocolError
from . import rpc
from .marking import frame, single_fragment_start
from .messages import PROGRAM, VERSION, Procedure, ProductClass, Result, Spec, read_class, write_class, write_info
from .product import Info
from .session import Session
from .untrusted import RequestSelector
from .xdr import Writer

_MAX_REQUEST = 16_384
_MAX_REQUESTS = 8  # a real downstream needs two: the first may be narrowed
_LARGEST_ALTERNATE = 0x7FFFFFFF
_NOTHING = ProductClass((), (0, 0), (0, 0))
_NO_ANSWER_XID = 0  # one id for all calls that want no answer, so that all subscribers can be sent the same bytes
_HEREIS = rpc.call(_NO_ANSWER_XID, PROGRAM, VERSION, Procedure.HEREIS).done()


class TransferMode(Enum):
    PRIMARY = "primary"  # every product is sent
    ALTERNATE = "alternate"  # each is offered first
    NOTIFY = "notify"  # only the metadata is sent


@dataclass(frozen=True, slots=True)
class Request:
    wanted: ProductClass
    selector: RequestSelector
    #: The signature of the product to resume after.
    after: bytes | None
    mode: TransferMode

    def covers(self, info: Info) -> bool:
        created = (info.seconds, info.microseconds)
        return self.wanted.start <= created <= self.wanted.end and self.selector.selects(info)


class Grantor(Protocol):
    """Decides what the peer of a Sender gets."""

    def permitted(self, specs: tuple[Spec, ...], mode: TransferMode) -> tuple[Spec, ...] | None:
        """The part of a request that may be served now, or None if the peer may have none of those feeds."""

    def bad_pattern(self, reason: str) -> None:
        """Learn why a request was answered with BADPATTERN."""

    def is_alive(self, subscription_id: int) -> bool: ...


class Sender(Session):
    """Answers a peer that dialled in, until `request` is granted. Without a grantor it grants everything.

    If the peer says HIYA it wants to push instead: `push_begun` then holds its bytes from that call on.
    """

    def __init__(self, subscription_id: int = 1, grantor: Grantor | None = None) -> None:
        super().__init__(_MAX_REQUEST)
        self.request: Request | None = None
        self.push_begun: bytes | None = None
        self.offered_specs: tuple[Spec, ...] = ()
        #: The call whose answer is awaited, and whether the last offer was taken.
        self.awaiting: int | None = None
        self.offer_taken = False
        self._offering = False
        self._id = subscription_id
        self._grantor = grantor
        self._requests = 0
        self._after: bytes | None = None
        self._procedures[Procedure.FEEDME] = Sender._subscribe
        self._procedures[Procedure.NOTIFYME] = Sender._subscribe
        self._procedures[Procedure.IS_ALIVE] = Sender._is_alive
        self._procedures[Procedure.HIYA] = Sender._hiya

    def _subscribe(self, call: rpc.Call) -> None:
        self._requests += 1
        if self._requests > _MAX_REQUESTS:
            raise ProtocolError("the peer keeps asking for what it cannot have")
        wanted, after = read_class(call.arguments).split_signature()
        # An LDM repeats a narrowed request without its signature, and would get the last hour again.
        self._after = after or self._after
        mode = _read_mode(call)
        permitted = self._grantor.permitted(wanted.specs, mode) if self._grantor else wanted.specs
        if permitted is None:
            self._send(rpc.not_allowed(call.xid))
        elif permitted == wanted.specs:
            self._grant(call, wanted, mode)
        else:
            narrowed = replace(wanted, specs=permitted) if permitted else _NOTHING
            self._send(write_class(rpc.reply(call.xid).uint(Result.RECLASS), narrowed))

    def _grant(self, call: rpc.Call, wanted: ProductClass, mode: TransferMode) -> None:
        try:
            self.request = Request(wanted, RequestSelector(wanted.specs), self._after, mode)
        except ValueError as error:
            if self._grantor:
                self._grantor.bad_pattern(str(error))
            self._send(rpc.reply(call.xid).uint(Result.BADPATTERN))
            return
        self._procedures = {Procedure.NULLPROC: Session._answer_empty}
        self._send(rpc.reply(call.xid).uint(Result.OK, self._id))

    def _is_alive(self, call: rpc.Call) -> None:
        asked = call.arguments.uint()
        self._send(rpc.reply(call.xid).uint(bool(self._grantor and self._grantor.is_alive(asked))))
        self.finished = True

    def _hiya(self, call: rpc.Call) -> None:
        offered = read_class(call.arguments)
        self.offered_specs = offered.specs
        again = write_class(rpc.call(call.xid, PROGRAM, VERSION, Procedure.HIYA), offered)
        self.push_begun = frame(again.done()) + self.reader.take_rest()

    def _on_reply(self, reply: rpc.Reply) -> None:
        if reply.xid == self.awaiting:  # LDM's `notifyme` also answers calls that want no answer
            self.awaiting = None
            if self._offering:
                self.offer_taken = reply.status is rpc.RpcStatus.SUCCESS and reply.results.uint() == Result.OK

    def offer(self, info: Info) -> None:
        self.awaiting, message = self._begin_call(Procedure.COMINGSOON)
        self._offering = True
        self._send(write_info(message, info).uint(info.size))

    def nullproc(self) -> None:
        self.awaiting, message = self._begin_call(Procedure.NULLPROC)
        self._offering = False
        self._send(message)


class TurnAway(Session):
    """Refuses a peer's first call, whatever it is, and notes what it was."""

    def __init__(self) -> None:
        super().__init__(_MAX_REQUEST)
        self.procedure: int | None = None
        self.wanted: tuple[Spec, ...] = ()

    def _dispatch(self, call: rpc.Call) -> None:
        if self.finished:
            return
        self.refuse(call.xid)
        self.procedure = call.procedure
        if call.procedure in (Procedure.FEEDME, Procedure.NOTIFYME):
            self.wanted = read_class(call.arguments).split_signature()[0].specs

    def refuse(self, xid: int = 0) -> None:
        """Under transaction id 0, an LDM tells a peer that has not called yet."""
        self._send(rpc.not_allowed(xid))
        self.finished = True


def _read_mode(call: rpc.Call) -> TransferMode:
    if call.procedure == Procedure.NOTIFYME:
        return TransferMode.NOTIFY
    return TransferMode.PRIMARY if call.arguments.uint() > _LARGEST_ALTERNATE else TransferMode.ALTERNATE


def hereis_start(wire_size: int) -> bytes:
    """The start of the call that delivers a product. Its XDR info and padded data, of that size, must follow."""
    return single_fragment_start(_HEREIS, wire_size)


def blkdata_start(info: Info) -> bytes:
    """The start of the call that delivers a product whose offer was taken. Its padded data must follow."""
    start = _unanswered_call(Procedure.BLKDATA).fixed(info.signature, 16).uint(0, info.size)
    return single_fragment_start(start.done(), info.size + -info.size % 4)


def notification(info: Info) -> bytes:
    return frame(write_info(_unanswered_call(Procedure.NOTIFICATION), info).done())


def _unanswered_call(procedure: Procedure) -> Writer:
    return rpc.call(_NO_ANSWER_XID, PROGRAM, VERSION, procedure)
