"""The files in which LDM's programs save how far they have got. Times are in microseconds. Everything here blocks."""

import contextlib
import hashlib
import os
import re
import struct
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from ...config.sections import Upstream
from ...ldm.feedtypes import name_feed
from ...ldm.product import WIRE_TEXT, Info
from ...store.disk import Disk

_STATE_TIME = re.compile(rb"^([0-9]{1,11})\.([0-9]{1,6})\s", re.MULTILINE)
_INFO_SIGNATURE = re.compile(rb",([0-9a-f]{32})\}\s*\Z")


def now() -> int:
    return time.time_ns() // 1000


class TablePlace(NamedTuple):
    #: When the last product that pqact had dealt with went into the queue, and when pqact noted that.
    reached: int
    saved: int


def state_file(table: Path) -> Path:
    return table.with_name(f"{table.name}.state")


def read_table_place(table: Path) -> TablePlace | None:
    with contextlib.suppress(FileNotFoundError):
        file = state_file(table)
        if found := _STATE_TIME.search(file.read_bytes() + b"\n"):
            return TablePlace(int(found[1]) * 1_000_000 + int(found[2]), file.stat().st_mtime_ns // 1000)
    return None


def write_table_place(table: Path, reached: int) -> None:
    seconds, microseconds = divmod(reached, 1_000_000)
    text = f"# Written by ldmingest: pqact is to go on with what came after this time.\n{seconds}.{microseconds:06d}\n"
    Disk().replace(str(state_file(table)), text.encode())


def shared_state_warnings(tables: list[Path]) -> list[str]:
    return [
        f"{count} pqacts of LDM run {file}, and only the last to stop saves its place, so a take-over cannot be "
        "exact for the others; first give each its own name for the file, by a link, and restart LDM"
        for file, count in Counter(tables).items()
        if count > 1
    ]


class RequestPlace(NamedTuple):
    #: Of the last product that came, and when the request ended, by the wall clock.
    signature: bytes
    ended: float


def _info_file(home: Path, request: Upstream) -> Path:
    numbers = struct.pack("=II", request.address.port, request.feed)
    named = os.fsencode(request.address.host) + numbers + request.pattern.encode(WIRE_TEXT)
    return home / f".{hashlib.md5(named, usedforsecurity=False).hexdigest()}.info"


def read_request_place(home: Path, request: Upstream) -> RequestPlace | None:
    with contextlib.suppress(FileNotFoundError):
        file = _info_file(home, request)
        if found := _INFO_SIGNATURE.search(file.read_bytes()):
            return RequestPlace(bytes.fromhex(found[1].decode()), file.stat().st_mtime)
    return None


def write_request_place(home: Path, request: Upstream, last: Info) -> None:
    created = f"{time.strftime('%Y%m%dT%H%M%S', time.gmtime(last.seconds))}.{last.microseconds:06d}"
    origin, identifier = (f"{{{len(text)},{text}}}" for text in (last.origin, last.identifier))
    fields = (created, name_feed(last.feedtype), last.sequence, origin, last.size, identifier, last.signature.hex())
    text = f"# Written by ldmingest: the last product of this request.\n{{{','.join(map(str, fields))}}}\n"
    Disk().replace(str(_info_file(home, request)), text.encode(WIRE_TEXT))
