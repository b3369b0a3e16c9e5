"""A volume whose records are decompressed only when they are looked at, since that is most of a picture's cost."""

import contextlib
from collections.abc import Iterator, Sequence

from ...level2.frames import has_bare_messages, split_frames
from ...level2.messages import COVERAGE_PATTERN, DecodeError, Message, PlannedCut, messages, read_pattern
from ...level2.records import HEADER_SIZE, FramingError, has_header, split_records
from ...level2.wrapping import Budget
from ...runtime.buffer import Buffer
from .radials import Radial, read_radial


class LazyVolume:
    """A damaged record reads as an empty one, and so shows as a hole. Looking at too much raises TooLarge."""

    def __init__(self, records: Sequence[Buffer], budget: Budget | None = None, *, is_bare: bool = False) -> None:
        self._budget = budget or Budget()
        self._records = records
        self._is_bare = is_bare
        self._radials: dict[int, list[Radial]] = {}

    @classmethod
    def of_file(cls, data: Buffer, budget: Budget | None = None) -> "LazyVolume":
        """`data` is unwrapped, and may be cut short or have holes."""
        view = memoryview(data)
        is_bare = has_bare_messages(data)
        budget = budget or Budget(len(data))
        if is_bare:
            budget.count_messages(view[HEADER_SIZE:])
        elif has_header(view):
            view = view[HEADER_SIZE:]
        records = []
        with contextlib.suppress(FramingError):
            for start, end in split_frames(view) if is_bare else split_records(view):
                budget.count_piece("records")
                records.append(view[start:end])
        return cls(records, budget, is_bare=is_bare)

    def __len__(self) -> int:
        return len(self._records)

    def __iter__(self) -> Iterator[Radial]:
        for place in range(len(self)):
            yield from self.radials(place)

    def radials(self, place: int) -> list[Radial]:
        """Those of one record; the first record has place 0."""
        if place not in self._radials:
            self._radials[place] = [radial for message in self._messages(place) if (radial := read_radial(message))]
        return self._radials[place]

    def planned_cuts(self) -> list[PlannedCut]:
        """None are known without the metadata record."""
        for message in self._messages(0) if self._records else ():
            if message.type == COVERAGE_PATTERN:
                return read_pattern(message.body)[1]
        return []

    def _messages(self, place: int) -> list[Message]:
        record = self._records[place]
        try:
            return list(messages(record if self._is_bare else self._budget.unpack(record)))
        except (FramingError, DecodeError):
            return []
