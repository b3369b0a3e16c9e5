"""Matching with patterns that a peer wrote.

The C library can take hours and gigabytes over one short pattern. These are therefore translated for RE2, which
takes time in proportion to the identifier and stays within a fixed amount of memory.
"""

import re
from collections.abc import Sequence

import re2

from .ere import tokens
from .messages import Spec
from .posix import drop_leading_wildcards
from .product import WIRE_TEXT, Info

_MEMORY_PER_REQUEST = 192 << 10
_ANCHORS = {"^": r"\A", "$": r"\z", r"\`": r"\A", r"\'": r"\z", r"\b": r"\b", r"\B": r"\B"}
# RE2 cannot tell a word's start from its end. At worst the peer is sent a product that it then drops.
_ANCHORS |= {r"\<": r"\b", r"\>": r"\b"}
_CLASSES = {".": r"\C", r"\w": "[[:word:]]", r"\W": "[^[:word:]]", r"\s": "[[:space:]]", r"\S": "[^[:space:]]"}
_CLASS_NAMES = "alnum|alpha|blank|cntrl|digit|graph|lower|print|punct|space|upper|xdigit"
_BRACKET_ITEM = re.compile(
    rf"(?P<named>\[:(?:{_CLASS_NAMES}):\])|\[(?P<mark>[.=])(?P<symbol>.)(?P=mark)\]|(?P<unknown>\[[:.=])|.", re.DOTALL
)


class RequestSelector:
    """Tells whether a product fits any spec of a request. Raises ValueError for a pattern that it will not run."""

    def __init__(self, specs: Sequence[Spec]) -> None:
        options = re2.Options()
        options.encoding = re2.Options.Encoding.LATIN1
        options.max_mem = _MEMORY_PER_REQUEST
        options.log_errors = False
        self._patterns = re2.Set.SearchSet(options)
        self._feed_of_pattern: list[int] = []
        self.whole_feeds = self._searched_feeds = 0
        for feedtype, written in specs:
            pattern = drop_leading_wildcards(written)
            if pattern == ".*":
                self.whole_feeds |= feedtype
                continue
            try:
                self._patterns.Add(_translate(pattern).encode())
            except re2.error:
                raise ValueError(f"pattern {written!r} is malformed or repeats too much") from None
            self._feed_of_pattern.append(feedtype)
            self._searched_feeds |= feedtype
        try:
            self._patterns.Compile()
        except re2.error:
            raise ValueError("the patterns repeat too much") from None

    def selects(self, info: Info) -> bool:
        if info.feedtype & self.whole_feeds:
            return True
        if not info.feedtype & self._searched_feeds:
            return False
        fitting = self._patterns.Match(info.identifier.encode(WIRE_TEXT))
        return bool(fitting) and any(self._feed_of_pattern[index] & info.feedtype for index in fitting)


def _translate(pattern: str) -> str:
    """A POSIX extended expression, as the GNU C library reads it, in RE2's syntax."""
    groups: list[list[str]] = [[]]
    can_repeat = False
    for token in tokens(pattern):
        units = groups[-1]
        if token[0] in "*+?{":
            if not can_repeat or token in ("{", "{}"):
                raise ValueError(f"pattern {pattern!r} has a misplaced {token[0]}")
            units[-1] = f"(?:{units[-1]}){_repeat(token)}"
            continue
        can_repeat = token not in ("(", "|", *_ANCHORS)
        if token == "(":
            groups.append([])
        elif token == ")" and len(groups) > 1:
            groups.pop()
            groups[-1].append(f"(?:{''.join(units)})")
        else:
            units.append(_unit(token, pattern))
    if len(groups) > 1:
        raise ValueError(f"pattern {pattern!r} lacks a closing parenthesis")
    return "".join(groups[0])


def _repeat(token: str) -> str:
    if token[0] != "{":
        return token
    least, *most = token[1:-1].split(",")
    bounds = [str(int(least or 0)), *(bound and str(int(bound)) for bound in most)]
    if len(bounds) > 2 or any(len(bound) > 4 for bound in bounds):  # RE2 would take these for plain text
        raise ValueError(f"{token} is malformed or repeats too much")
    return "{" + ",".join(bounds) + "}"


def _unit(token: str, pattern: str) -> str:
    if token == "|":
        return token
    if special := _ANCHORS.get(token) or _CLASSES.get(token):
        return special
    if re.fullmatch(r"\\[1-9]", token):
        raise ValueError(f"pattern {pattern!r} refers back to a group, which cannot be matched in bounded time")
    if token in ("\\", "[", "\0"):
        raise ValueError(f"pattern {pattern!r} is cut short")
    return _bracket(token) if token[0] == "[" else _literal(token[-1])


def _bracket(token: str) -> str:
    negated = token.startswith("[^")
    items = list(_BRACKET_ITEM.finditer(token[1 + negated : -1]))
    if not items or any(item["unknown"] for item in items):
        raise ValueError(f"{token} is not a bracket expression")
    parts: list[str] = []
    for place, item in enumerate(items):
        is_range = item[0] == "-" and 0 < place < len(items) - 1 and parts[-1] != "-"
        parts.append("-" if is_range else item["named"] or _literal(item["symbol"] or item[0]))
    return f"[{'^' * negated}{''.join(parts)}]"


def _literal(character: str) -> str:
    return rf"\x{ord(character):02x}"
