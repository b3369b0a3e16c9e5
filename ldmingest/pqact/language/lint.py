"""Warnings about entries that load, but probably do not do what was meant."""

import re
import shutil
import string
from collections.abc import Callable, Iterator
from itertools import combinations
from pathlib import Path

from ...ldm.feedtypes import NEXRAD2
from ...ldm.posix import Pattern, tokens
from ...ldm.product import WIRE_TEXT
from .conf import ELSE, FILE_ACTIONS, Conf, Entry
from .safety import scripts
from .template import split_words

_DIGIT, _LETTER = string.digits, string.ascii_uppercase
# Every Level II key, as the characters that may stand at each place. "?" marks an optional place.
_KEY = [
    *"L2-BZIP", "2?", "/", *[_LETTER + _DIGIT] * 4, "/", *[_DIGIT] * 14, "/", _DIGIT, *[_DIGIT + "?"] * 2,
    "/", _DIGIT, *[_DIGIT + "?"] * 3, "/", "SIEML", "/", "V", _DIGIT, _DIGIT, "/", _DIGIT,
]  # fmt: skip
_CURES: dict[str, Callable[[str], str]] = {
    "the blank at its end is part of the pattern, because a tab follows it": lambda p: p.rstrip(" "),
    "the blank at its start is part of the pattern": lambda p: p.lstrip(" "),
    "(...) allows three characters where a radar's name has four": lambda p: p.replace("(...)", "(....)", 1),
    r"\d is the letter d here; write [0-9]": lambda p: p.replace(r"\d", "[0-9]"),
    "keys are in upper case": lambda p: "".join(t if len(t) > 1 else t.upper() for t in tokens(p)),
}

Places = frozenset[int]
Step = Callable[[Places], Places]


def lint(conf: Conf, directory: Path) -> list[str]:
    return conf.warnings + [f"{e.where}: {note}" for e in conf.entries for note in _notes(e, directory)]


def _notes(entry: Entry, directory: Path) -> Iterator[str]:
    pattern = entry.pattern.text
    meant_for_radar = entry.feed == NEXRAD2 or (entry.feed & NEXRAD2 and "L2-" in pattern)
    if meant_for_radar and pattern != ELSE and "_BEGIN_" not in pattern and not can_match_key(pattern):
        yield "the pattern can match no Level II key" + _reasons(pattern)
    if "L2-BZIP" in pattern and not entry.feed & NEXRAD2:
        yield "Level II comes on the feed NEXRAD2; plain NEXRAD is Level III"
    if max(entry.arguments.groups, default=0) > tokens(pattern).count("("):
        yield f"the pattern has no group {max(entry.arguments.groups)}, so it gives nothing"
    words = [word for word, _ in split_words(entry.arguments.text)]
    if entry.action in FILE_ACTIONS:
        if len(words) > 1:
            yield f"the file is the last word, {words[-1]!r}; the spare words before it are ignored"
    elif words:
        program = words[0].encode(WIRE_TEXT).decode(errors="surrogateescape")
        if not re.search(r"[\\&%(]", program) and not shutil.which(directory / program if "/" in program else program):
            yield f"the program {program!r} cannot be found or run"
        if any(re.search(r"(?<!\\)&&", script) for script in scripts(words)):
            yield r"& stands for the matched text; a shell's && is written \&\&"


def _reasons(pattern: str) -> str:
    for count in (1, 2, 3):
        for reasons in combinations(_CURES, count):
            cured = pattern
            for reason in reasons:
                cured = _CURES[reason](cured)
            if can_match_key(cured):
                return ": " + "; and ".join(reasons)
    return ""


def can_match_key(pattern: str) -> bool:
    """Follows the pattern through the places of a key. In doubt, the answer is yes."""
    return bool(_alternatives(tokens(pattern)[::-1], 0)(frozenset(range(len(_KEY) + 1))))


def _alternatives(rest: list[str], depth: int) -> Step:
    branches: list[list[Step]] = [[]]
    while rest:
        token, steps = rest.pop(), branches[-1]
        if token == ")" and depth:
            break
        if token == "|":
            branches.append([])
        elif token == "(":
            steps.append(_alternatives(rest, depth + 1))
        elif steps and token[0] in "*+?{":
            steps[-1] = _repeat(steps[-1], token)
        else:
            steps.append(_atom(token))

    def follow(places: Places) -> Places:
        reached: Places = frozenset()
        for steps in branches:
            here = places
            for step in steps:
                here = step(here)
            reached |= here
        return reached

    return follow


def _repeat(step: Step, token: str) -> Step:
    low, comma, high = {"*": "0,", "+": "1,", "?": "0,1"}.get(token, token.strip("{}")).partition(",")
    least = min(int(low or 0), len(_KEY) + 1)
    optional = min(int(high) - least, len(_KEY)) if high else len(_KEY) if comma else 0

    def follow(places: Places) -> Places:
        for _ in range(least):
            places = step(places)
        for _ in range(optional):
            if (further := places | step(places)) == places:
                break
            places = further
        return places

    return follow


def _atom(token: str) -> Step:
    if token in ("^", r"\`"):
        return lambda places: places & {0}
    if token in ("$", r"\'"):
        return lambda places: places & {len(_KEY)}
    if token in (r"\b", r"\B", r"\<", r"\>"):
        return lambda places: places
    if re.fullmatch(r"\\[1-9]", token):
        return _repeat(_atom("."), "*")
    single = Pattern(token)
    fitting = {c for c in _LETTER + _DIGIT + "-/" if single.search(c) is not None}

    def follow(places: Places) -> Places:
        reached = {place + 1 for place in places if place < len(_KEY) and fitting & set(_KEY[place])}
        for place, characters in enumerate(_KEY):
            if place in reached and "?" in characters:
                reached.add(place + 1)
        return frozenset(reached)

    return follow
