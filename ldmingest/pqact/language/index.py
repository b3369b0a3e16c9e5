"""Picks the few entries of a table that can match a product, at a cost that hardly grows with the table.

A set of entries is an integer with a bit for each. Three sieves each give such a set: the feed, the
characters that an anchored pattern allows at each place, and a literal that the pattern requires.
They may let too much through, since the C library has the last word, but never too little.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import groupby
from operator import and_, getitem

from ...ldm.ere import ANY_CHARACTER, Anchor, Characters, Group, follow, is_anchored
from .literals import Spellings, required, shortest

_PLACES = 40
_LONGEST_LITERAL = 32
_TELLING_LENGTH = 3
_MOST_CACHED_FEEDS = 256


class EntryIndex:
    def __init__(self, entries: Sequence[tuple[int, Group]]) -> None:
        """Each entry is a feed mask and a parsed pattern."""
        self._feeds = [feed for feed, _ in entries]
        self._by_feed: dict[int, int] = {}
        openings = [Opening(pattern) for _, pattern in entries]
        self._by_place = _place_tables(openings)
        wanted = _choose_literals(
            [[] if opening.is_all else required(entry[1]) for opening, entry in zip(openings, entries, strict=True)]
        )
        self._need_no_literal = _as_bits(number for number, texts in enumerate(wanted) if not texts)
        self._by_literal = _literal_table(wanted)
        self._find_literals = re.compile(f"(?=({_trie(sorted(self._by_literal))}))").findall

    def candidates(self, feedtype: int, identifier: str) -> list[int]:
        """The numbers of the entries that may match, in order."""
        bits = self._by_feed.get(feedtype)
        if bits is None:
            bits = self._on_feed(feedtype)
        bits = reduce(and_, map(getitem, self._by_place, identifier), bits)
        allowed = self._need_no_literal
        if bits & allowed != bits:
            for literal in self._find_literals(identifier):
                allowed |= self._by_literal[literal]
            bits &= allowed
        numbers = []
        while bits:
            numbers.append(bits.bit_length() - 1)
            bits ^= 1 << numbers[-1]
        numbers.reverse()
        return numbers

    def _on_feed(self, feedtype: int) -> int:
        if len(self._by_feed) >= _MOST_CACHED_FEEDS:
            self._by_feed.clear()
        bits = self._by_feed[feedtype] = _as_bits(n for n, feed in enumerate(self._feeds) if feed & feedtype)
        return bits


def _as_bits(numbers: Iterable[int]) -> int:
    return sum(1 << number for number in numbers)


class Opening:
    """The characters that a pattern allows at each of an identifier's first places."""

    def __init__(self, pattern: Group) -> None:
        self.allowed: dict[int, Characters] = {}
        #: How many places every match reaches; after them anything may stand.
        self.length = 0
        #: Whether the places tell as much as a literal could.
        self.is_all = False
        if is_anchored(pattern):
            ends = follow(pattern, 1, self._step)
            self.length = (ends & -ends).bit_length() - 1 if ends else _PLACES
            self.is_all = ends.bit_count() == 1 and self.length < _PLACES

    def _step(self, node: Characters | Anchor, places: int) -> int:
        if isinstance(node, Anchor):
            return places
        beyond = 1 << _PLACES
        rest = inside = places & (beyond - 1)
        while rest:
            place = rest.bit_length() - 1
            rest ^= 1 << place
            known = self.allowed.setdefault(place, node)
            if known is not node and known is not ANY_CHARACTER:
                self.allowed[place] = node if node is ANY_CHARACTER else known | node
        return inside << 1 | places & beyond


def _place_tables(openings: list[Opening]) -> list[dict[str, int]]:
    """For each place and character, the entries that allow it there."""
    tables = []
    for place in range(max((opening.length for opening in openings), default=0)):
        by_set: dict[Characters, int] = defaultdict(int)
        for number, opening in enumerate(openings):
            allowed = opening.allowed.get(place, ANY_CHARACTER) if place < opening.length else ANY_CHARACTER
            by_set[allowed] |= 1 << number
        table = dict.fromkeys(ANY_CHARACTER, by_set.pop(ANY_CHARACTER, 0))
        for characters, bits in by_set.items():
            for character in characters:
                table[character] |= bits
        tables.append(table)
    return tables


def _choose_literals(choices_by_entry: list[list[Spellings]]) -> list[Spellings]:
    """For each entry, what the fewest others require too, unless that is so short that it is everywhere."""
    uses = Counter(text for choices in choices_by_entry for texts in choices for text in texts)

    def merit(texts: Spellings) -> tuple[int, int, int]:
        return min(shortest(texts), _TELLING_LENGTH), -max(uses[text] for text in texts), shortest(texts)

    return [max(choices, key=merit, default=frozenset()) for choices in choices_by_entry]


def _literal_table(wanted: list[Spellings]) -> dict[str, int]:
    """The search finds only the longest literal at each place, so each stands for its prefixes too."""
    own: dict[str, int] = defaultdict(int)
    for number, texts in enumerate(wanted):
        for text in texts:
            own[text[-_LONGEST_LITERAL:]] |= 1 << number
    table = dict(own)
    for text in table:
        for length in range(1, len(text)):
            if text[:length] in own:
                table[text] |= own[text[:length]]
    return table


def _trie(texts: list[str]) -> str:
    """A Python pattern for the longest of some sorted texts, which tests each shared prefix once."""
    branches = [
        re.escape(first) + _trie([text[1:] for text in same])
        for first, same in groupby(filter(None, texts), key=lambda text: text[0])
    ]
    if "" in texts[:1]:
        branches.append("")
    return branches[0] if len(branches) == 1 else f"(?:{'|'.join(branches)})"
