"""Reads volumes and records back for the outputs, wherever they are by now: in the working file or published."""

import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO

from ..level2.assembly.index import RecordIndex
from ..level2.assembly.volume import FileId, Stage
from ..level2.mending import mend
from ..level2.records import HEADER_SIZE, build_header, fingerprint
from ..level2.scan import Scan
from ..runtime.buffer import Buffer
from .events import EventKind, SweepEvent, VolumeEvent
from .ledger.volumes import Row
from .places import Store


class Gone(Exception):
    """The user has moved or changed the file; no later attempt will do better."""


class Removed(Gone):
    """Retention has removed the file, because the disk was about to fill."""


class Superseded(Gone):
    """The partial file has given way to the whole one."""


def open_volume(store: Store, event: VolumeEvent) -> BinaryIO:
    try:
        return open(store.in_data(event.path), "rb")
    except (IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise Gone(f"{event.path} cannot be read: {error.strerror}") from None
    except FileNotFoundError:
        raise why_missing(store, event) from None


def why_missing(store: Store, event: VolumeEvent) -> Exception:
    """What to raise for an event whose file is not there."""
    row = store.ledger.rows_of(event.volume).get("")
    if event.kind is EventKind.PARTIAL and row and row.has_whole_file:
        return Superseded(f"{event.path} has been repaired")
    return _missing(store, event.path, row)


def _missing(store: Store, path: str, row: Row | None) -> Exception:
    if not store.data_dir_is_there():
        return OSError(errno.ENODEV, "data_dir is gone or not mounted", store.data_dir)
    if row and row.custody == "removed":
        return Removed(f"retention has removed {path}")
    return Gone(f"{path} is no longer in the data directory")


def read_sweep(store: Store, event: SweepEvent) -> Sequence[Buffer]:
    """The pieces of a file of its volume, with this sweep as the last. What it lacks before that is left blank."""
    key = (event.volume, "")
    row = store.ledger.rows_of(event.volume).get("")
    if row is None:
        raise Gone("the ledger no longer knows the volume")
    volume = row.volume()
    scan = volume.scan or Scan()
    wanted = {1, *range(event.read_from, event.record + 1)}.difference(scan.spoilt)
    numbers = [number for number in volume.index.numbers() if number in wanted]
    records: dict[int, Buffer] = dict(zip(numbers, read_records(store, key, numbers), strict=True))
    header = build_header(event.volume, event.version)
    if 1 in records:
        header = bytes(records[1][:HEADER_SIZE])
        records[1] = records[1][HEADER_SIZE:]
    return mend(header, records, scan, ends_in_hole=event.is_partial)


def read_records(store: Store, key: FileId, numbers: Sequence[int]) -> Iterator[bytes]:
    rows = store.ledger.rows_of(key[0])
    if key[1] not in rows:
        raise Gone("the ledger no longer knows the volume")
    row = rows[key[1]]
    index = row.volume().index
    if any(number not in index for number in numbers):
        raise Gone("the record is not part of its volume")
    with _open(store, row, index, rows) as (file, offsets):
        for number in numbers:
            record = os.pread(file.fileno(), index.extent(number)[1], offsets[number])
            if fingerprint(record) != index.fingerprint(number):
                raise Gone(f"{row.path} has been changed")
            yield record


@contextmanager
def _open(
    store: Store, row: Row, index: RecordIndex, rows: dict[str, Row]
) -> Iterator[tuple[BinaryIO, dict[int, int]]]:
    """The file that holds the row's records, and the offset of each."""
    file: BinaryIO
    try:
        file = open(store.working_file(row.key), "rb")  # noqa: SIM115 - closed below
        offsets = {number: index.extent(number)[0] for number in index.numbers()}
    except FileNotFoundError:
        if not (row.has_whole_file or row.stage == Stage.EXPIRED):
            raise OSError(errno.EAGAIN, "the volume is being published") from None
        host = rows[""] if row.outcome == "appended" else row
        file = _open_published(store, host)
        offsets = {}
        offset = _first_offset(row, index, rows)
        for number in index.numbers():
            offsets[number] = offset
            offset += index.extent(number)[1]
    with file:
        yield file, offsets


def _first_offset(row: Row, index: RecordIndex, rows: dict[str, Row]) -> int:
    if row.outcome != "appended":
        return 0 if index.prefix else HEADER_SIZE
    to_end = [rows[file_kind] for file_kind in {row.file_kind, "L"} if file_kind in rows]  # L is always last
    return (rows[""].size or 0) - sum(p.volume().index.size for p in to_end if p.outcome == "appended")


def _open_published(store: Store, row: Row) -> BinaryIO:
    try:
        return open(store.in_data(str(row.path)), "rb")
    except FileNotFoundError:
        raise _missing(store, str(row.path), row) from None
