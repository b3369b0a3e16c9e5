"""Which records of a volume are held, and where they lie in its append-only working file."""

from array import array
from collections.abc import Iterator
from struct import Struct

_ENTRY = Struct("<III")  # number, size, fingerprint: part of the stored format


class RecordIndex:
    __slots__ = ("_ends", "_packed", "_slots", "highest", "is_in_order", "lowest", "prefix", "size")

    def __init__(self, packed: bytes = b"", end: int | None = None) -> None:
        self._packed = bytearray()
        self._ends = array("Q", [0])
        self._slots: dict[int, int] = {}
        self.lowest = self.highest = 0
        #: Records 1 to `prefix` are all held.
        self.prefix = 0
        #: The length of the working file.
        self.size = 0
        #: That file holds records 1 to `highest`, in order.
        self.is_in_order = True
        for number, size, fingerprint in self.entries(packed):
            self.add(number, size, fingerprint)
        if end is not None:
            self.drop_after(end)

    @staticmethod
    def entries(packed: bytes) -> Iterator[tuple[int, int, int]]:
        """Number, size and fingerprint of each record, in order of arrival."""
        return _ENTRY.iter_unpack(packed)

    def __len__(self) -> int:
        return len(self._slots)

    def __contains__(self, number: object) -> bool:
        return number in self._slots

    @property
    def has_strays(self) -> bool:
        """Whether `drop_after` has left any record out."""
        return len(self._ends) - 1 > len(self._slots)

    def add(self, number: int, size: int, fingerprint: int) -> None:
        slots = self._slots
        if number < self.lowest or not slots:
            self.lowest = number
        if number > self.highest:
            self.highest = number
        if number != len(self._ends):
            self.is_in_order = False
        slots[number] = len(self._ends) - 1
        self.size += size
        self._ends.append(self.size)
        self._packed += _ENTRY.pack(number, size, fingerprint)
        while self.prefix + 1 in slots:
            self.prefix += 1

    def drop_after(self, end: int) -> int:
        """Leave out records numbered past the volume's end, and say how many there were."""
        if self.highest <= end:
            return 0
        strays = [number for number in self._slots if number > end]
        for number in strays:
            del self._slots[number]
        self.is_in_order = False
        self.highest = end
        self.prefix = min(self.prefix, end)
        self.lowest = min(self._slots, default=0)
        return len(strays)

    def fingerprint(self, number: int) -> int:
        return int(_ENTRY.unpack_from(self._packed, self._slots[number] * _ENTRY.size)[2])

    def extent(self, number: int) -> tuple[int, int]:
        """A record's offset and size."""
        slot = self._slots[number]
        return self._ends[slot], self._ends[slot + 1] - self._ends[slot]

    def numbers(self) -> list[int]:
        return sorted(self._slots)

    def extents(self, through: int | None = None) -> list[tuple[int, int]]:
        """The pieces of the working file that give the records in order, with neighbours joined."""
        if self.is_in_order and self.highest and through is None:
            return [(0, self.size)]
        pieces: list[tuple[int, int]] = []
        for number in self.numbers() if through is None else range(1, through + 1):
            offset, size = self.extent(number)
            if pieces and sum(pieces[-1]) == offset:
                offset = pieces[-1][0]
                size = pieces.pop()[1] + size
            pieces.append((offset, size))
        return pieces

    def length(self, through: int) -> int:
        """The bytes in records 1 to `through`."""
        return sum(size for _, size in self.extents(through))

    def holes(self) -> list[int]:
        return [number for number in range(self.prefix + 1, self.highest) if number not in self._slots]

    def out_of_order(self) -> list[int]:
        """The records that came after a higher number."""
        late = []
        highest = 0
        for number in self._slots:
            if number < highest:
                late.append(number)
            highest = max(highest, number)
        return late

    def pack(self) -> bytes:
        return bytes(self._packed)
