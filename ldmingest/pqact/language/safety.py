"""Refuses an action in which an identifier would leave the directory or reach a shell as code.

To see where captured text goes, the rules expand the arguments with that text moved into a private
range of Unicode. Text that the pattern spells out is the operator's own, and is not moved.
"""

import re
from collections.abc import Sequence

from ...ldm.ere import Group
from ...ldm.product import Info
from .literals import start_of
from .shells import scripts
from .template import Template, split_words

_EMPTY = "\uf100"  # where an empty capture stood
CAPTURED = re.compile("[\uf000-\uf100]")
_HIDE = {code: 0xF000 + code for code in range(256)}
_REVEAL = {hidden: code for code, hidden in _HIDE.items()} | {ord(_EMPTY): None}
_PLAIN = re.compile("[A-Za-z0-9_ :+,@-]+")
_FIXED_ROOT = re.compile(r"/[^\\&%(]*")
_HARMLESS = re.compile(r"[A-Za-z0-9_./:+,@-]*")
PATH_BOUNDARY = re.compile(r"[\s<>|;&=(),'`]")
# LDM's own tags at the end of an identifier, as in "SDUS54 KOUN 011500 /pN0QTLX".
_TAG = re.compile("/[pm][A-Z0-9_]+")
_SINGLE_QUOTED = re.compile(r"(?<!\\)'[^']*'")
_SLASH = re.compile("[/\uf02f]")
_COMMAND_START = re.compile("(^|[;&|(`\n])\\s*[\uf000-\uf0ff]")
_NO_WORDS = "the arguments came out empty"

ABSOLUTE = "captured text would make a path absolute"
CLIMBS = "captured text would add a .. to a path"
PROGRAM = "captured text would choose the program"
CODE = r'captured text would reach a shell as code; write sh -c "... $1" sh \1 instead'


class Unsafe(ValueError):
    """The action is refused for this identifier."""


class Guard:
    """Expands one entry's arguments. Raises ValueError, mostly Unsafe, where the action is refused."""

    def __init__(self, template: Template, groups: Sequence[Group]) -> None:
        self._template = template
        self._starts = {number: start_of(groups[number]) for number in template.groups if number < len(groups)}
        words = [word.text for word in split_words(template.text)] or [""]
        root = _FIXED_ROOT.match(words[-1])
        self._roots = (root[0],) if root else ()
        self._is_simple_command = not re.search(r"[\\&]", words[0]) and not scripts(words)

    def file(self, captures: Sequence[str], info: Info) -> str:
        path = self._words(captures, info)[-1]
        if ".." in path or (path[0] == "/" and not path.startswith(self._roots)):
            return _safe_path(self._marked_words(captures, info)[-1])
        return path

    def command(self, captures: Sequence[str], info: Info) -> list[str]:
        if self._is_simple_command and all(
            number < len(captures) and _PLAIN.fullmatch(captures[number]) for number in self._template.groups
        ):
            return self._words(captures, info)
        return _safe_command(self._marked_words(captures, info))

    def pinned(self, number: int, capture: str) -> str:
        """What the pattern spells out of a capture: all of it, or the folders that it starts with."""
        start = self._starts.get(number)
        if start is None:
            return ""
        if start.is_whole and capture in start.texts:
            pinned = capture
        else:
            spelt = max(filter(capture.startswith, start.texts), key=len, default="")
            pinned = spelt[: spelt.rfind("/") + 1]
        return pinned if pinned.strip("/.") else ""  # the root pins nothing

    def _words(self, captures: Sequence[str], info: Info) -> list[str]:
        words = self._template.expand(captures, info)
        if not words:
            raise ValueError(_NO_WORDS)
        return words

    def _marked_words(self, captures: Sequence[str], info: Info) -> list[str]:
        marked = dict.fromkeys(self._template.groups, _EMPTY)
        for number in marked:
            if number < len(captures) and (capture := captures[number]):
                pinned = self.pinned(number, capture)
                marked[number] = pinned + capture[len(pinned) :].translate(_HIDE)
        words = [word for word in self._template.expand(marked, info) if word.strip(_EMPTY)]
        if not words:
            raise ValueError(_NO_WORDS)
        return words


def _reveal(word: str) -> str:
    return word.translate(_REVEAL)


def _safe_path(word: str) -> str:
    """The word as plain text, if what was captured keeps it inside the configured folder."""
    plain = _reveal(word)
    if plain.startswith("/") and not word.startswith("/"):
        raise Unsafe(ABSOLUTE)
    if ".." in plain and _climbs(word) > _climbs(CAPTURED.sub("x", word)):
        raise Unsafe(CLIMBS)
    return plain


def _climbs(word: str) -> int:
    return sum(_reveal(part) == ".." for part in _SLASH.split(word))


def _safe_command(words: list[str]) -> list[str]:
    if CAPTURED.match(words[0]):
        raise Unsafe(PROGRAM)
    for word in words:
        for piece in {word, *PATH_BOUNDARY.split(word)}:
            if not _TAG.fullmatch(_reveal(piece)):
                _safe_path(piece)
    for script in scripts(words):
        harmless = _HARMLESS.fullmatch(_reveal("".join(CAPTURED.findall(script))))
        if not harmless or _COMMAND_START.search(_SINGLE_QUOTED.sub(_unless_command, script)):
            raise Unsafe(CODE)
    return [_reveal(word) for word in words]


def _unless_command(quoted: re.Match[str]) -> str:
    """Inside quotes nothing starts a command, but the quoted word may itself be one."""
    return quoted[0][1] if CAPTURED.match(quoted[0], 1) else "x"
