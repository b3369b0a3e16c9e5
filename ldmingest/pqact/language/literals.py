"""The literal text in a pattern: what a match must hold, what a capture must start with, and an example of one."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from ...ldm.ere import Anchor, Characters, Group, Node, Repeat

_MOST_SPELLINGS = 256
_LONGEST_EXAMPLE = 255
#: Characters to which nothing gives a special meaning.
MILD = "1A0aBx"
#: Texts of which one is certain to be there.
Spellings = frozenset[str]
_NOTHING: Spellings = frozenset([""])


class Start(NamedTuple):
    """Every match of a node starts with one of `texts`. If `is_whole`, it is one of them."""

    texts: Spellings
    is_whole: bool


_UNKNOWN = Start(_NOTHING, False)


def start_of(node: Node) -> Start:
    if isinstance(node, Anchor):
        return Start(_NOTHING, True)
    if isinstance(node, frozenset):
        return Start(node, True) if len(node) == 1 else _UNKNOWN
    if isinstance(node, Repeat):
        inner = start_of(node.node)
        if node.most == 1:
            return Start(inner.texts | _NOTHING if not node.least else inner.texts, inner.is_whole)
        return Start(inner.texts, False) if node.least else _UNKNOWN
    starts = [_start_of_branch(branch) for branch in node.branches]
    return Start(frozenset().union(*(start.texts for start in starts)), all(start.is_whole for start in starts))


def _start_of_branch(branch: list[Node]) -> Start:
    texts = _NOTHING
    for node in branch:
        start = start_of(node)
        if _are_too_many(texts, start.texts):
            return Start(texts, False)
        texts = _joined(texts, start.texts)
        if not start.is_whole:
            return Start(texts, False)
    return Start(texts, True)


def _are_too_many(heads: Spellings, tails: Spellings) -> bool:
    return len(heads) * len(tails) > max(_MOST_SPELLINGS, len(heads), len(tails))


def _joined(heads: Spellings, tails: Spellings) -> Spellings:
    return frozenset([head + tail for head in heads for tail in tails])


def required(node: Node) -> list[Spellings]:
    """Every match of the node holds one text out of each of these sets."""
    if isinstance(node, Repeat):
        return required(node.node) if node.least else []
    if not isinstance(node, Group):
        return []
    by_branch = [[texts for texts in _required_in(branch) if "" not in texts] for branch in node.branches]
    if len(by_branch) == 1:
        return by_branch[0]
    if not all(by_branch):
        return []
    return [frozenset().union(*(max(choices, key=shortest) for choices in by_branch))]


def _required_in(branch: list[Node]) -> Iterator[Spellings]:
    run = _NOTHING
    for node in branch:
        start = start_of(node)
        if _are_too_many(run, start.texts):
            yield run
            run = _NOTHING
        run = _joined(run, start.texts)
        if not start.is_whole:
            yield run
            yield from required(node)
            run = _NOTHING
    yield run


def shortest(texts: Spellings) -> int:
    return min(map(len, texts))


def example(node: Node, preferred: str) -> str:
    """Text that the node matches, made of the preferred characters where it has the choice."""
    if isinstance(node, Anchor):
        return ""
    if isinstance(node, Repeat):
        return example(node.node, preferred) * min(max(node.least, node.most != 0), _LONGEST_EXAMPLE)
    if isinstance(node, Group):
        examples = ("".join(example(part, preferred) for part in branch) for branch in node.branches)
        return max(examples, key=lambda text: (text[:1] in preferred) and bool(text))
    return _pick(node, preferred)


@cache
def _pick(characters: Characters, preferred: str) -> str:
    return next((c for c in preferred + MILD if c in characters), min(characters, default=""))
