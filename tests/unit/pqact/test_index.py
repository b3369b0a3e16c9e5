"""The index of a table may let too much through, but never too little."""

import random
import string

import pytest

from ldmingest.ldm.ere import parse
from ldmingest.ldm.posix import Pattern
from ldmingest.pqact.language.index import EntryIndex

BRACKETS = r"[ab] [^a] [a-c] []a] [^]a] [a-] [-a] [\a] [+-/] [[:alpha:]] [^[:space:]] [[:punct:]b] [[.a.]] [[a] [^^]"
ESCAPES = r"\. \w \W \s \S \b \B \< \> \` \' \a \( \{ \1 \\"
ATOMS = [*"aaabbbc/ .\xe9\n]})^$", "ab", "abc", "bca", *BRACKETS.split(), *ESCAPES.split()]
REPEATS = ["*", "+", "?", "{2}", "{0}", "{,2}", "{1,}", "{1,3}", "{0,1}", "{,}", "+?", "{45}"]


def random_pattern(chance, depth=0):
    def piece():
        atom = f"({random_pattern(chance, depth + 1)})" if depth < 2 and chance.random() < 0.2 else chance.choice(ATOMS)
        return atom + (chance.choice(REPEATS[: -1 if "(" in atom else None]) if chance.random() < 0.25 else "")

    def branch():
        return "^" * (chance.random() < 0.5 - 0.2 * depth) + "".join(piece() for _ in range(chance.randint(0, 4)))

    return "|".join(branch() for _ in range(chance.choice([1, 1, 1, 2, 3])))


def compiled_patterns(chance, count):
    patterns = []
    while len(patterns) < count:
        text = random_pattern(chance)
        # The C library can recurse without end on a repeated reference to an empty group.
        if r"\1" not in text or not any(repeat in text for repeat in "*+{"):
            try:
                patterns.append(Pattern(text))
            except ValueError:
                continue
    return patterns


@pytest.mark.parametrize("seed", range(10))
def test_the_index_never_drops_a_match(seed):
    chance = random.Random(seed)
    patterns = compiled_patterns(chance, 200)
    feeds = [chance.randint(1, 7) for _ in patterns]
    index = EntryIndex([(feed, parse(pattern.text)[0]) for feed, pattern in zip(feeds, patterns, strict=True)])
    matched = left_out = 0
    for _ in range(300):
        alphabet = chance.choice(["ab", "abc", "abc/ ", "abc/ .-]})(\\{[^\n\xe9\0"])
        identifier = "".join(chance.choices(alphabet, k=chance.choice([0, 1, 2, 3, 5, 8, 50])))
        feed = chance.randint(1, 7)
        matches = [n for n, p in enumerate(patterns) if feeds[n] & feed and p.search(identifier) is not None]
        candidates = index.candidates(feed, identifier)
        assert [patterns[n].text for n in matches if n not in candidates] == [], identifier
        assert candidates == sorted(n for n in set(candidates) if feeds[n] & feed)
        matched += len(matches)
        left_out += sum(bool(f & feed) for f in feeds) - len(candidates)
    assert min(matched, left_out) > 5000


def test_a_large_table_leaves_few_candidates():
    chance = random.Random(1)

    def name(length):
        return "".join(chance.choices(string.ascii_uppercase, k=length))

    patterns, identifiers = [], []
    for _ in range(500):
        kind, area, office, product = name(2), name(2), name(3), name(3)
        patterns += [
            f"^{kind}({area}|CN).. (....) ([0-3][0-9])",
            f"/p({product})(...)",
            f"^({kind}|CD)[A-Z]{{2}}[0-9][0-9] (K{office})",
        ]
        identifiers.append(f"{kind}{area}44 K{office} 211200 /p{product}{office}")
    index = EntryIndex([(1, parse(pattern)[0]) for pattern in patterns])
    assert 3 <= sum(len(index.candidates(1, identifier)) for identifier in identifiers) / len(identifiers) < 3.2


def test_literals_that_overlap_or_are_long_are_all_found():
    patterns = ["abc", "abcd", "bcd", "x" * 40 + "abc", "(abd|abcde)", "q"]
    index = EntryIndex([(1, parse(pattern)[0]) for pattern in patterns])
    assert index.candidates(1, "x" * 40 + "abcde") == [0, 1, 2, 3, 4]
