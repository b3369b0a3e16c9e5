"""Cuts Level II files back into the records that carried them."""

import hashlib
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ...errors import ConfigError, Error
from ...level2.files import read_level2_file
from ...level2.keys import Key, Kind
from ...level2.messages import LTR, MODEL_DATA, messages
from ...level2.records import parse_header, split_records, unpack_record
from ...store.layout import PARTIAL_SUFFIX

_EXTRAS = {MODEL_DATA: Kind.MODEL, LTR: Kind.LTR}


class Piece(NamedTuple):
    key: Key
    signature: bytes
    size: int
    load: Callable[[], bytes]


def cut_file(path: Path) -> list[Piece]:
    """Only a gzipped file stays in memory; the others are read again as they are sent."""
    if path.name.endswith(PARTIAL_SUFFIX):
        raise ConfigError(f"{path} cannot be replayed: its records would be numbered as if it had no holes")
    try:
        data, was_gzipped = read_level2_file(path)
        volume, version = parse_header(data)
        bounds = list(split_records(data))
    except Error as error:
        raise ConfigError(f"{path} cannot be replayed: {error}") from None
    extras: list[Kind] = []
    while len(bounds) - len(extras) > 2 and (kind := _extra_kind(data[slice(*bounds[-1 - len(extras)])])):
        extras.insert(0, kind)
    kinds = [Kind.START, *[Kind.INTERMEDIATE] * (len(bounds) - len(extras) - 2), Kind.END, *extras]
    return [
        Piece(
            Key(volume, number, kind, version),
            hashlib.md5(data[start:end], usedforsecurity=False).digest(),
            end - start,
            partial(bytes, memoryview(data)[start:end]) if was_gzipped else partial(_read, path, start, end),
        )
        for number, ((start, end), kind) in enumerate(zip(bounds, kinds, strict=False), 1)
    ]


def _extra_kind(record: bytes) -> Kind | None:
    try:
        first = next(messages(unpack_record(record, 64 << 20)), None)
    except Error:
        return None
    return first and _EXTRAS.get(first.type)


def _read(path: Path, start: int, end: int) -> bytes:
    with path.open("rb") as file:
        data = os.pread(file.fileno(), end - start, start)
    if len(data) < end - start:
        raise Error(f"{path} has changed since the replay began")
    return data
