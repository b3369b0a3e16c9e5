"""The receiving end: a subscription that we ask for, a push that we accept, and a ping."""

from collections.abc import Sequence
from dataclasses import replace

from ..errors import ProtocolError, Refused
from . import rpc
from .marking import HEAD_SIZE, MessageTooLarge
from .messages import PRIMARY, Procedure, ProductClass, Result, Spec, read_class, read_info, write_class
from .posix import check_request_pattern
from .receiving import NOT_RPC, Handler, Receiver, Streamer
from .session import Session

_MAX_RECLASSES = 4
_MAX_UNCONFIRMED = 10_000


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
        streamer: Streamer | None = None,
    ) -> None:
        super().__init__(handler, max_product, xid, streamer)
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

    def __init__(
        self, allowed: Sequence[Spec], handler: Handler, *, max_product: int, streamer: Streamer | None = None
    ) -> None:
        super().__init__(handler, max_product, streamer=streamer)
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
        super().__init__(HEAD_SIZE)
        self._send(self._begin_call(Procedure.NULLPROC)[1])

    def advance(self) -> None:
        try:
            super().advance()
        except MessageTooLarge:
            raise ProtocolError(*NOT_RPC) from None

    def _on_reply(self, reply: rpc.Reply) -> None:
        _check_accepted(reply)
        self.finished = True
