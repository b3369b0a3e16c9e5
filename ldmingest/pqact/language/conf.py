"""Reads a pqact.conf into entries, and works out what each would do with a product."""

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from ...errors import ConfigError
from ...ldm.ere import Group, parse
from ...ldm.feedtypes import parse_feedtype
from ...ldm.posix import Pattern, drop_leading_wildcards
from ...ldm.product import WIRE_TEXT, Info
from ...runtime.textfile import Finding, read_config_bytes, summarize
from .index import EntryIndex
from .safety import Guard
from .template import Template, split_words


class Action(StrEnum):
    NOOP = "NOOP"
    FILE = "FILE"
    STDIOFILE = "STDIOFILE"
    PIPE = "PIPE"
    SPIPE = "SPIPE"
    XPIPE = "XPIPE"
    EXEC = "EXEC"


ELSE = "^_ELSE_$"
FILE_ACTIONS = (Action.FILE, Action.STDIOFILE)
_FILE_OPTIONS = ("overwrite", "close", "flush", "strip", "removewmo", "log")
_OPTIONS = {
    Action.NOOP: (),
    Action.FILE: (*_FILE_OPTIONS, "metadata", "edex"),
    Action.STDIOFILE: _FILE_OPTIONS,
    Action.PIPE: ("close", "flush", "strip", "removewmo", "metadata", "nodata", "transient"),
    Action.SPIPE: ("close", "flush"),
    Action.XPIPE: ("close", "flush"),
    Action.EXEC: (),
}
_EVERYTHING = parse("")[0]
_WHITE_SPACE = " \t\r\v\f"
_NO_BREAK_SPACE = "\xc2\xa0"


@dataclass(frozen=True, slots=True, eq=False)
class Entry:
    file: Path
    line: int
    #: The table's name and the line, as in `pqact.conf:12`.
    label: str
    #: As it was written, on one line.
    text: str
    feed: int
    pattern: Pattern
    #: The pattern's groups by number, parsed.
    groups: list[Group]
    action: Action
    options: frozenset[str]
    #: The options as they were written.
    option_words: tuple[str, ...]
    arguments: Template
    guard: Guard

    @property
    def where(self) -> str:
        return f"{self.file}:{self.line}"


class Match(NamedTuple):
    entry: Entry
    groups: list[str]


class Conf:
    def __init__(self, entries: Sequence[Entry] = (), findings: Sequence[Finding] = ()) -> None:
        self.entries = list(entries)
        self.findings = list(findings)
        self._index = EntryIndex(
            [(entry.feed, _EVERYTHING if entry.pattern.text == ELSE else entry.groups[0]) for entry in entries]
        )

    @property
    def warnings(self) -> list[str]:
        """What is probably a mistake, each cause once."""
        return summarize(finding for finding in self.findings if not finding.is_note)

    @property
    def notes(self) -> list[str]:
        """What is no mistake, but may differ from LDM, each cause once."""
        return summarize(finding for finding in self.findings if finding.is_note)

    def matches(self, info: Info) -> list[Match]:
        found: list[Match] = []
        identifier = info.identifier
        for number in self._index.candidates(info.feedtype, identifier):
            entry = self.entries[number]
            if entry.pattern.text == ELSE:
                if not found and not identifier.startswith("_"):
                    found.append(Match(entry, []))
            elif (groups := entry.pattern.search(identifier)) is not None:
                found.append(Match(entry, groups))
        return found


def read_conf(path: Path, name: str | None = None) -> Conf:
    """Raise ConfigError, naming the first line of each bad entry."""
    entries = list[Entry]()
    findings = list[Finding]()
    errors = list[Finding]()
    for line, text in _joined_entries(path, findings):
        doubts: list[str] = []
        try:
            entries.append(_parse_entry(text, path, line, name or path.name, doubts))
        except ValueError as error:
            hint = "; it holds a no-break space, so retype it" if _NO_BREAK_SPACE in text else ""
            errors.append(Finding(path, line, f"{error}{hint}"))
        findings += [Finding(path, line, doubt) for doubt in doubts]
    if errors:
        raise ConfigError("\n".join(summarize(errors)))
    if not entries:
        findings.append(Finding(path, 1, "the file has no entries, so it does nothing"))
    return Conf(entries, findings)


