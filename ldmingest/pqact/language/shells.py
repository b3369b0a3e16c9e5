"""Finds the words of a command that an interpreter will run as code."""

import posixpath
import re

_INTERPRETER = re.compile(
    r"(.*/)?((?:r?ba|da|a|m?k|ok|z|t?c|fi|ya|s|r)?sh|su|runuser|flock|python[0-9.]*|perl|ruby|node)"
)
_SCRIPT_FLAG = re.compile(r"-[A-Za-z]*c[A-Za-z]*|--command")
_EVAL_FLAG = re.compile(r"-[A-Za-z]*[eE]")
_FLAGS_ANYWHERE = ("su", "runuser", "flock")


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
