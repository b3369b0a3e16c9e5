"""Gives each entry a number that it keeps when it moves or is edited, so that its counts and failures follow it."""

from collections import defaultdict, deque
from collections.abc import Sequence
from typing import NamedTuple

from ...runtime.units import say_count
from ...store.ledger.pqact import SavedEntry
from ..language.conf import Entry, split_entry

_FEED, _PATTERN, _ACTION, _ARGUMENTS, _LINE, _TARGET = range(6)
#: An entry carries on the saved one that agrees with it in the first of these that any does.
_LIKENESSES = (
    (_FEED, _PATTERN, _ACTION, _ARGUMENTS),
    (_PATTERN, _ACTION, _ARGUMENTS),
    (_FEED, _PATTERN, _ACTION),
    (_FEED, _ACTION, _ARGUMENTS),
    (_FEED, _PATTERN, _ARGUMENTS),
    (_FEED, _ACTION, _LINE),
    (_FEED, _ACTION, _TARGET),
)
#: An entry is often commented out while its decoder is mended, so those that have left the file are kept.
_MOST_GONE = 1000


class Numbered(NamedTuple):
    #: One for each entry, in their order, and then those that have left the file.
    entries: list[SavedEntry]
    #: In words, such as `1 entry added`. It is empty if the entries are as they were.
    change: str


def number_entries(entries: Sequence[Entry], saved: Sequence[SavedEntry], position: int) -> Numbered:
    """The entries are in force from `position` in the queue."""
    carried = _pair(entries, saved)
    last = max((each.number for each in saved), default=0)
    numbered = []
    counts = dict.fromkeys(("added", "edited", "removed"), 0)
    for entry in entries:
        if (old := carried.get(entry)) is None:
            last += 1
            old = SavedEntry(last, 0, entry.text, position, position)
        is_same = old.line and _fields(old.text, 0) == _fields(entry.text, 0)
        if not is_same:
            counts["edited" if old.line else "added"] += 1
        numbered.append(old._replace(line=entry.line, text=entry.text, edited=old.edited if is_same else position))
    in_use = {each.number for each in numbered}
    gone = [each for each in saved if each.number not in in_use]
    counts["removed"] = sum(bool(each.line) for each in gone)
    change = ", ".join(f"{say_count(count, 'entry', 'entries')} {how}" for how, count in counts.items() if count)
    if not change and [each.number for each in numbered] != [each.number for each in saved if each.line]:
        change = "its entries are in another order"
    gone = sorted(each._replace(line=0) for each in gone)[-_MOST_GONE:]
    return Numbered(numbered + gone, change)


def _fields(text: str, line: int) -> list[object]:
    fields = [*split_entry(text), ""][:4]
    program_or_file = next((word for word in fields[-1].split() if not word.startswith("-")), "")
    return [*fields, line, program_or_file]


def _pair(entries: Sequence[Entry], saved: Sequence[SavedEntry]) -> dict[Entry, SavedEntry]:
    pairs: dict[Entry, SavedEntry] = {}
    free = {each: _fields(each.text, each.line) for each in saved}
    for likeness in _LIKENESSES:
        alike: dict[tuple[object, ...], deque[SavedEntry]] = defaultdict(deque)
        for each, fields in free.items():
            # One that has left the file is known again only by its feed, pattern and action.
            if each.line or {_FEED, _PATTERN, _ACTION} <= set(likeness):
                alike[tuple(fields[place] for place in likeness)].append(each)
        for entry in (entry for entry in entries if entry not in pairs):
            fields = _fields(entry.text, entry.line)
            if found := alike.get(tuple(fields[place] for place in likeness)):
                pairs[entry] = found.popleft()
                del free[pairs[entry]]
    return pairs
