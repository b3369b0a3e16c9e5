"""The one place that reads configuration files, however an editor saved them."""

import codecs
from pathlib import Path

from ..errors import ConfigError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_config_bytes(path: Path) -> bytes:
    """The file without a byte-order mark and with LF line ends; UTF-16 and UTF-32 become UTF-8."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read: {error.strerror}") from None
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            try:
                raw = raw.decode(encoding).encode()
            except UnicodeError:
                raise ConfigError(f"{path}:1: marked as {encoding}, but is not; save it as UTF-8") from None
            break
    if b"\0" in raw:
        line = raw.count(b"\n", 0, raw.index(b"\0")) + 1
        raise ConfigError(f"{path}:{line}: holds a NUL byte (UTF-16 without a mark?); save it as UTF-8")
    raw = raw.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    return raw.replace(b"\r\n", b"\n") if b"\n" in raw else raw.replace(b"\r", b"\n")
