"""Reads products' data. It blocks, and any thread may call it."""

import os
from collections.abc import Iterator, Sequence

from ...runtime.buffer import LONG, Data, LongData
from ...runtime.openfile import OpenFile
from .disk import QueueDisk
from .frames import HEADER_SIZE, QueueEntry, holds_data

#: To read past this much of other products is cheaper than to ask twice.
_LONGEST_GAP = 16 << 10
#: Below what the daemon's allocator maps afresh, since new pages cost more than the read itself.
_LONGEST_READ = 512 << 10


def read_data(disk: QueueDisk, entries: Sequence[QueueEntry]) -> list[Data | None]:
    found: list[Data | None] = []
    for run in _neighbours(entries):
        if run[0].info.size > LONG:
            found.append(read_long(run[0]))
            continue
        start = run[0].offset - HEADER_SIZE
        try:
            chunk = memoryview(disk.read(run[0].path, start, run[-1].offset + run[-1].wire_size - start))
        except FileNotFoundError:
            found += [None] * len(run)
            continue
        for entry in run:
            at = entry.offset - start
            size = entry.info.size
            end = at + entry.wire_size
            data_at = end - (size + 3 & ~3)
            data = chunk[data_at : data_at + size]
            if end > len(chunk) or not holds_data(chunk[at - HEADER_SIZE : at], data):
                found.append(None)
            else:
                found.append(data)
    return found


def read_long(entry: QueueEntry) -> LongData | None:
    """It is checked now, and stays readable even if the queue drops it."""
    try:
        file = OpenFile(os.open(entry.path, os.O_RDONLY))
    except FileNotFoundError:
        return None
    if os.fstat(file.descriptor).st_size < entry.offset + entry.wire_size:
        return None
    data = file.stretch(entry.data_offset, entry.info.size)
    return data if holds_data(os.pread(file.descriptor, HEADER_SIZE, entry.offset - HEADER_SIZE), data) else None


def _neighbours(entries: Sequence[QueueEntry]) -> Iterator[list[QueueEntry]]:
    run: list[QueueEntry] = []
    end = 0
    for entry in entries:
        if run and not (
            entry.path == run[0].path
            and entry.info.size <= LONG
            and 0 <= entry.offset - end <= _LONGEST_GAP
            and entry.offset + entry.wire_size - run[0].offset < _LONGEST_READ
        ):
            yield run
            run = []
        run.append(entry)
        end = entry.offset + entry.wire_size
    if run:
        yield run
