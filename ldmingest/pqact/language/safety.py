"""Refuses an action in which an identifier would leave the directory or reach a shell as code."""

import posixpath
import re

from .template import CAPTURED, reveal

_INTERPRETER = re.compile(
    r"(.*/)?((?:r?ba|da|a|m?k|ok|z|t?c|fi|ya|s|r)?sh|su|runuser|flock|python[0-9.]*|perl|ruby|node)"
)
_SCRIPT_FLAG = re.compile(r"-[A-Za-z]*c[A-Za-z]*|--command")
_EVAL_FLAG = re.compile(r"-[A-Za-z]*[eE]")
_FLAGS_ANYWHERE = ("su", "runuser", "flock")
_HARMLESS = re.compile(r"[A-Za-z0-9_./:+,@-]*")
PATH_BOUNDARY = re.compile(r"[\s<>|;&=(),'`]")
# LDM's own tags at the end of an identifier, as in "SDUS54 KOUN 011500 /pN0QTLX".
_TAG = re.compile("/[pm][A-Z0-9_]+")
_SINGLE_QUOTED = re.compile(r"(?<!\\)'[^']*'")
_SLASH = re.compile("[/\uf02f]")
_COMMAND_START = re.compile("(^|[;&|(`\n])\\s*[\uf000-\uf0ff]")


class Unsafe(ValueError):
    """The action is refused for this identifier."""


def safe_path(word: str) -> str:
    """The word as plain text, if what was captured keeps it inside the configured folder."""
    plain = reveal(word)
    if plain.startswith("/") and not word.startswith("/"):
        raise Unsafe("captured text would make a path absolute")
    if ".." in plain and _climbs(word) > _climbs(CAPTURED.sub("x", word)):
        raise Unsafe("captured text would add a .. to a path")
    return plain


def _climbs(word: str) -> int:
    return sum(reveal(part) == ".." for part in _SLASH.split(word))


def safe_file(word: str, directory: str, state_dir: str) -> str:
    path = posixpath.join(directory, safe_path(word))
    if f"{posixpath.normpath(path)}/".startswith(f"{state_dir}/"):
        raise Unsafe("the path lies in the state directory")
    return path


def safe_command(words: list[str]) -> list[str]:
    if CAPTURED.match(words[0]):
        raise Unsafe("captured text would choose the program")
    for word in words:
        for piece in {word, *PATH_BOUNDARY.split(word)}:
            if not _TAG.fullmatch(reveal(piece)):
                safe_path(piece)
    for script in scripts(words):
        harmless = _HARMLESS.fullmatch(reveal("".join(CAPTURED.findall(script))))
        if not harmless or _COMMAND_START.search(_SINGLE_QUOTED.sub(_unless_command, script)):
            raise Unsafe(r'captured text would reach a shell as code; write sh -c "... $1" sh \1 instead')
    return [reveal(word) for word in words]


def _unless_command(quoted: re.Match[str]) -> str:
    """Inside quotes nothing starts a command, but the quoted word may itself be one."""
    return quoted[0][1] if CAPTURED.match(quoted[0], 1) else "x"


def scripts(words: list[str]) -> list[str]:
    """The words that some interpreter will run as code."""
    found = []
    for place, word in enumerate(words):
        if not _INTERPRETER.fullmatch(word):
            continue
        rest = words[place + 1 :]
        if posixpath.basename(word) in ("ssh", "rsh"):  # all of it goes to a remote shell
            return rest
        flag = _EVAL_FLAG if re.search("perl|ruby|node", posixpath.basename(word)) else _SCRIPT_FLAG
        if posixpath.basename(word) not in _FLAGS_ANYWHERE:
            rest = rest[: _own_words(rest)]
        after = next((rest[n + 1 :] for n, option in enumerate(rest) if flag.fullmatch(option)), [])
        found += [script for script in after if not script.startswith("-")][:1]
    return found


def _own_words(arguments: list[str]) -> int:
    """How many are the interpreter's: from the name of a script file on, flags belong to that script."""
    is_option = [word.startswith(("-", "+")) for word in arguments]
    return next((n for n in range(len(arguments)) if not any(is_option[max(0, n - 1) : n + 1])), len(arguments))
