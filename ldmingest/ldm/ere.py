"""The structure of a POSIX extended regular expression, for reasoning about what it can match.

Only the C library decides whether a pattern matches. Every answer here errs towards "it can".
"""

import re
import string
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache

#: One unit of a pattern: an escape, a bracket expression, an interval or a character.
_TOKEN = re.compile(r"\\.|\[\^?\]?(?:\[([:.=]).*?\1\]|[^\]])*\]|\{[0-9,]*\}|.", re.DOTALL)
_BRACKET_MEMBER = re.compile(r"\[:([a-z]+):\]|(.)-(.)|(.)", re.DOTALL)
_REPEATS = {"*": "0,", "+": "1,", "?": "0,1"}
_DEEPEST = 12

#: One character out of a set.
Characters = frozenset[str]
ANY_CHARACTER: Characters = frozenset(map(chr, range(256)))
_VISIBLE = string.ascii_letters + string.digits + string.punctuation
_CLASSES = {
    "alnum": string.ascii_letters + string.digits,
    "alpha": string.ascii_letters,
    "blank": " \t",
    "cntrl": "".join(map(chr, [*range(32), 127])),
    "digit": string.digits,
    "graph": _VISIBLE,
    "lower": string.ascii_lowercase,
    "print": _VISIBLE + " ",
    "punct": string.punctuation,
    "space": string.whitespace,
    "upper": string.ascii_uppercase,
    "xdigit": string.hexdigits,
}
_SHORTHANDS = {r"\w": "[[:alnum:]_]", r"\W": "[^[:alnum:]_]", r"\s": "[[:space:]]", r"\S": "[^[:space:]]"}


class Anchor(Enum):
    START = auto()
    END = auto()
    WORD_EDGE = auto()


@dataclass(frozen=True, slots=True)
class Group:
    """Alternatives in parentheses. The whole pattern is group 0."""

    number: int
    branches: "list[list[Node]]"


@dataclass(frozen=True, slots=True)
class Repeat:
    node: "Node"
    least: int
    most: int | None


Node = Characters | Anchor | Group | Repeat
ANYTHING = Repeat(ANY_CHARACTER, 0, None)
_ANCHORS = {"^": Anchor.START, r"\`": Anchor.START, "$": Anchor.END, r"\'": Anchor.END} | dict.fromkeys(
    (r"\b", r"\B", r"\<", r"\>"), Anchor.WORD_EDGE
)


def tokens(pattern: str) -> list[str]:
    return [match[0] for match in _TOKEN.finditer(pattern)]


def parse(pattern: str) -> list[Group]:
    """The groups, by number, of a pattern that the C library has accepted."""
    groups = [Group(0, [[]])]
    open_groups = [groups[0]]
    repeats_in_a_row = 0
    for token in tokens(pattern):
        branch = open_groups[-1].branches[-1]
        is_repeat = token[0] in "*+?{"
        repeats_in_a_row = repeats_in_a_row + 1 if is_repeat else 0
        if token == "{" or (is_repeat and not branch) or len(open_groups) > _DEEPEST or repeats_in_a_row > 2:
            return [Group(number, [[ANYTHING]]) for number in range(tokens(pattern).count("(") + 1)]
        if token == "(":
            groups.append(Group(len(groups), [[]]))
            branch.append(groups[-1])
            open_groups.append(groups[-1])
        elif token == ")" and len(open_groups) > 1:
            open_groups.pop()
        elif token == "|":
            open_groups[-1].branches.append([])
        elif is_repeat:
            low, comma, high = _REPEATS.get(token, token.strip("{}")).partition(",")
            least = int(low or 0)
            branch[-1] = Repeat(branch[-1], least, int(high) if high else None if comma else least)
        else:
            branch.append(_atom(token))
    return groups


@lru_cache(maxsize=4096)
def _atom(token: str) -> Node:
    token = _SHORTHANDS.get(token, token)
    if token in _ANCHORS:
        return _ANCHORS[token]
    if re.fullmatch(r"\\[1-9]", token):
        return ANYTHING
    if token == "." or (token[0] == "[" and re.search(r"\[[.=]", token[1:])):
        return ANY_CHARACTER
    if token[0] != "[":
        return frozenset(token[-1])
    members: set[str] = set()
    for name, first, last, single in _BRACKET_MEMBER.findall(token[1:-1].removeprefix("^")):
        members.update(map(chr, range(ord(first), ord(last) + 1)) if first else single or _CLASSES[name])
    return ANY_CHARACTER - members if token[1] == "^" else frozenset(members)


def follow(node: Node, places: int, step: Callable[[Characters | Anchor, int], int]) -> int:
    """The places in a text at which the node can end, given those at which it can start.

    Places are bits. `step` moves them over one character or anchor, and must keep them finite.
    """
    if isinstance(node, Group):
        reached = 0
        for branch in node.branches:
            here = places
            for part in branch:
                here = here and follow(part, here, step)
            reached |= here
        return reached
    if isinstance(node, Repeat):
        reached = 0 if node.least else places
        count = 0
        while places and count != node.most:
            further = follow(node.node, places, step)
            count += 1
            if further == places:
                return reached | places
            places = further & ~reached if count > node.least else further
            reached |= places if count >= node.least else 0
        return reached
    return step(node, places)


def is_anchored(node: Node) -> bool:
    """Whether every match begins at the start of the text."""
    if isinstance(node, Group):
        return all(branch and is_anchored(branch[0]) for branch in node.branches)
    return node is Anchor.START


def leaves(node: Node) -> Iterator[Characters]:
    """Each character of the node, as the set that it is taken from."""
    if isinstance(node, Group):
        for branch in node.branches:
            for part in branch:
                yield from leaves(part)
    elif isinstance(node, Repeat):
        yield from leaves(node.node)
    elif isinstance(node, frozenset):
        yield node