def conf_from(lines: Iterable[tuple[int, str]], path: Path, name: str) -> Conf:
    """From the line and the text of each entry that an earlier reading found."""
    return Conf([_parse_entry(text, path, line, name, []) for line, text in lines])


def split_entry(text: str) -> list[str]:
    """The feed, the pattern, the action and the arguments, or as many of them as it has."""
    return re.split("\t+", text, maxsplit=3)


def _joined_entries(path: Path, findings: list[Finding]) -> Iterator[tuple[int, str]]:
    first = 0
    parts = list[str]()
    for number, raw in enumerate([*read_config_bytes(path).decode(WIRE_TEXT).split("\n"), ""], 1):
        line = raw.strip(_WHITE_SPACE)
        if line.startswith("#") and not raw.startswith("#"):
            findings.append(Finding(path, number, "an indented comment is ignored here, but in LDM it loses an entry"))
        if raw and (not line or line.startswith("#")):
            continue
        if parts and not raw.startswith((" ", "\t")):
            yield first, "\t".join(parts)
            parts = []
        if line:
            first = first if parts else number
            parts.append(line)


def _parse_entry(text: str, file: Path, line: int, table: str, doubts: list[str]) -> Entry:
    fields = split_entry(text)
    if len(fields) < 3:
        hint = "; only tabs part them, and this entry has blanks for tabs" if len(text.split()) >= 3 else ""
        raise ValueError(f"an entry needs a feedtype, a pattern and an action{hint}")
    feed, written, word, arguments = (*fields, "")[:4]
    action = _parse_action(word)
    pattern = drop_leading_wildcards(written)
    if pattern != written:
        doubts.append("the pattern's leading .* is dropped, as LDM drops it")
    options, rest = _take_options(action, arguments, doubts)
    if "edex" in options:
        raise ValueError(
            "-edex is not supported. Without it the file is written just the same, but EDEX would no longer be "
            "told of it; keep LDM's pqact for the entries that feed EDEX"
        )
    if action is not Action.NOOP and not split_words(rest):
        raise ValueError(f"{action} needs {'a path' if action in FILE_ACTIONS else 'a command'}")
    template = Template("" if action is Action.NOOP else rest)
    compiled = Pattern(pattern, groups=bool(template.groups))  # the C library is far quicker without
    option_words = tuple(word for word, _ in split_words(arguments.removesuffix(rest)))
    groups = parse(pattern)
    return Entry(
        file=file,
        line=line,
        label=f"{table}:{line}",
        text=text,
        feed=parse_feedtype(feed),
        pattern=compiled,
        groups=groups,
        action=action,
        options=options,
        option_words=option_words,
        arguments=template,
        guard=Guard(template, groups),
    )


def _parse_action(word: str) -> Action:
    name = word.upper()
    known = list(Action.__members__)
    if name in known:
        return Action(name)
    if name == "DBFILE":
        raise ValueError("DBFILE is not supported; write files with FILE, or PIPE to a program of your own")
    if any(part in known for part in name.split()):
        raise ValueError(f"unknown action {word!r}; it has blanks for tabs: only a tab may stand beside it")
    near = difflib.get_close_matches(name, known, 1)
    raise ValueError(f"unknown action {word!r}; " + (f"did you mean {near[0]}?" if near else "check the tabs"))


def _take_options(action: Action, arguments: str, doubts: list[str]) -> tuple[frozenset[str], str]:
    """The options, and the text after them. They come from the configured text alone."""
    words = split_words(arguments)
    if action is Action.EXEC:
        if words and words[0].text == "-wait":
            return frozenset(["wait"]), arguments[words[1].start :] if len(words) > 1 else ""
        if words and words[0].text.startswith("-"):
            doubts.append(f"{words[0].text} would be run as the program; EXEC's only option is -wait, in full")
        return frozenset(), arguments
    options = set()
    while action is not Action.NOOP and len(words) > 1 and words[0].text.startswith("-"):
        word = words.pop(0).text
        option = next((name for name in _OPTIONS[action] if name[:2] == word[1:3]), None)
        if option is None:
            near = difflib.get_close_matches(word.lstrip("-").lower(), _OPTIONS[action], 1)
            doubts.append(f"{action} has no option {word}" + (f"; did you mean -{near[0]}?" if near else ""))
        else:
            options.add(option)
            if not option.startswith(word[1:]):
                doubts.append(f"{word} is misspelt, and is taken as -{option}")
    return frozenset(options), arguments[words[0].start :] if words else ""
