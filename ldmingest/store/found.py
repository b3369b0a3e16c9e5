"""A file that was in the data directory before we came to write it: what it holds, and whether it is whole."""

import hashlib
from collections.abc import Mapping

from ..errors import Error
from ..level2.keys import EXTRA_KINDS
from ..level2.messages import read_contents
from ..level2.records import HEADER_SIZE, MAX_UNPACKED, FramingError, has_header, split_records, unpack_record
from ..level2.salvage import is_whole_as_it_is
from ..runtime.buffer import Buffer
from .disk import Disk

_LARGEST_COMPARED = 1 << 29


def digest_record(record: Buffer) -> bytes:
    # Without the header, which in a partial file may be one that we made up.
    return hashlib.sha256(record[HEADER_SIZE:] if has_header(record) else record).digest()


def records_in(data: bytes) -> list[memoryview]:
    """A file of the early archive has no records, and neither has a damaged one. It counts as one."""
    view = memoryview(data)
    try:
        return [view[start:end] for start, end in split_records(view)]
    except FramingError:
        return [view]


class FoundFile:
    def __init__(self, disk: Disk, path: str) -> None:
        size = disk.size(path) or 0
        try:
            self._data = disk.read(path, 0, size) if size <= _LARGEST_COMPARED else b""
        except (FileNotFoundError, IsADirectoryError, PermissionError):
            self._data = b""
        self._records = records_in(self._data)
        self.digests = [digest_record(record) for record in self._records]

    @property
    def is_torn(self) -> bool:
        """Whether it begins as a volume does, and its records break off."""
        try:
            list(split_records(self._data))
        except FramingError:
            return has_header(self._data)
        return False

    def holds(self, digests: Mapping[int, bytes], header: bytes | None) -> bool:
        """Whether it has each of these records in the place that its number gives, and this header if it is known."""
        if not has_header(self._data) or (header and not self._data.startswith(header)):
            return False
        return all(self.digests[number - 1 : number] == [digest] for number, digest in digests.items())

    def is_whole(self, end: int | None) -> bool:
        """`end` is the number of its E record. If we never had that, only the radials can tell."""
        if len(set(self.digests)) < len(self.digests):
            return False
        if end is None:
            return is_whole_as_it_is(self._data)
        after_end = self._records[end:]
        return len(after_end) <= len(EXTRA_KINDS) and not any(map(_has_radials, after_end))


def _has_radials(record: Buffer) -> bool:
    try:
        return bool(read_contents(unpack_record(record, MAX_UNPACKED)).runs)
    except Error:
        return False
