"""What both ends of an LDM connection share: bytes in, calls dispatched, bytes out."""

from collections.abc import Callable
from typing import Any

from ..errors import ProtocolError
from ..runtime.buffer import Buffer
from . import rpc
from .marking import MessageReader, frame
from .messages import PROGRAM, VERSION, Procedure
from .xdr import Writer

_PING_VERSION = 5  # `ldmping` still calls NULLPROC of LDM-5


class Session:
    """Receive into `reader` and call `advance()`, or call `feed()`; then send `take_outgoing()`.

    Both raise ProtocolError when the link must be dropped.
    """

    def __init__(self, message_limit: int, xid: int = 1) -> None:
        self.reader = MessageReader(message_limit)
        self.messages_received = 0
        #: Set when the conversation is over and the link should close once the output is sent.
        self.finished = False
        # Plain functions, since bound methods would make a cycle that only the garbage collector frees.
        self._procedures: dict[int, Callable[[Any, rpc.Call], None]] = {Procedure.NULLPROC: Session._answer_empty}
        self._outgoing: list[bytes] = []
        self._next_xid = xid

    def feed(self, data: Buffer) -> None:
        rest = memoryview(data)
        while rest:
            space = self.reader.space()
            count = min(len(space), len(rest))
            space[:count] = rest[:count]
            rest = rest[count:]
            self.reader.filled(count)
            self.advance()

    def advance(self) -> None:
        for raw in self.reader.messages():
            message = rpc.parse(raw)
            self.messages_received += 1
            if isinstance(message, rpc.Call):
                self._dispatch(message)
            else:
                self._on_reply(message)

    def take_outgoing(self) -> bytes:
        data = b"".join(self._outgoing)
        self._outgoing.clear()
        return data

    def close(self) -> None:
        """Free what the connection held, even if the session lives on. It takes no input afterwards."""
        self.reader.close()

    def _dispatch(self, call: rpc.Call) -> None:
        if call.rpc_version != rpc.RPC_VERSION:
            self._send(rpc.wrong_rpc_version(call.xid))
        elif call.program != PROGRAM:
            self._send(rpc.reply(call.xid, rpc.RpcStatus.PROG_UNAVAIL))
        elif call.version != VERSION and (call.version, call.procedure) != (_PING_VERSION, 0):
            self._send(rpc.reply(call.xid, rpc.RpcStatus.PROG_MISMATCH).uint(VERSION, VERSION))
        elif handle := self._procedures.get(call.procedure):
            handle(self, call)
        else:
            self._send(rpc.reply(call.xid, rpc.RpcStatus.PROC_UNAVAIL))

    def _on_reply(self, reply: rpc.Reply) -> None:
        raise ProtocolError("the peer answered a call that was never made")

    def _answer_empty(self, call: rpc.Call) -> None:
        self._send(rpc.reply(call.xid))

    def _begin_call(self, procedure: Procedure) -> tuple[int, Writer]:
        xid = self._next_xid
        self._next_xid = (xid + 1) & 0xFFFFFFFF
        return xid, rpc.call(xid, PROGRAM, VERSION, procedure)

    def _send(self, message: Writer) -> None:
        self._outgoing.append(frame(message.done()))
