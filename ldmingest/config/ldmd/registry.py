"""LDM's `registry.xml`, which holds the defaults for ldmd.conf and its programs."""

import errno
import os
import re
from pathlib import Path
from xml.etree import ElementTree

from ...errors import ConfigError
from ...runtime.textfile import Finding, read_config_bytes

#: Once read, such a file is UTF-8.
_WIDE_ENCODING = re.compile(rb"encoding=.utf-?(16|32)[a-z]*.", re.IGNORECASE)
#: The XML parser calls itself for an entity within an entity, and a long chain of them crashes it. LDM writes none.
_MAX_ENTITIES = 100


def _is_there(file: Path) -> bool:
    """A link that loops is there, so that it is reported."""
    try:
        os.stat(file)
    except OSError as error:
        return error.errno == errno.ELOOP
    return True


class Registry:
    """One that is not there has no parameters."""

    def __init__(self, file: Path, *, is_ignored: bool = False) -> None:
        self.file = file
        self.findings: list[Finding] = []
        self.exists = not is_ignored and _is_there(file)
        self._raw = read_config_bytes(file) if self.exists else b"<registry/>"
        if self._raw.count(b"<!ENTITY") > _MAX_ENTITIES:
            line = self._raw.count(b"\n", 0, self._raw.index(b"<!ENTITY")) + 1
            raise ConfigError(f"{file}:{line}: LDM's registry cannot be read: it has over {_MAX_ENTITIES} entities")
        try:
            self._root = ElementTree.fromstring(_WIDE_ENCODING.sub(b"", self._raw, count=1))
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise ConfigError(f"{file}: LDM's registry cannot be read: {error}") from None

    def text(self, name: str) -> str:
        """Empty if it is not set."""
        return self._root.findtext(name, "").strip()

    def number(self, name: str, least: int = 0) -> int | None:
        text = self.text(name)
        if re.fullmatch("[0-9]{1,9}", text) and int(text) >= least:
            return int(text)
        if text:
            self.warn(name, f"{name} is {text!r}, not a whole number from {least} up, so it does not carry over")
        return None

    def warn(self, name: str, cause: str) -> None:
        before = self._raw[: max(0, self._raw.find(f"<{name.rpartition('/')[2]}>".encode()))]
        self.findings.append(Finding(self.file, before.count(b"\n") + 1, cause))
