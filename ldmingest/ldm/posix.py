"""POSIX extended regular expressions from the C library itself, so that they match as LDM's do."""

import contextlib
import ctypes
import math
import re
import struct
import sys
import weakref
from collections.abc import Sequence
from itertools import pairwise

from .ere import tokens as tokens
from .messages import MAX_PATTERN, Spec
from .product import WIRE_TEXT, Info

_libc = ctypes.PyDLL(None)  # keeps the GIL: a match is quicker than a thread switch
_libc.newlocale.restype = _libc.uselocale.restype = ctypes.c_void_p
_libc.uselocale.argtypes = [ctypes.c_void_p]
_regexec = _libc.regexec
_C_LOCALE = _libc.newlocale(0x3F, b"C", None)
_OFFSET = ctypes.c_int if hasattr(_libc, "gnu_get_libc_version") else ctypes.c_ssize_t
_SPAN = struct.Struct("ii" if _OFFSET is ctypes.c_int else "nn")
_REG_EXTENDED = 1
_REG_ICASE = 2
_REG_NOSUB = 4 if sys.platform == "darwin" else 8
_REGEX_T_SIZE = 256  # more than any C library needs
_MAX_EXPANSION = 200_000
#: The C library calls itself for each group and repeat, and enough of them overflow its stack.
_MAX_OPERATORS = 1000


class Pattern:
    """Matches bytewise in the C locale. Raises ValueError if the text does not compile."""

    def __init__(self, text: str, *, groups: bool = False, ignore_case: bool = False) -> None:
        if "\0" in text or _expanded_size(text) > _MAX_EXPANSION:
            raise ValueError(f"pattern {text!r} holds a NUL or repeats too much")
        if sum(token[0] in "(*+?{" for token in tokens(text)) > _MAX_OPERATORS:
            raise ValueError(f"the pattern has over {_MAX_OPERATORS:,} groups and repeats")
        self.text = text
        self._slots = tokens(text).count("(") + 1 if groups else 0
        self._offsets = (_OFFSET * (2 * self._slots))()
        self._compiled = ctypes.create_string_buffer(_REGEX_T_SIZE)
        flags = _REG_EXTENDED | (0 if groups else _REG_NOSUB) | (_REG_ICASE if ignore_case else 0)
        source = text.encode(WIRE_TEXT)
        previous = _libc.uselocale(_C_LOCALE)
        try:
            code = _libc.regcomp(self._compiled, source, flags)
        finally:
            _libc.uselocale(previous)
        if code:
            reason = ctypes.create_string_buffer(200)
            _libc.regerror(code, self._compiled, reason, ctypes.c_size_t(len(reason)))
            hint = "; (?: and (?i) are not POSIX" if "(?" in text else ""
            raise ValueError(
                f"pattern {text!r} is not a POSIX extended regular expression: {reason.value.decode()}{hint}"
            )
        weakref.finalize(self, _libc.regfree, self._compiled)

    def search(self, subject: str) -> list[str] | None:
        """None for no match. With `groups`, the match and each group; one that took no part is empty."""
        if _regexec(self._compiled, subject.encode(WIRE_TEXT), self._slots, self._offsets, 0):
            return None
        return [subject[start:end] for start, end in _SPAN.iter_unpack(self._offsets)]


def _expanded_size(pattern: str) -> float:
    """Roughly how many nodes the C library will build: it writes each repeat out in full."""
    groups: list[list[float]] = [[]]
    for token in tokens(pattern):
        if token == "(":
            groups.append([])
        elif token == ")" and len(groups) > 1:
            inner = groups.pop()
            groups[-1].append(1 + sum(inner))
        elif groups[-1] and (token == "+" or (token[0] == "{" and len(token) > 2)):
            bounds = [float(bound[:9]) for bound in re.findall("[0-9]+", token)]
            groups[-1][-1] *= max(bounds, default=1) + 1
        else:
            groups[-1].append(1)
    return math.fsum(sum(group) for group in groups)


def drop_leading_wildcards(pattern: str) -> str:
    """LDM deletes each leading `.*` before it compiles a pattern."""
    while pattern.startswith(".*") and len(pattern) > 2:
        pattern = pattern[2:]
    return pattern


def check_request_pattern(pattern: str) -> None:
    """Raise ValueError unless an upstream is sure to compile it: a bad one can crash an `ldmd`."""
    if not 0 < len(pattern) <= MAX_PATTERN or not pattern.isascii():
        raise ValueError(f"a request pattern must be 1 to {MAX_PATTERN} ASCII characters")
    Pattern(pattern)
    units = tokens(pattern)
    if any(unit == "?" and before[0] in "*+?{" for before, unit in pairwise(units)):
        raise ValueError(f"pattern {pattern!r} has a lazy repeat, which is not POSIX; leave out the ?")
    Pattern(drop_leading_wildcards(pattern))


class Selector:
    """Tells whether a product fits any of some specs."""

    def __init__(self, specs: Sequence[Spec]) -> None:
        self._specs = [(spec.feedtype, None if spec.pattern == ".*" else Pattern(spec.pattern)) for spec in specs]

    def selects(self, info: Info) -> bool:
        return any(
            feedtype & info.feedtype and (pattern is None or pattern.search(info.identifier) is not None)
            for feedtype, pattern in self._specs
        )


class IdentifierSearch:
    """What a person looks for: a pattern, or a piece of an identifier as it stands, special characters and all."""

    def __init__(self, feed: int, text: str) -> None:
        self.feed = feed
        self.text = text
        self.pattern: Pattern | None = None
        with contextlib.suppress(ValueError):
            self.pattern = Pattern(text)

    def finds(self, feed: int, identifier: str) -> bool:
        return bool(feed & self.feed) and self.fits(identifier)

    def fits(self, identifier: str) -> bool:
        return self.text in identifier or (self.pattern is not None and self.pattern.search(identifier) is not None)


def fits_glob(glob: bytes, name: bytes) -> bool:
    """A shell's file pattern, as LDM's scour reads it. Python's own `fnmatch` takes `[^a]` for its opposite."""
    return not _libc.fnmatch(glob, name, 0)
