"""Reads products' data. It blocks, and any thread may call it."""

from collections.abc import Iterator, Sequence

from .disk import QueueDisk
from .frames import HEADER_SIZE, QueueEntry, holds_data

#: To read past this much of other products is cheaper than to ask twice.
_LONGEST_GAP = 16 << 10
_LONGEST_READ = 4 << 20


def read_data(disk: QueueDisk, entries: Sequence[QueueEntry]) -> list[memoryview | None]:
    found: list[memoryview | None] = []
    for run in _neighbours(entries):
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


def _neighbours(entries: Sequence[QueueEntry]) -> Iterator[list[QueueEntry]]:
    run: list[QueueEntry] = []
    end = 0
    for entry in entries:
        if run and not (
            entry.path == run[0].path
            and 0 <= entry.offset - end <= _LONGEST_GAP
            and entry.offset - run[0].offset < _LONGEST_READ
        ):
            yield run
            run = []
        run.append(entry)
        end = entry.offset + entry.wire_size
    if run:
        yield run
