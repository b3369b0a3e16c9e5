"""Holds Level II records that come early on disk, so that entries see each volume in record order."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import Error
from ...ldm.metadata import pack_product, unpack_product
from ...ldm.product import Product
from ...level2.keys import EXTRA_KINDS, Key, Kind, VolumeId, parse_key
from .acted import Acted

_AFTER_END = {Kind.MODEL: 1 << 40, Kind.LTR: 1 << 41}


@dataclass(slots=True)
class _Early:
    since: float
    keys: dict[int, Key] = field(default_factory=dict)


class Sequencer:
    """A record's turn has come when the one before it has had its own; `acted` remembers the turns."""

    def __init__(self, folder: Path, acted: Acted, timeout: float, now: float) -> None:
        #: Files to sync, and files to remove, when progress is next saved.
        self.written: set[str] = set()
        self.spent: list[Path] = []
        self._folder = folder
        self._acted = acted
        self._timeout = timeout
        self._early: dict[VolumeId, _Early] = {}
        for file in folder.iterdir() if folder.is_dir() else ():
            if key := parse_key(file.name.replace("_", "/")):
                try:
                    unpack_product(file.read_bytes())
                    self._note(key, now)
                except Error:  # torn by a crash, so its upstream will send it again
                    file.unlink()

    def _turn(self, volume: VolumeId, number: int | str) -> bytes:
        return self._acted.digest(f"turn {'/'.join(map(str, volume))} {number}")

    def _is_due(self, key: Key) -> bool:
        if key.kind in EXTRA_KINDS:
            return self._turn(key.volume, "E") in self._acted
        return key.number <= 1 or self._turn(key.volume, key.number - 1) in self._acted

    def _file(self, key: Key) -> Path:
        return self._folder / str(key).replace("/", "_")

    def _note(self, key: Key, now: float) -> None:
        early = self._early.setdefault(key.volume, _Early(now))
        early.since = now
        early.keys[_place(key)] = key

    def holds_back(self, product: Product, now: float) -> bool:
        """Keep the product if it is early. After an OSError, offer it again."""
        key = parse_key(product.info.identifier)
        if key is None or self._is_due(key):
            return False
        if key.volume not in self._early or _place(key) not in self._early[key.volume].keys:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._file(key).write_bytes(pack_product(product))
            self.written.add(str(self._file(key)))
            self._note(key, now)
        return True

    def passed(self, identifier: str, now: float) -> VolumeId | None:
        """Note that a product has had its turn. Return its volume if records of that are waiting."""
        key = parse_key(identifier)
        if key is None:
            return None
        if key.kind not in EXTRA_KINDS:
            self._acted.add(self._turn(key.volume, key.number))
        if key.kind is Kind.END:
            self._acted.add(self._turn(key.volume, "E"))
        if key.volume not in self._early:
            return None
        self._early[key.volume].since = now
        return key.volume

    def overdue(self, now: float) -> list[VolumeId]:
        return [volume for volume, early in self._early.items() if now - early.since >= self._timeout]

    def release(self, volume: VolumeId, *, over_holes: bool) -> Iterator[Product]:
        """The volume's waiting records whose turn has come. Call `passed` for each before taking the next."""
        keys = self._early[volume].keys
        while keys and (key := keys[min(keys)]) and (over_holes or self._is_due(key)):
            yield unpack_product(self._file(key).read_bytes())
            del keys[_place(key)]
            self.spent.append(self._file(key))
        if not keys:
            del self._early[volume]

    def remove(self, files: list[Path]) -> None:
        for file in files:
            with contextlib.suppress(FileNotFoundError):
                file.unlink()


def _place(key: Key) -> int:
    return _AFTER_END.get(key.kind, 0) + key.number
