"""Splits an ldmd.conf, with the files that it includes, into entries and their fields."""

import re
import stat
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import NamedTuple

from ...errors import ConfigError
from ...runtime.textfile import read_config_bytes

KEYWORDS = ("REQUEST", "POLL", "ALLOW", "ACCEPT", "EXEC", "INCLUDE", "MULTICAST", "RECEIVE")
# A quoted field may run over several lines, but not into the next entry: then its quote was left open.
_LINE_BREAK = rf"\n(?!(?:{'|'.join(KEYWORDS)})[ \t])"
_FIELD = re.compile(
    rf'#[^\n]*|"(?P<quoted>(?:\\.|[^"\\\n]|{_LINE_BREAK})*)"|(?P<bare>[^ \t\n]+)', re.DOTALL | re.IGNORECASE
)
#: In place of a keyword, for comments that belong to no entry of their own file.
COMMENTS = "#"
_MAX_DEPTH = 50
#: Files that each include the next one twice are read twice as often at each step.
_MAX_INCLUDES = 10_000


class LdmdEntry(NamedTuple):
    file: Path
    line: int
    keyword: str
    fields: list[str]
    #: Those before it and within it, without their `#`.
    comments: list[str]


def read_entries(file: Path) -> Iterator[LdmdEntry]:
    return _read_entries(file, (), count(1))


def _read_entries(file: Path, including: tuple[Path, ...], includes: Iterator[int]) -> Iterator[LdmdEntry]:
    entries = _split(file)
    chain = (*including, file.resolve())  # only once it is read, since resolving a link that loops raises
    for entry in entries:
        if entry.keyword != "INCLUDE":
            yield entry
            continue
        yield entry._replace(keyword=COMMENTS, fields=[])
        where = f"{file}:{entry.line}"
        if len(entry.fields) != 1:
            raise ConfigError(f"{where}: INCLUDE takes one path")
        included = file.parent / entry.fields[0]
        _require_file(included, where)
        if included.resolve() in chain:
            raise ConfigError(f"{where}: {included} includes itself")
        if len(chain) > _MAX_DEPTH:
            raise ConfigError(f"{where}: INCLUDE: files are nested over {_MAX_DEPTH} deep")
        if next(includes) > _MAX_INCLUDES:
            raise ConfigError(f"{where}: INCLUDE: files are included over {_MAX_INCLUDES:,} times")
        yield from _read_entries(included, chain, includes)


def _require_file(included: Path, where: str) -> None:
    try:
        is_file = stat.S_ISREG(included.stat().st_mode)
    except (FileNotFoundError, NotADirectoryError):
        is_file = False
    except OSError as error:
        raise ConfigError(f"{where}: INCLUDE: {included} cannot be read: {error.strerror}") from None
    if not is_file:
        raise ConfigError(f"{where}: INCLUDE: there is no file {included}")


def _split(file: Path) -> list[LdmdEntry]:
    text = read_config_bytes(file).decode(errors="surrogateescape")
    entries: list[LdmdEntry] = []
    line = 1
    counted = 0
    comments: list[str] = []
    for match in _FIELD.finditer(text):
        is_on_same_line = "\n" not in text[counted : match.start()]
        line = line + text.count("\n", counted, match.start())
        counted = match.start()
        bare = match["bare"]
        quoted = match["quoted"]
        word = bare if quoted is None else re.sub(r"\\(.)", r"\1", quoted, flags=re.DOTALL)
        if word is None:
            (entries[-1].comments if entries and is_on_same_line else comments).append(match[0][1:])
            continue
        if re.search("[\udc80-\udcff]", word):
            raise ConfigError(f"{file}:{line}: a field is not valid UTF-8; save the file as UTF-8")
        if bare and bare[0] in '"\u201c\u201d':
            raise ConfigError(f"{file}:{line}: a quote is typographic, or is not closed")
        if bare and bare.upper() in KEYWORDS and text[match.start() - 1 : match.start()] in ("", "\n"):
            entries.append(LdmdEntry(file, line, bare.upper(), [], []))
        elif entries:
            entries[-1].fields.append(word)
        else:
            raise ConfigError(f"{file}:{line}: {word!r} is not one of {', '.join(KEYWORDS)} in column 1")
        entries[-1].comments.extend(comments)
        comments.clear()
    return [*entries, LdmdEntry(file, line, COMMENTS, [], comments)]
