"""Warnings about entries that load, but probably do not do what was meant."""

import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from itertools import combinations
from pathlib import Path

from ...ldm.ere import tokens
from ...ldm.feedtypes import NEXRAD2
from ...ldm.product import WIRE_TEXT
from ...level2.key_patterns import can_match_key
from ...runtime.textfile import Finding
from .conf import FILE_ACTIONS, Entry
from .shells import scripts
from .template import split_words

_CURES: dict[str, Callable[[str], str]] = {
    "the blank at its end is part of the pattern, because a tab follows it": lambda p: p.rstrip(" "),
    "the blank at its start is part of the pattern": lambda p: p.lstrip(" "),
    "(...) allows three characters where a radar's name has four": lambda p: p.replace("(...)", "(....)", 1),
    r"\d is the letter d here; write [0-9]": lambda p: p.replace(r"\d", "[0-9]"),
    "keys are in upper case": lambda p: re.sub(r"l2-bzip|\b[kpt][a-z]{3}\b", lambda word: word[0].upper(), p),
}


def find_doubts(entries: Iterable[Entry], directory: Path) -> list[Finding]:
    can_run = cache(partial(_can_run, directory))
    return [
        Finding(entry.file, entry.line, doubt)
        for entry in entries
        for doubt in (*_pattern_doubts(entry), *_argument_doubts(entry, can_run))
    ]


def _pattern_doubts(entry: Entry) -> Iterator[str]:
    pattern = entry.pattern.text
    names_keys = "L2-" in pattern.upper() and "BZIP" in pattern.upper()
    is_for_radar = entry.feed == NEXRAD2 or (names_keys and entry.feed & NEXRAD2)
    # NEXRAD2 also carries whole files, so only a pattern that is plainly meant for keys is at fault.
    if is_for_radar and not can_match_key(pattern) and ((reasons := _reasons(pattern)) or names_keys):
        yield "the pattern can match no Level II key" + reasons
        return
    if "L2-BZIP" in pattern and not entry.feed & NEXRAD2:
        yield "Level II comes on the feed NEXRAD2; plain NEXRAD is Level III"
    if r"\d" in pattern and r"\d" in tokens(pattern):
        yield r"\d is the letter d here; write [0-9]"


def _argument_doubts(entry: Entry, can_run: Callable[[str], bool]) -> Iterator[str]:
    if (last := max(entry.arguments.groups, default=0)) >= len(entry.groups):
        yield f"the pattern has no group {last}, so it gives nothing"
    words = [word.text for word in split_words(entry.arguments.text)]
    if entry.action in FILE_ACTIONS:
        if len(words) > 1:
            yield f"the file is the last word, {words[-1]!r}; the spare words before it are ignored"
    elif words:
        if (program := program_of(entry)) and not can_run(program):
            yield f"the program {program!r} cannot be found or run"
        if any(re.search(r"(?<!\\)&&", script) for script in scripts(words)):
            yield r"& stands for the matched text; a shell's && is written \&\&"


def missing_program(entry: Entry, directory: Path) -> str | None:
    program = program_of(entry)
    return program if program and not _can_run(directory, program) else None


def program_of(entry: Entry) -> str | None:
    """None unless it is the same for every product."""
    words = [] if entry.action in FILE_ACTIONS else split_words(entry.arguments.text)
    program = os.fsdecode(words[0].text.encode(WIRE_TEXT)) if words else None
    return None if program is None or re.search(r"[\\&%(]", program) else program


def _can_run(directory: Path, program: str) -> bool:
    return bool(shutil.which(directory / program if "/" in program else program))


def _reasons(pattern: str) -> str:
    helpful = [reason for reason, cure in _CURES.items() if cure(pattern) != pattern]
    for count in range(1, len(helpful) + 1):
        for reasons in combinations(helpful, count):
            cured = pattern
            for reason in reasons:
                cured = _CURES[reason](cured)
            if can_match_key(cured):
                return ": " + "; and ".join(reasons)
    return ""
