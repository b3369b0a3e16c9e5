"""Splits an ldmd.conf, with the files that it includes, into entries and their fields."""

import re
from collections.abc import Iterator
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


class Entry(NamedTuple):
    file: Path
    line: int
    keyword: str
    fields: list[str]


def read_entries(file: Path, including: tuple[Path, ...] = ()) -> Iterator[Entry]:
    for entry in _split(file):
        if entry.keyword != "INCLUDE":
            yield entry
            continue
        if len(entry.fields) != 1:
            raise ConfigError(f"{file}:{entry.line}: INCLUDE takes one path")
        included = file.parent / entry.fields[0]
        if included.resolve() in (*including, file.resolve()):
            raise ConfigError(f"{file}:{entry.line}: {included} includes itself")
        if not included.is_file():
            raise ConfigError(f"{file}:{entry.line}: INCLUDE: there is no file {included}")
        yield from read_entries(included, (*including, file.resolve()))


def _split(file: Path) -> list[Entry]:
    text = read_config_bytes(file).decode(errors="surrogateescape")
    entries: list[Entry] = []
    line, counted = 1, 0
    for match in _FIELD.finditer(text):
        line, counted = line + text.count("\n", counted, match.start()), match.start()
        bare, quoted = match["bare"], match["quoted"]
        word = bare if quoted is None else re.sub(r"\\(.)", r"\1", quoted, flags=re.DOTALL)
        if word is None:
            continue
        if re.search("[\udc80-\udcff]", word):
            raise ConfigError(f"{file}:{line}: a field is not valid UTF-8; save the file as UTF-8")
        if bare and bare[0] in '"\u201c\u201d':
            raise ConfigError(f"{file}:{line}: a quote is typographic, or is not closed")
        if bare and bare.upper() in KEYWORDS and text[match.start() - 1 : match.start()] in ("", "\n"):
            entries.append(Entry(file, line, bare.upper(), []))
        elif entries:
            entries[-1].fields.append(word)
        else:
            raise ConfigError(f"{file}:{line}: {word!r} is not one of {', '.join(KEYWORDS)} in column 1")
    return entries
