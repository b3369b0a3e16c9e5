"""The end of a connection that dials in to push products, as `ldmsend` and `rtstats` do."""

from ..errors import ProtocolError, Refused
from . import rpc
from .messages import Procedure, ProductClass, Result, Spec, read_class, write_class, write_info, write_product
from .product import Product
from .session import Session
from .untrusted import RequestSelector
from .xdr import Writer

_LONGEST_REPLY = 16_384
_CURE = "ask its operator for an ACCEPT line that names this host and this feed"


class Pushing(Session):
    """Offers a feed by HIYA. Call `push` or `confirm` only while it is not `waiting`."""

    def __init__(self, feedtype: int) -> None:
        super().__init__(_LONGEST_REPLY)
        self._accepted = RequestSelector([Spec(feedtype, ".*")])
        self._max_hereis = 0
        self._offered: Product | None = None
        self._awaited: tuple[int, Procedure] | None = None
        self._send(write_class(self._ask(Procedure.HIYA), ProductClass((Spec(feedtype, ".*"),))))

    @property
    def waiting(self) -> bool:
        return self._awaited is not None

    def _ask(self, procedure: Procedure) -> Writer:
        xid, message = self._begin_call(procedure)
        self._awaited = (xid, procedure)
        return message

    def push(self, product: Product) -> bool:
        """False if the peer has said that it does not accept such products."""
        if not self._accepted.selects(product.info):
            return False
        if product.info.size <= self._max_hereis:
            self._send(write_product(self._begin_call(Procedure.HEREIS)[1], product))
        else:
            self._offered = product
            self._send(write_info(self._ask(Procedure.COMINGSOON), product.info).uint(product.info.size))
        return True

    def confirm(self) -> None:
        """The answer comes once the peer has dealt with all that was pushed."""
        self._send(self._ask(Procedure.NULLPROC))

    def _on_reply(self, reply: rpc.Reply) -> None:
        if reply.status is rpc.RpcStatus.AUTH_ERROR:  # first, because an LDM turns a host away under transaction id 0
            raise Refused("access denied", _CURE)
        if reply.status is not rpc.RpcStatus.SUCCESS:
            raise Refused(f"the peer does not take LDM-6 products ({reply.status.name})", "check the address and port")
        if self._awaited is None or reply.xid != self._awaited[0]:
            return super()._on_reply(reply)
        procedure = self._awaited[1]
        self._awaited = None
        if procedure is Procedure.HIYA:
            self._on_welcome(reply)
        elif procedure is Procedure.COMINGSOON and self._offered and reply.results.uint() == Result.OK:
            info, data = self._offered
            self._send(self._begin_call(Procedure.BLKDATA)[1].fixed(info.signature, 16).uint(0).opaque(data))
        return None

    def _on_welcome(self, reply: rpc.Reply) -> None:
        result = reply.results.uint()
        if result == Result.RECLASS and (specs := read_class(reply.results).specs):
            try:
                self._accepted = RequestSelector(specs)
            except ValueError as error:
                raise ProtocolError(f"the peer proposed a bad pattern: {error}") from None
        elif result != Result.OK:
            raise Refused("the peer does not accept this feed", _CURE)
        self._max_hereis = reply.results.uint()
