"""ONC-RPC version 2 (RFC 5531): the headers of calls and replies."""

from enum import IntEnum
from struct import Struct
from typing import NamedTuple

from ..errors import ProtocolError
from ..runtime.buffer import Buffer
from .xdr import Reader, Writer

RPC_VERSION = 2
_CALL = 0
_REPLY = 1
_ACCEPTED = 0
_DENIED = 1
_RPC_MISMATCH = 0
_AUTH_ERROR = 1
_MAX_AUTH = 400
_TWO = Struct(">II")
_CALL_FIELDS = Struct(">6I")  # up to the length of the credentials


class RpcStatus(IntEnum):
    SUCCESS = 0
    PROG_UNAVAIL = 1
    PROG_MISMATCH = 2
    PROC_UNAVAIL = 3
    GARBAGE_ARGS = 4
    SYSTEM_ERR = 5
    # These two are denials; the values are not those on the wire.
    AUTH_ERROR = -1
    RPC_MISMATCH = -2


class Call(NamedTuple):
    xid: int
    rpc_version: int
    program: int
    version: int
    procedure: int
    arguments: Reader


class Reply(NamedTuple):
    xid: int
    status: RpcStatus
    results: Reader


def parse(message: Buffer) -> Call | Reply:
    reader = Reader(message)
    xid, direction = reader.words(_TWO)
    if direction == _CALL:
        rpc_version, program, version, procedure, _, credentials = reader.words(_CALL_FIELDS)
        if credentials:
            _skip_auth(reader, credentials)
        if verifier := reader.words(_TWO)[1]:
            _skip_auth(reader, verifier)
        return Call(xid, rpc_version, program, version, procedure, reader)
    if direction != _REPLY:
        raise ProtocolError("a message is neither an RPC call nor a reply", "is this an LDM's port?")
    verdict = reader.uint()
    if verdict == _DENIED:
        return Reply(xid, RpcStatus.AUTH_ERROR if reader.uint() == _AUTH_ERROR else RpcStatus.RPC_MISMATCH, reader)
    _skip_auth(reader, reader.words(_TWO)[1])
    code = reader.uint()
    if verdict != _ACCEPTED or code > RpcStatus.SYSTEM_ERR:
        raise ProtocolError("an RPC reply has an unknown status")
    return Reply(xid, RpcStatus(code), reader)


def _skip_auth(reader: Reader, length: int) -> None:
    if length > _MAX_AUTH:
        raise ProtocolError(f"RPC credentials have length {length}, over the limit of {_MAX_AUTH}")
    reader.fixed(length)


def call(xid: int, program: int, version: int, procedure: int) -> Writer:
    return Writer().uint(xid, _CALL, RPC_VERSION, program, version, procedure, 0, 0, 0, 0)


def reply(xid: int, status: RpcStatus = RpcStatus.SUCCESS) -> Writer:
    return Writer().uint(xid, _REPLY, _ACCEPTED, 0, 0, status)


def wrong_rpc_version(xid: int) -> Writer:
    return Writer().uint(xid, _REPLY, _DENIED, _RPC_MISMATCH, RPC_VERSION, RPC_VERSION)


def not_allowed(xid: int) -> Writer:
    """AUTH_TOOWEAK, which is how an LDM turns a host away."""
    return Writer().uint(xid, _REPLY, _DENIED, _AUTH_ERROR, 5)
