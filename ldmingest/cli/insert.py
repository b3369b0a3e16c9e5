"""`insert`: LDM's `pqinsert`, and with `--to` its `ldmsend`."""

import contextlib
import hashlib
import os
import socket
import sys
import time
from argparse import ArgumentParser, Namespace
from enum import IntEnum
from typing import NamedTuple, Protocol

from ..config import values
from ..config.guest import with_folders_state
from ..errors import ConfigError, describe
from ..ldm.metadata import pack_product
from ..ldm.product import WIRE_TEXT, Info, Product
from ..runtime.control import ControlClient
from ..runtime.logformat import printable
from ..runtime.units import parse_positive_duration, say_count, say_size
from ..sources.push_client import PushClient
from .common import add_config_flags, load_config, read_flag

_MAX_IDENTIFIER = 255
_LARGEST_ON_THE_WIRE = (1 << 31) - 1024


class _Status(IntEnum):
    """3 and 4 are pqinsert's, which scripts test for. The lowest wins, so that 4 means that nothing is missing."""

    REFUSED = 1
    BAD_FILE = 3
    DUPLICATE = 4


class _Refusal(NamedTuple):
    status: _Status
    reason: str


class _Destination(Protocol):
    max_size: int

    def send(self, product: Product) -> _Refusal | None:
        """Why it was not taken, if the next may still be. Raises Error if none can."""

    def confirm(self) -> None: ...

    def close(self) -> None: ...


class _Daemon:
    def __init__(self, arguments: Namespace) -> None:
        config = with_folders_state(load_config(arguments))
        self.max_size = config.limits.max_product_size
        self._client = ControlClient(config.state_path)

    def send(self, product: Product) -> _Refusal | None:
        answer = self._client.ask("insert", pack_product(product))
        if not answer["refusal"]:
            return None
        return _Refusal(_Status.DUPLICATE if answer["is_duplicate"] else _Status.REFUSED, answer["refusal"])

    def confirm(self) -> None:
        self._client.ask("confirm")

    def close(self) -> None:
        self._client.close()


class _OtherLdm:
    max_size = _LARGEST_ON_THE_WIRE

    def __init__(self, arguments: Namespace, feedtype: int) -> None:
        self._address = read_flag("--to", values.address, arguments.to)
        timeout = read_flag("--timeout", parse_positive_duration, arguments.timeout)
        self._client = PushClient(self._address, feedtype, timeout)

    def send(self, product: Product) -> _Refusal | None:
        if self._client.push(product):
            return None
        return _Refusal(_Status.REFUSED, f"{self._address} does not accept that identifier from this host")

    def confirm(self) -> None:
        self._client.confirm()

    def close(self) -> None:
        self._client.close()


def add_insert_flags(parser: ArgumentParser) -> None:
    add_config_flags(parser)
    parser.add_argument("files", metavar="FILE", nargs="*", help="one product each (default: standard input)")
    parser.add_argument("-f", "--feed", default="EXP", help="their feed (default: EXP)")
    parser.add_argument("-p", "--id", metavar="ID", help="the identifier (default: the path); several files get ID.N")
    parser.add_argument("-s", "--sequence", metavar="N", default="0", help="the first sequence number (default: 0)")
    parser.add_argument(
        "-i", "--sign-id", action="store_true", help="tell duplicates by their identifier, and not by their data"
    )
    parser.add_argument("--to", metavar="HOST[:PORT]", help="push them to that LDM, as ldmsend does")
    parser.add_argument("--timeout", default="60", help="with --to, how long it may stay silent (default: 60 s)")


def insert(arguments: Namespace) -> int:
    feedtype = read_flag("--feed", values.feedtype, arguments.feed)
    first = read_flag("--sequence", _sequence_number, arguments.sequence)
    files = arguments.files or ["-"]
    if not arguments.files and (sys.stdin is None or sys.stdin.isatty()):
        raise ConfigError("there is nothing to insert; name a file, or give the product on standard input")
    destination: _Destination = _OtherLdm(arguments, feedtype) if arguments.to else _Daemon(arguments)
    taken = size = 0
    statuses = set[int]()
    refusal: _Refusal | None
    with contextlib.closing(destination):
        for sequence, file in enumerate(files, first):
            try:
                identifier = _identifier(file, arguments.id, sequence if len(files) > 1 else None)
                data = _read(file, destination.max_size)
            except (OSError, ValueError) as error:
                refusal = _Refusal(_Status.BAD_FILE, getattr(error, "strerror", None) or describe(error))
            else:
                refusal = destination.send(_product(identifier, data, feedtype, sequence, arguments.sign_id))
            if refusal:
                print(f"ldmingest: {printable(file)}: {refusal.reason}", file=sys.stderr)
                statuses.add(refusal.status.value)
            else:
                taken = taken + 1
                size = size + len(data)
        destination.confirm()
    if taken:
        print(f"{'sent' if arguments.to else 'inserted'} {say_count(taken, 'product')} ({say_size(size)})")
    return min(statuses, default=0)


def _sequence_number(value: str) -> int:
    if not (value.isascii() and value.isdigit() and len(value) <= 10 and int(value) < 1 << 32):
        raise ValueError(f"{value!r} must be a whole number from 0 to 4294967295")
    return int(value)


def _identifier(file: str, given: str | None, suffix: int | None) -> str:
    written = "STDIN" if file == "-" else file
    if given is not None:
        written = given if suffix is None else f"{given}.{suffix}"
    identifier = os.fsencode(written).decode(WIRE_TEXT)
    if not 0 < len(identifier) <= _MAX_IDENTIFIER:
        raise ValueError(f"an identifier must have 1 to {_MAX_IDENTIFIER} bytes; give one with -p")
    return identifier


def _read(file: str, max_size: int) -> bytes:
    data = bytearray()
    with open(0 if file == "-" else file, "rb", closefd=file != "-") as stream:
        while len(data) <= max_size and (more := stream.read(1 << 20)):
            data += more
    if not data:
        raise ValueError("it is empty")
    if len(data) > max_size:
        raise ValueError(f"it is larger than {say_size(max_size)}; see limits.max_product_size")
    return bytes(data)


def _product(identifier: str, data: bytes, feedtype: int, sequence: int, sign_identifier: bool) -> Product:
    signed = identifier.encode(WIRE_TEXT) if sign_identifier else data
    signature = hashlib.md5(signed, usedforsecurity=False).digest()
    seconds, microseconds = divmod(time.time_ns() // 1000, 1_000_000)
    origin = os.fsencode(socket.gethostname()).decode(WIRE_TEXT)[:64]
    info = Info(seconds, microseconds, signature, origin, feedtype, sequence & 0xFFFFFFFF, identifier, len(data))
    return Product(info, data)
