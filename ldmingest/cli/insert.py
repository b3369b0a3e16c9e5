"""`insert`: LDM's `pqinsert`, and with `--to` its `ldmsend`."""

import contextlib
import sys
from argparse import ArgumentParser, Namespace
from typing import Protocol

from ..config import values
from ..config.guest import with_folders_state
from ..config.ldmd.site import find_site
from ..errors import ConfigError, describe
from ..ldm.product import LARGEST_PRODUCT, Info, Product
from ..runtime.buffer import Data, in_memory
from ..runtime.control_client import ControlClient
from ..runtime.logformat import printable
from ..runtime.units import parse_positive_duration, say_count, say_size
from ..sources.inserting import InsertRefusal, Why, describe_new, hand_over, read_data
from ..sources.push_client import PushClient
from .common import add_daemon_flags, read_flag
from .loading import load_config

#: 3 and 4 are pqinsert's, which scripts test for. The lowest wins, so that 4 means that nothing is missing.
_BAD_FILE = 3
_STATUSES = {Why.OF_NO_USE: 1, Why.TOO_LARGE: _BAD_FILE, Why.DUPLICATE: 4}


class _Destination(Protocol):
    max_size: int
    host: str

    def send(self, info: Info, data: Data) -> InsertRefusal | None:
        """Why it was not taken, if the next may still be. Raises Error if none can."""

    def confirm(self) -> None: ...

    def close(self) -> None: ...


class _Daemon:
    def __init__(self, arguments: Namespace) -> None:
        config = with_folders_state(load_config(arguments))
        self.max_size = config.limits.max_product_size or LARGEST_PRODUCT
        site = find_site(config)
        self.host = site.host if site else ""
        self._client = ControlClient(config.state_path)

    def send(self, info: Info, data: Data) -> InsertRefusal | None:
        return hand_over(self._client, info, data)

    def confirm(self) -> None:
        self._client.ask("confirm")

    def close(self) -> None:
        self._client.close()


class _OtherLdm:
    max_size = LARGEST_PRODUCT
    host = ""

    def __init__(self, arguments: Namespace, feedtype: int) -> None:
        self._address = read_flag("--to", values.address, arguments.to)
        timeout = read_flag("--timeout", parse_positive_duration, arguments.timeout)
        self._client = PushClient(self._address, feedtype, timeout)

    def send(self, info: Info, data: Data) -> InsertRefusal | None:
        if self._client.push(Product(info, in_memory(data))):
            return None
        return InsertRefusal(Why.OF_NO_USE, f"{self._address} does not accept that identifier from this host")

    def confirm(self) -> None:
        self._client.confirm()

    def close(self) -> None:
        self._client.close()


def add_insert_flags(parser: ArgumentParser) -> None:
    add_daemon_flags(parser)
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

    def complain(file: str, reason: str, status: int) -> None:
        print(f"ldmingest: {printable(file)}: {reason}", file=sys.stderr)
        statuses.add(status)

    with contextlib.closing(destination):
        for sequence, file in enumerate(files, first):
            try:
                data = read_data(None if file == "-" else file, destination.max_size)
                if not data:
                    raise ValueError("it is empty")
                name = _name(file, arguments.id, sequence if len(files) > 1 else None)
                info = describe_new(name, data, feedtype, sequence, destination.host, sign_identifier=arguments.sign_id)
            except (OSError, ValueError) as error:
                complain(file, getattr(error, "strerror", None) or describe(error), _BAD_FILE)
                continue
            if refusal := destination.send(info, data):
                complain(file, refusal.reason, _STATUSES[refusal.why])
            else:
                taken += 1
                size += info.size
        destination.confirm()
    if taken:
        print(f"{'sent' if arguments.to else 'inserted'} {say_count(taken, 'product')} ({say_size(size)})")
    return min(statuses, default=0)


def _sequence_number(value: str) -> int:
    if not (value.isascii() and value.isdigit() and len(value) <= 10 and int(value) < 1 << 32):
        raise ValueError(f"{value!r} must be a whole number from 0 to 4294967295")
    return int(value)


def _name(file: str, given: str | None, suffix: int | None) -> str:
    if given is None:
        return "STDIN" if file == "-" else file
    if not given and suffix is None:
        raise ValueError("its identifier is empty")
    return given if suffix is None else f"{given}.{suffix}"
