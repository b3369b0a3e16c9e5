"""Bytes: in memory, perhaps as a view of a larger buffer, or too many for memory and so read a step at a time."""

from collections.abc import Callable, Iterator, Sequence

Buffer = bytes | bytearray | memoryview
#: A product beyond this size is never held whole, unless it is a radar's record.
LONG = 8 << 20
STEP = 1 << 20


class LongData:
    """Each call of `steps` reads it again from the start. That blocks, and may raise OSError."""

    def __init__(self, size: int, steps: Callable[[], Iterator[Buffer]]) -> None:
        self._size = size
        self.steps = steps

    def __len__(self) -> int:
        return self._size


Data = Buffer | LongData


def steps_of(data: Data) -> Iterator[Buffer]:
    return data.steps() if isinstance(data, LongData) else iter([data])


def in_memory(data: Data) -> Buffer:
    return b"".join(data.steps()) if isinstance(data, LongData) else data


def joined(pieces: Sequence[Data]) -> Data:
    short = [piece for piece in pieces if not isinstance(piece, LongData)]
    if len(short) == len(pieces):
        return b"".join(short)
    return LongData(sum(map(len, pieces)), lambda: (step for piece in pieces for step in steps_of(piece)))


def part_of(data: Data, start: int, stop: int) -> Data:
    """Like a slice. Neither number may be negative."""
    if not isinstance(data, LongData):
        return memoryview(data)[start:stop]

    def steps() -> Iterator[Buffer]:
        at = 0
        for step in data.steps():
            if at + len(step) > start:
                yield memoryview(step)[max(0, start - at) : stop - at]
            at += len(step)
            if at >= stop:
                return

    return LongData(max(0, min(stop, len(data)) - start), steps)
