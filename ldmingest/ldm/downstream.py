"""The receiving end: a subscription that we ask for, a push that we accept, and a ping."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

from ..errors import Error
from ..runtime.units import say_size
from . import rpc
from .marking import MessageTooLarge
from .messages import PRIMARY, Procedure, ProductClass, Result, Spec, read_class, read_info, write_class
from .posix import check_request_pattern
from .product import Info, Product
from .session import Session
from .xdr import ProtocolError

_ENVELOPE = 2048  # room for the RPC header and the product's info
_MAX_RECLASSES = 4
_MAX_UNCONFIRMED = 10_000
_NOT_RPC = ("the first bytes are not an RPC message", "is the peer an LDM?")


class Refused(Error):
    """The upstream will not feed us. Trying again soon will not help."""


class Handler(Protocol):
    def wants(self, info: Info) -> bool:
        """Answer an offer."""

    def take(self, product: Product) -> None:
        """Consume a product. Its data is valid only during the call."""

    def too_large(self, info: Info) -> None:
        """Learn of a product that was refused for its size."""


class _Nobody:
    """The handler of a session that is closed."""

    def wants(self, info: Info) -> bool:
        return False

    def take(self, product: Product) -> None: ...

    def too_large(self, info: Info) -> None: ...


class Receiver(Session):
    """Serves the calls that carry products, once `_start_receiving` has been called."""

    def __init__(self, handler: Handler, max_product: int, xid: int = 1) -> None:
        super().__init__(max_product + _ENVELOPE, xid)
        self.receiving = False
        self._handler = handler
        self._max_product = max_product
        self._awaited: Info | None = None
        self._blocks = bytearray()

    def _start_receiving(self) -> None:
        self.receiving = True
        self._procedures[Procedure.HEREIS] = Receiver._hereis
        self._procedures[Procedure.COMINGSOON] = Receiver._comingsoon
        self._procedures[Procedure.BLKDATA] = Receiver._blkdata

    def advance(self) -> None:
        try:
            super().advance()
        except MessageTooLarge as error:
            self._check_announced_size(error.head)
            if not self.messages_received:
                raise ProtocolError(*_NOT_RPC) from None
            raise
        # A real sender splits a large product into small fragments, so only its info tells its size.
        if self.reader.pending > 300_000:
            self._check_announced_size(self.reader.head())

    def close(self) -> None:
        super().close()
        self._blocks = bytearray()
        self._handler = _Nobody()  # the handler often owns the session

    def _check_announced_size(self, head: bytes) -> None:
        try:
            call = rpc.parse(head)
            if not (self.receiving and isinstance(call, rpc.Call) and call.procedure == Procedure.HEREIS):
                return
            info = read_info(call.arguments)
        except ProtocolError:
            return  # too little has arrived to tell
        self._check_size(info)

    def _check_size(self, info: Info) -> None:
        if info.size > self._max_product:
            self._handler.too_large(info)
            raise ProtocolError(
                f"a product of {say_size(info.size)} is over the limit of {say_size(self._max_product)}",
                "raise limits.max_product_size to take it",
            )

    def _hereis(self, call: rpc.Call) -> None:
        info = read_info(call.arguments)
        self._check_size(info)
        is_keep_alive = not (info.size or info.identifier or info.feedtype)
        if not is_keep_alive:
            self._handler.take(Product(info, call.arguments.fixed(info.size)))

    def _comingsoon(self, call: rpc.Call) -> None:
        info = read_info(call.arguments)
        if info.size > self._max_product:
            self._handler.too_large(info)
        wanted = 0 < info.size <= self._max_product and self._handler.wants(info)
        self._awaited = info if wanted else None
        self._blocks = bytearray()
        self._send(rpc.reply(call.xid).uint(Result.OK if wanted else Result.DONT_SEND))

    def _blkdata(self, call: rpc.Call) -> None:
        info = self._awaited
        if info is None or call.arguments.fixed(16) != info.signature:
            raise ProtocolError("data came for a product that was not offered or not wanted")
        call.arguments.uint()
        data = call.arguments.opaque(info.size - len(self._blocks), "a block of a product")
        if len(data) < info.size:
            self._blocks += data
            data = self._blocks
        if len(data) == info.size:
            self._awaited = None
            self._handler.take(Product(info, data))


class Subscription(Receiver):
    """FEEDME, or NOTIFYME if `notify_only`; a notification reaches the handler as an offer."""

    def __init__(
        self,
        wanted: ProductClass,
        handler: Handler,
        *,
        max_product: int,
        after: bytes | None = None,
        alternate: bool = False,
        notify_only: bool = False,
        xid: int = 1,
    ) -> None:
        super().__init__(handler, max_product, xid)
        #: What was last asked for; RECLASS narrows it.
        self.granted = wanted
        self._after = after
        self._alternate = alternate
        self._notify_only = notify_only
        self._reclasses = 0
        self._asking = self._ask()

    def _ask(self) -> int:
        for spec in self.granted.specs:
            check_request_pattern(spec.pattern)
        xid, message = self._begin_call(Procedure.NOTIFYME if self._notify_only else Procedure.FEEDME)
        write_class(message, self.granted.after(self._after))
        self._send(message if self._notify_only else message.uint(0 if self._alternate else PRIMARY))
        return xid

    def _on_reply(self, reply: rpc.Reply) -> None:
        _check_accepted(reply)  # first, because an LDM turns a host away under transaction id 0
        if self.receiving or reply.xid != self._asking:
            super()._on_reply(reply)
        result = reply.results.uint()
        if result == Result.OK:
            self._start_receiving()
            self._procedures[Procedure.NOTIFICATION] = Subscription._notification
        elif result == Result.RECLASS:
            self._narrow(read_class(reply.results).split_signature()[0])
        elif result == Result.BADPATTERN:
            raise Refused("the upstream cannot compile the pattern", "write a POSIX extended expression")
        else:
            raise Refused(f"the upstream turned the request down with LDM code {result}", "ask its operator")

    def _narrow(self, allowed: ProductClass) -> None:
        self._reclasses += 1
        if not allowed.specs:
            raise Refused(
                "the upstream allows none of the request, or this host already has an overlapping one",
                "ask the upstream to ALLOW this feed for this host, and look for a second subscriber here",
            )
        if self._reclasses > _MAX_RECLASSES:
            raise Refused("the upstream keeps narrowing the request and never grants it", "ask its operator")
        self.granted = allowed
        try:
            self._asking = self._ask()
        except ValueError as error:
            raise ProtocolError(f"the upstream proposed a bad pattern: {error}") from None

    def _notification(self, call: rpc.Call) -> None:
        self._handler.wants(read_info(call.arguments))


def _check_accepted(reply: rpc.Reply) -> None:
    if reply.status is rpc.RpcStatus.AUTH_ERROR:
        raise Refused("access denied", "ask the upstream to ALLOW this host for this feed in its ldmd.conf")
    if reply.status is not rpc.RpcStatus.SUCCESS:
        raise Refused(f"the peer speaks RPC but not LDM-6 ({reply.status.name})", "check the address and port")


class Push(Receiver):
    """A sender that dialled in. `allowed` is what its host may send.

    A sender takes the answer to its NULLPROC to mean that we have all that it sent. That call therefore waits in
    `unconfirmed` until the owner, once the products are durable, calls `confirm`.
    """

    def __init__(self, allowed: Sequence[Spec], handler: Handler, *, max_product: int) -> None:
        super().__init__(handler, max_product)
        self.allowed = allowed
        self.unconfirmed: list[int] = []
        self._procedures[Procedure.HIYA] = Push._hiya
        self._procedures[Procedure.NULLPROC] = Push._await_confirmation

    def _await_confirmation(self, call: rpc.Call) -> None:
        if len(self.unconfirmed) >= _MAX_UNCONFIRMED:
            raise ProtocolError("the sender keeps calling without waiting for an answer")
        self.unconfirmed.append(call.xid)

    def confirm(self, count: int) -> None:
        """Answer that many of the oldest unconfirmed calls."""
        for xid in self.unconfirmed[:count]:
            self._send(rpc.reply(xid))
        del self.unconfirmed[:count]

    def _hiya(self, call: rpc.Call) -> None:
        offered = read_class(call.arguments)
        specs = tuple(
            dict.fromkeys(
                Spec(shared, spec.pattern if rule.pattern == ".*" else rule.pattern)
                for spec in offered.specs
                for rule in self.allowed
                if (shared := spec.feedtype & rule.feedtype)
            )
        )
        answer = rpc.reply(call.xid)
        if not specs:
            self._send(answer.uint(Result.DONT_SEND))
            return
        self._start_receiving()
        if set(offered.specs) <= set(specs):
            self._send(answer.uint(Result.OK, PRIMARY))
        else:
            self._send(write_class(answer.uint(Result.RECLASS), replace(offered, specs=specs)).uint(PRIMARY))


class Ping(Session):
    """One NULLPROC; `finished` once it is answered."""

    def __init__(self) -> None:
        super().__init__(_ENVELOPE)
        self._send(self._begin_call(Procedure.NULLPROC)[1])

    def advance(self) -> None:
        try:
            super().advance()
        except MessageTooLarge:
            raise ProtocolError(*_NOT_RPC) from None

    def _on_reply(self, reply: rpc.Reply) -> None:
        _check_accepted(reply)
        self.finished = True
