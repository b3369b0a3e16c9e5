"""Reads a pqact.conf into entries, and works out what each would do with a product."""

import difflib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ...errors import ConfigError
from ...ldm.feedtypes import parse_feedtype
from ...ldm.posix import Pattern, drop_leading_wildcards
from ...ldm.product import WIRE_TEXT, Info
from ...runtime.textfile import read_config_bytes
from .template import Template, split_words

ELSE = "^_ELSE_$"
FILE_ACTIONS = ("FILE", "STDIOFILE")
_FILE_OPTIONS = ("overwrite", "close", "flush", "strip", "removewmo", "log")
_OPTIONS = {
    "NOOP": (),
    "FILE": (*_FILE_OPTIONS, "metadata", "edex"),
    "STDIOFILE": _FILE_OPTIONS,
    "PIPE": ("close", "flush", "strip", "removewmo", "metadata", "nodata", "transient"),
    "SPIPE": ("close", "flush"),
    "XPIPE": ("close", "flush"),
    "EXEC": (),
}
_WHITE_SPACE = " \t\r\v\f"
_NO_BREAK_SPACE = "\xc2\xa0"


@dataclass(frozen=True, slots=True)
class Entry:
    #: `file:line`, with and without the file's folder.
    where: str
    label: str
    feed: int
    pattern: Pattern
    action: str
    options: frozenset[str]
    #: The options as they were written.
    option_words: tuple[str, ...]
    arguments: Template


class Match(NamedTuple):
    entry: Entry
    groups: list[str]


@dataclass(slots=True)
class Conf:
    entries: list[Entry] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def matches(self, info: Info) -> list[Match]:
        found: list[Match] = []
        for entry in self.entries:
            if not entry.feed & info.feedtype:
                continue
            if entry.pattern.text == ELSE:
                if not found and not info.identifier.startswith("_"):
                    found.append(Match(entry, []))
            elif (groups := entry.pattern.search(info.identifier)) is not None:
                found.append(Match(entry, groups))
        return found


def read_conf(path: Path) -> Conf:
    """Raise ConfigError, naming the first line of each bad entry."""
    conf, errors = Conf(), []
    for line, text in _joined_entries(path, conf.warnings):
        where, notes = f"{path}:{line}", list[str]()
        try:
            conf.entries.append(_parse_entry(text, where, f"{path.name}:{line}", notes))
        except ValueError as error:
            hint = "; it holds a no-break space, so retype it" if _NO_BREAK_SPACE in text else ""
            errors.append(f"{where}: {error}{hint}")
        conf.warnings += [f"{where}: {note}" for note in notes]
    if errors:
        raise ConfigError("\n".join(errors))
    if not conf.entries:
        conf.warnings.append(f"{path}:1: the file has no entries, so it does nothing")
    return conf


def _joined_entries(path: Path, warnings: list[str]) -> Iterator[tuple[int, str]]:
    first, parts = 0, list[str]()
    for number, raw in enumerate([*read_config_bytes(path).decode(WIRE_TEXT).split("\n"), ""], 1):
        line = raw.strip(_WHITE_SPACE)
        if line.startswith("#") and not raw.startswith("#"):
            warnings.append(f"{path}:{number}: an indented comment is ignored here, but in LDM it loses an entry")
        if raw and (not line or line.startswith("#")):
            continue
        if parts and not raw.startswith((" ", "\t")):
            yield first, "\t".join(parts)
            parts = []
        if line:
            first = first if parts else number
            parts.append(line)


def _parse_entry(text: str, where: str, label: str, notes: list[str]) -> Entry:
    fields = re.split("\t+", text, maxsplit=3)
    if len(fields) < 3:
        hint = "; only tabs part them, and this entry has blanks for tabs" if len(text.split()) >= 3 else ""
        raise ValueError(f"an entry needs a feedtype, a pattern and an action{hint}")
    feed, written, word, arguments = (*fields, "")[:4]
    action = word.upper()
    _check_action(word, action)
    pattern = drop_leading_wildcards(written)
    if pattern != written:
        notes.append("the pattern's leading .* is dropped, as LDM drops it")
    options, rest = _take_options(action, arguments, notes)
    if "edex" in options:
        raise ValueError("-edex is not supported; without it the file is written just the same")
    if action != "NOOP" and not split_words(rest):
        raise ValueError(f"{action} needs {'a path' if action in FILE_ACTIONS else 'a command'}")
    template = Template("" if action == "NOOP" else rest)
    compiled = Pattern(pattern, groups=bool(template.groups))  # the C library is far quicker without
    option_words = tuple(word for word, _ in split_words(arguments.removesuffix(rest)))
    return Entry(where, label, parse_feedtype(feed), compiled, action, options, option_words, template)


def _check_action(word: str, action: str) -> None:
    if action == "DBFILE":
        raise ValueError("DBFILE is not supported; write files with FILE, or PIPE to a program of your own")
    if action not in _OPTIONS:
        if any(part in _OPTIONS for part in action.split()):
            raise ValueError(f"unknown action {word!r}; it has blanks for tabs: only a tab may stand beside it")
        near = difflib.get_close_matches(action, _OPTIONS, 1)
        raise ValueError(f"unknown action {word!r}; " + (f"did you mean {near[0]}?" if near else "check the tabs"))


def _take_options(action: str, arguments: str, notes: list[str]) -> tuple[frozenset[str], str]:
    """The options, and the text after them. They come from the configured text alone."""
    words = split_words(arguments)
    if action == "EXEC":
        if words and words[0][0] == "-wait":
            return frozenset(["wait"]), arguments[words[1][1] :] if len(words) > 1 else ""
        if words and words[0][0].startswith("-"):
            notes.append(f"{words[0][0]} would be run as the program; EXEC's only option is -wait, in full")
        return frozenset(), arguments
    options = set()
    while action != "NOOP" and len(words) > 1 and words[0][0].startswith("-"):
        word = words.pop(0)[0]
        option = next((name for name in _OPTIONS[action] if name[:2] == word[1:3]), None)
        if option is None:
            near = difflib.get_close_matches(word.lstrip("-").lower(), _OPTIONS[action], 1)
            notes.append(f"{action} has no option {word}" + (f"; did you mean -{near[0]}?" if near else ""))
        else:
            options.add(option)
            if not option.startswith(word[1:]):
                notes.append(f"{word} is misspelt, and is taken as -{option}")
    return frozenset(options), arguments[words[0][1] :] if words else ""
