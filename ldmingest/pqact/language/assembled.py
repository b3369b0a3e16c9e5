"""Recognises the paths that assembly publishes, so that no FILE entry writes into a volume."""

import os
import posixpath
import re
from functools import lru_cache
from pathlib import Path
from string import Formatter

from ...config.settings import Config
from ...ldm.product import WIRE_TEXT
from ...level2.keys import Key, parse_key

_FIELD_SHAPES = {"site": "[A-Z0-9]{4}", "number": " *[0-9]+ *", "version": "V[0-9]{2}", "testbed": " *[0-9]+ *"}
_DIGITS_OF_CONVERSION = {"%Y": 4, "%j": 3} | dict.fromkeys(("%y", "%m", "%d", "%H", "%M", "%S"), 2)
_EXTENSION = re.compile(r"\.[A-Za-z][A-Za-z0-9]*$")


def wire_path(path: Path | str) -> str:
    """A real path, in the text that identifiers and entries are held in."""
    return os.fsencode(os.path.realpath(path)).decode(WIRE_TEXT)


class AssembledPaths:
    def __init__(self, config: Config) -> None:
        self._layout = config.output.layout
        self._sites = frozenset(config.sites)
        self._is_left_to_pqact = config.is_left_to_pqact
        self._data_dir = wire_path(config.data_dir)
        self._depth = self._name(_sample_key()).count("/") + 1
        self._extension = found[0] if (found := _EXTENSION.search(self._layout.template)) else ""
        ending = _ending_shape(self._extension, side_files=config.output.extras == "separate")
        #: Most paths are told apart by this alone, and cheaply.
        self._ending = re.compile(f"{ending}$" if self._extension else "")
        self._shape = re.compile(
            f"(?P<stem>{_stem_shape(self._layout.template.removesuffix(self._extension))}){ending}"
        )
        self._is_data_dir = lru_cache(maxsize=1024)(self._leads_to_data_dir)

    def key(self, identifier: str) -> Key | None:
        """The key of a record that assembly takes."""
        key = parse_key(identifier)
        if key is None or self._is_left_to_pqact(key.volume):
            return None
        return key if not self._sites or key.volume.site in self._sites else None

    def name_of(self, path: str) -> str | None:
        """If assembly may give this absolute path to a volume or its side files, that volume's name in the ledger."""
        if not self._ending.search(path):
            return None
        folder, *parts = posixpath.normpath(path).rsplit("/", self._depth)
        found = self._shape.fullmatch("/".join(parts))
        if not found or not self._is_data_dir(folder or "/"):
            return None
        return os.fsdecode(found["stem"].encode(WIRE_TEXT)) + self._extension

    def volume(self, key: Key) -> str:
        return posixpath.join(self._data_dir, self._name(key))

    def _name(self, key: Key) -> str:
        return os.fsencode(next(self._layout.names(key.volume, key.version))).decode(WIRE_TEXT)

    def _leads_to_data_dir(self, folder: str) -> bool:
        """Sites often reach their data through a link, such as `~ldm/data`."""
        return folder == self._data_dir or wire_path(os.fsdecode(folder.encode(WIRE_TEXT))) == self._data_dir


def _sample_key() -> Key:
    key = parse_key("L2-BZIP2/KTLX/20260101154351/154/1/S/V06/0")
    assert key
    return key


def _stem_shape(template: str) -> str:
    """A Python pattern for every name that a layout gives, without the extension."""
    stem = ""
    for text, field, spec, _ in Formatter().parse(template):
        stem += _literal(text)
        if field == "time":
            stem += re.sub("%[-_0^#]?.|[^%]+", lambda piece: _time_shape(piece[0]), spec or "%c")
        elif field:
            stem += _FIELD_SHAPES[field]
    return stem + "(-[0-9]{3}(-[0-9]+)?)?"  # for a name that was taken


def _ending_shape(extension: str, *, side_files: bool) -> str:
    sides = (r"|\.mdm|\.ltr" if extension else "|_MDM|_LTR") if side_files else ""
    return rf"(?:{re.escape(extension)}{sides})(?:(?:\.[0-9]+)?\.partial)?"


def _time_shape(piece: str) -> str:
    if piece in _DIGITS_OF_CONVERSION:
        return f"[0-9]{{{_DIGITS_OF_CONVERSION[piece]}}}"
    return "[A-Za-z0-9 :+/%-]+" if piece.startswith("%") else _literal(piece)


def _literal(text: str) -> str:
    return re.escape(os.fsencode(text).decode(WIRE_TEXT))
