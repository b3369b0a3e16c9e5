"""Knowing an entry again after an edit, and knowing that nothing can reach it."""

from pathlib import Path

import pytest

from ldmingest.pqact.language.conf import conf_from
from ldmingest.pqact.language.reach import can_both_match
from ldmingest.pqact.run.numbering import number_entries

A, B, C = "IDS ^SA FILE a", "IDS ^FT FILE b", "HDS ^H PIPE c"


def numbered(texts, saved=(), position=0):
    lines = [(line, text.replace(" ", "\t")) for line, text in enumerate(texts, 1)]
    return number_entries(conf_from(lines, Path("p"), "p").entries, saved, position)


@pytest.mark.parametrize(
    ("after", "numbers", "change"),
    [
        ([A, B, C], [1, 2, 3], ""),
        (["IDS ^SA FILE new", A, B, C], [4, 1, 2, 3], "1 entry added"),
        ([C, A, B], [3, 1, 2], "its entries are in another order"),
        ([B, "HDS ^H PIPE mended"], [2, 3], "1 entry edited, 1 entry removed"),
        (["ANY ^SA FILE a", "IDS ^F[TC] FILE b", "HDS ^H EXEC c"], [1, 2, 3], "3 entries edited"),
        ([A, "IDS ^(FT) FILE \\1", C], [1, 2, 3], "1 entry edited"),
        ([A, A, B, "NGRID ^x EXEC y"], [1, 4, 2, 5], "2 entries added, 1 entry removed"),
    ],
)
def test_an_entry_keeps_its_number(after, numbers, change):
    found = numbered(after, numbered([A, B, C]).entries, 7)
    assert ([entry.number for entry in found.entries if entry.line], found.change) == (numbers, change)


@pytest.mark.parametrize(
    ("one", "other", "can"),
    [
        ("^SA", "^FT", False),
        ("^(SA|FT)", "^ST", False),
        ("^[A-M]...", "^S.US", False),
        ("^S[AP]US", "^(FX|SA)", True),
        ("^SA", "FT", True),
        ("^SA|FT", "^FT", True),
        ("^(SA)?FT", "^FT", True),
        ("^.*FT", "^SA", True),
    ],
)
def test_patterns_are_told_apart_only_where_that_is_certain(one, other, can):
    assert can_both_match(one, other) == can_both_match(other, one) == can
