"""Which products the queue has had, for longer than it holds their data.

A row is a digest of a product's signature, another of its identifier and creation time, and its ordinal. In memory the
rows are packed into buckets, because a million of them in a dict would take 150 MB. On disk they are a log, added to as
each segment is sealed.
"""

import math
from dataclasses import dataclass
from struct import Struct

from xxhash import xxh3_64_digest, xxh3_64_intdigest, xxh3_128_digest

from ...ldm.product import Info
from .disk import QueueDisk

SEEN = ".seen"
_BUCKETS = 1 << 12
# The sizes in a bucket; two more bytes of the signature's digest have chosen the bucket.
_OF_SIGNATURE = 7
_OF_IDENTIFIER = 4
_ORDINAL = 5
_DIGEST = _OF_SIGNATURE + _OF_IDENTIFIER
_ROW = Struct(f">H{_DIGEST + _ORDINAL}s")
# Checksum, bytes of rows, the ordinal after the last row's, the steady time of the last.
_BLOCK = Struct("<QIQd")
_FILE_SIZE = 1 << 18
#: However long `remember` is, memory is spent on no more products than these beyond the ones in the queue.
MAX_REMEMBERED = 1_000_000


def digest_of(signature: bytes, identifier: str = "") -> bytes:
    """Digested, since a signature need not be random."""
    return xxh3_128_digest(signature)[: 2 + _OF_SIGNATURE] + xxh3_64_digest(identifier.encode())[:_OF_IDENTIFIER]


def digest_of_product(info: Info) -> bytes:
    return digest_of(info.signature, f"{info.identifier}\0{info.seconds}.{info.microseconds}")


def make_rows(digest: bytes, key_digest: bytes, ordinal: int) -> bytes:
    """A product's row, and another if it has a dedup key."""
    packed = ordinal.to_bytes(_ORDINAL)
    return digest + packed + key_digest + packed if key_digest else digest + packed


class SignatureIndex:
    def __init__(self) -> None:
        self._buckets = [bytearray() for _ in range(_BUCKETS)]
        self._floor = bytes(_ORDINAL)

    def find(self, digest: bytes) -> int | None:
        """The ordinal of the newest product whose digest begins so."""
        bucket = self._buckets[(digest[0] << 8 | digest[1]) % _BUCKETS]
        at = bucket.rfind(digest[2:])
        if at < 0:
            return None
        ordinal = bucket[at + _DIGEST : at + _DIGEST + _ORDINAL]
        return int.from_bytes(ordinal) if ordinal >= self._floor else None

    def find_signature(self, signature: bytes) -> int | None:
        return self.find(digest_of(signature)[:-_OF_IDENTIFIER])

    def add(self, rows: bytes) -> None:
        for number, row in _ROW.iter_unpack(rows):
            bucket = self._buckets[number % _BUCKETS]
            bucket += row
            while bucket and bucket[_DIGEST : _DIGEST + _ORDINAL] < self._floor:
                del bucket[: _DIGEST + _ORDINAL]

    def load(self, rows: bytes | bytearray) -> None:
        """A quicker `add`, for when nothing is forgotten yet."""
        buckets = self._buckets
        for number, row in _ROW.iter_unpack(rows):
            buckets[number % _BUCKETS] += row

    def forget_before(self, ordinal: int) -> None:
        self._floor = max(self._floor, ordinal.to_bytes(_ORDINAL))


@dataclass(slots=True)
class _LogFile:
    number: int
    size: int = 0
    end: int = 0
    oldest: float = math.inf
    newest: float = -math.inf


class SignatureLog:
    """One thread at a time may use it."""

    def __init__(self, folder: str, disk: QueueDisk, seed: int) -> None:
        self._folder = folder
        self._disk = disk
        self._seed = seed
        self._files: list[_LogFile] = []
        #: Every product before this ordinal has been logged.
        self.end = 0

    def _path(self, file: _LogFile) -> str:
        return f"{self._folder}/{file.number:012d}{SEEN}"

    @property
    def paths(self) -> list[str]:
        return [self._path(file) for file in self._files]

    def date_no_later_than(self, now: float) -> None:
        for file in self._files:
            file.oldest = min(file.oldest, now)
            file.newest = min(file.newest, now)

    def load(self, numbers: list[int], index: SignatureIndex) -> None:
        for file in map(_LogFile, numbers):
            path = self._path(file)
            rows = bytearray()
            content = self._disk.read(path, 0, self._disk.size(path) or 0)
            while file.size + _BLOCK.size <= len(content):
                checksum, size, end, steady = _BLOCK.unpack_from(content, file.size)
                block = content[file.size : file.size + _BLOCK.size + size]
                if xxh3_64_intdigest(block[8:], self._seed) != checksum:
                    break
                rows += block[_BLOCK.size :]
                self._note(file, len(block), end, steady)
            index.load(rows)
            self._files.append(file)

    def _note(self, file: _LogFile, size: int, end: int, steady: float) -> None:
        file.size += size
        file.oldest = min(file.oldest, steady)
        file.newest = max(file.newest, steady)
        file.end = self.end = max(self.end, end)

    def append(self, rows: bytes, end: int, steady: float, remember: float) -> None:
        """Durably."""
        last = self._files[-1] if self._files else None
        if last is None or last.size >= _FILE_SIZE or steady - last.oldest > remember / 4:
            last = _LogFile(last.number + 1 if last else 0)
            self._files.append(last)
        block = _BLOCK.pack(0, len(rows), end, steady)[8:] + rows
        block = xxh3_64_intdigest(block, self._seed).to_bytes(8, "little") + block
        self._disk.overwrite(self._path(last), last.size, block)
        self._disk.sync_files([self._path(last)])
        if not last.size:
            self._disk.sync_directory(self._folder)
        self._note(last, len(block), end, steady)

    def prune(self, oldest_held: int, before: float) -> int:
        """Drop what is gone from the queue and came before that time. Return the ordinal to forget up to."""
        forgotten = 0
        for file in list(self._files):
            if file.end > oldest_held or (file.newest > before and oldest_held - file.end < MAX_REMEMBERED):
                break
            forgotten = max(forgotten, file.end)
            if file is not self._files[-1]:  # it may be all that says how far the ordinals have come
                self._disk.remove(self._path(file))
                del self._files[0]
        return forgotten
