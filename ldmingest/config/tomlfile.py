"""Reads a TOML file, and remembers the line of each key so that errors can name it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import ConfigError
from ..runtime.textfile import read_config_bytes

#: Where a value sits: the names of its tables, with a position after each array of tables.
KeyPath = tuple[str | int, ...]

_HEADER = re.compile(r"\s*(\[\[?)([\w.\s\"'-]+)\]\]?\s*(#.*)?")
_KEY = re.compile(r"([\w.\s\"'-]+)=")
#: A text of each of the four kinds, closed or not; a comment; or a mark that gives the document its shape.
_TOKEN = re.compile(
    r'"""(?:\\.|[^"\\]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:\\.|[^"\\\n])*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*|[][{}.,=\n]",
    re.DOTALL,
)
#: Of brackets, and of the dots in a key. No setting is more than four deep.
_MAX_DEPTH = 12
_UNDECODED = re.compile("[\udc80-\udcff]")
_LOOKALIKES = {
    "\u201c\u201d\u2018\u2019": "typographic quotes; use plain ones",
    "\u00a0\u200b\ufeff": "an invisible or no-break space; retype it",
}


def read_toml(path: Path) -> tuple[dict[str, Any], dict[KeyPath, int]]:
    text = read_config_bytes(path).decode(errors="surrogateescape")
    lines = text.split("\n")
    _refuse_deep_nesting(path, text)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(_explain(path, lines, str(error))) from None
    except ValueError:  # Python's own limit on the digits of a number
        number = lines.index(max(lines, key=lambda line: sum(map(str.isdigit, line)))) + 1
        raise ConfigError(f"{path}:{number}: a number has far too many digits") from None
    # Bytes that are not UTF-8 are harmless in a comment, but in a value we would have to guess.
    if bad := next((run for run in _strings(document) if _UNDECODED.search(run)), None):
        shown = _UNDECODED.findall(bad)[0]
        number = next(n for n, line in enumerate(lines, 1) if shown in line and not line.lstrip().startswith("#"))
        raise ConfigError(f"{path}:{number}: a value is not valid UTF-8; save the file as UTF-8")
    return document, _locate(lines)


def _refuse_deep_nesting(path: Path, text: str) -> None:
    """Before parsing, since the parser, and whatever walks or shows a value, calls itself for each level."""
    brackets = 0
    dots = 0
    for token in _TOKEN.finditer(text):
        mark = token[0][0]
        if mark == ".":
            dots += 1
        elif mark not in "\"'":
            dots = 0
            brackets += (mark in "[{") - (mark in "]}")
        if max(brackets, dots) > _MAX_DEPTH:
            number = text.count("\n", 0, token.start()) + 1
            raise ConfigError(f"{path}:{number}: lists, tables or dotted keys are nested over {_MAX_DEPTH} deep")


def _explain(path: Path, lines: list[str], message: str) -> str:
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", message)
    number = int(place[1]) if place and place[1] else len(lines)
    line = lines[number - 1]
    cause = f"not valid TOML: {message[: place.start()] if place else message}"
    for characters, meaning in _LOOKALIKES.items():
        if any(character in line for character in characters):
            return f"{path}:{number}: {cause}; the line has {meaning}"
    if "\\" in line:
        cause += "; put text with backslashes in single quotes"
    elif re.match(r"[^=]*=\s*[^\s\"'\[{]", line):
        cause += "; text needs quotes"
    return f"{path}:{number}: {cause}"


def _strings(value: object) -> list[str]:
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, list):
        return [text for item in value for text in _strings(item)]
    return [value] if isinstance(value, str) else []


def _locate(lines: list[str]) -> dict[KeyPath, int]:
    found: dict[KeyPath, int] = {}
    lengths: dict[KeyPath, int] = {}
    table: KeyPath = ()
    for number, line in enumerate(lines, 1):
        if header := _HEADER.fullmatch(line):
            table = _names(header[2])
            found.setdefault(table, number)
            if header[1] == "[[":
                lengths[table] = lengths.get(table, 0) + 1
                table = (*table, lengths[table] - 1)
                found[table] = number
        elif key := _KEY.match(line):
            names = _names(key[1])
            for depth in range(1, len(names) + 1):
                found.setdefault(table + names[:depth], number)
    return found


def _names(dotted: str) -> KeyPath:
    return tuple(name.strip(" \t\"'") for name in dotted.split(".", _MAX_DEPTH))
