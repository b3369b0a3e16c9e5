"""Takes over what release 1.0 left: waiting jobs, an inbox, early records, and the table of products acted on.

The products stay in their old files until no job names them. Each item is noted in the old table as it is taken over,
so a start that is cut short takes none twice, and a product that an upstream sends again is passed over.
"""

import hashlib
import json
import os
import shutil
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from ...errors import Error
from ...ldm.metadata import unpack_product
from ...ldm.product import WIRE_TEXT, Info
from ...store.ledger.pqact import JournalChange, TableRows, add_acted, has_acted, has_any_acted
from ...store.places import Store
from .jobs import BEGIN_PRODUCT, Step, StoredProduct

_ITEM = struct.Struct("<II")  # size and checksum
_BOOKMARK = struct.Struct("<qQQ")  # segment, offset and size of the next item
_PREFIX = "format-1:"


def old_name(file: Path, place: int) -> str:
    """`place` counts the earlier tables whose files have the same name."""
    return hashlib.sha256(os.fsencode(f"{file.name} {place}")).hexdigest()[:12]


class Format1:
    def __init__(self, store: Store, name: str) -> None:
        self._database = store.ledger.database
        self._salt = name.encode()
        self._folder = Path(store.state_dir, "pqact", name)
        self.is_taken_over = False
        self.has_files = self._folder.is_dir()
        self.is_in_use = self.has_files or has_any_acted(self._database)
        self._unsaved: set[bytes] = set()

    def _is_known(self, text: str, signature: bytes = b"", *, add: bool = False) -> bool:
        digest = hashlib.blake2b(self._salt + signature + text.encode(WIRE_TEXT), digest_size=16).digest()
        is_known = digest in self._unsaved or has_acted(self._database, digest)
        if add and not is_known:
            self._unsaved.add(digest)
        return is_known

    def has_acted(self, info: Info) -> bool:
        return self._is_known(info.identifier, info.signature)

    def had_turn(self, volume: str, record: int | str) -> bool:
        return self.is_in_use and self._is_known(f"turn {volume} {record}")

    def take_changes(self) -> JournalChange:
        unsaved = self._unsaved
        self._unsaved = set()
        return add_acted(unsaved)

    def jobs(self, entry_number: Callable[[str, str], int]) -> Iterator[tuple[str, Step]]:
        for lane in sorted(self._folder.glob("lanes/*")):
            for file, offset, item in _items(lane):
                head, _, data = item.partition(b"\n")
                label, identifier, words, is_piped = json.loads(head)
                source = self._source(file, offset + len(head) + 1, len(data))
                if not self._is_known(source, add=True):
                    action = "PIPE" if is_piped else "EXEC"
                    yield lane.name, Step(entry_number(label, action), source, identifier, len(item), action, (), words)

    def products(self) -> Iterator[tuple[str, Info]]:
        early = ((file, 0, file.read_bytes()) for file in sorted(self._folder.glob("early/*")))
        for file, offset, item in (each for items in (early, _items(self._folder / "inbox")) for each in items):
            try:
                info = unpack_product(item).info
            except Error:  # torn by a crash, so its upstream will send it again
                continue
            if not self._is_known(info.identifier, info.signature, add=True):
                yield self._source(file, offset, len(item)), info

    def _source(self, file: Path, offset: int, size: int) -> str:
        return f"{_PREFIX}{file.relative_to(self._folder)}:{offset}:{size}"

    def read(self, source: str) -> StoredProduct | None:
        _, name, offset, size = source.split(":")
        try:
            with (self._folder / name).open("rb") as file:
                data = os.pread(file.fileno(), int(size), int(offset))
            return (
                StoredProduct(BEGIN_PRODUCT.info, data)
                if name.startswith("lanes/")
                else StoredProduct(*unpack_product(data))
            )
        except (FileNotFoundError, Error):
            return None

    def remove_spent_files(self, rows: TableRows) -> None:
        if not rows.mentions(f'"{_PREFIX}'):
            shutil.rmtree(self._folder, ignore_errors=True)
            self.has_files = False


def _items(folder: Path) -> Iterator[tuple[Path, int, bytes]]:
    """The items of a backlog that had not been taken: numbered segments, and a bookmark."""
    bookmark = (folder / "next").read_bytes() if (folder / "next").exists() else b""
    start = _BOOKMARK.unpack(bookmark)[:2] if len(bookmark) == _BOOKMARK.size else None
    for segment in sorted(int(file.name) for file in folder.glob("*") if file.name.lstrip("-").isdigit()):
        data = (folder / str(segment)).read_bytes()
        offset = _ITEM.size
        while offset <= len(data):
            size, checksum = _ITEM.unpack_from(data, offset - _ITEM.size)
            item = data[offset : offset + size]
            if not size or len(item) < size or zlib.crc32(item) != checksum:
                break  # torn by a crash
            if start is None or (segment, offset) >= start:
                yield folder / str(segment), offset, item
            offset += size + _ITEM.size
