"""Reads configuration files, however an editor saved them, and sums up what is found in their lines."""

import codecs
import contextlib
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from ..errors import ConfigError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

#: The bytes of configuration files by path, as Latin-1 so that they pass through JSON.
ConfigTexts = dict[str, str]
_remembered: ContextVar[ConfigTexts | None] = ContextVar("remembered", default=None)
_LINES_NAMED = 5


@contextlib.contextmanager
def remembering(texts: ConfigTexts) -> Iterator[ConfigTexts]:
    """Within it, a file that `texts` has is taken from there, and any other that is read is added."""
    token = _remembered.set(texts)
    try:
        yield texts
    finally:
        _remembered.reset(token)


def read_remembered(path: Path) -> bytes:
    """The bytes as they are. Raises OSError."""
    if (texts := _remembered.get()) is None:
        return path.read_bytes()
    name = str(path.absolute())
    if name not in texts:
        texts[name] = path.read_bytes().decode("latin-1")
    return texts[name].encode("latin-1")


def read_config_bytes(path: Path) -> bytes:
    """The file without a byte-order mark and with LF line ends; UTF-16 and UTF-32 become UTF-8."""
    try:
        raw = read_remembered(path)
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


class Finding(NamedTuple):
    file: Path
    line: int
    cause: str
    #: It is worth knowing, but no sign of a mistake.
    is_note: bool = False


def summarize(findings: Iterable[Finding]) -> list[str]:
    """`file:line: cause` for the first line with each cause, and a count of the others."""
    lines_by_cause: dict[tuple[Path, str], dict[int, None]] = {}
    for finding in findings:
        lines_by_cause.setdefault((finding.file, finding.cause), {})[finding.line] = None
    return [_sentence(file, list(lines), cause) for (file, cause), lines in lines_by_cause.items()]


def _sentence(file: Path, lines: list[int], cause: str) -> str:
    if len(lines) == 1:
        return f"{file}:{lines[0]}: {cause}"
    named = ", ".join(map(str, lines[:_LINES_NAMED])) + (", ..." if len(lines) > _LINES_NAMED else "")
    return f"{file}:{lines[0]}: {cause} ({len(lines)} entries: lines {named})"
