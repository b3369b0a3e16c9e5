"""Finds the entries that no product can reach, given their table's filter and what the site asks for."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

from ...config.requests import Wish
from ...config.sections import Pqact
from ...ldm.ere import ANY_CHARACTER, is_anchored, parse
from ...ldm.feedtypes import parse_feedtype, say_feed, with_companions
from ...runtime.textfile import Finding
from .conf import ELSE, Conf, Entry
from .index import Opening
from .literals import Spellings, start_of

#: What a site inserts itself goes on this feed, unless it says otherwise.
_INSERTED = parse_feedtype("EXP")


def never_firing(tables: Sequence[tuple[Pqact, Conf]], wishes: Sequence[Wish]) -> list[Finding]:
    """Several tables may run one file, and an entry that fires in any of them is of use."""
    causes: dict[tuple[str, int], list[Finding | None]] = {}
    for settings, conf in tables:
        for entry in conf.entries:
            cause = next(_obstacles(entry, settings, wishes), None)
            finding = Finding(entry.file, entry.line, cause) if cause else None
            causes.setdefault((str(entry.file), entry.line), []).append(finding)
    return [findings[0] for findings in causes.values() if findings[0] and all(findings)]


def _obstacles(entry: Entry, settings: Pqact, wishes: Sequence[Wish]) -> Iterator[str]:
    pattern = ".*" if entry.pattern.text == ELSE else entry.pattern.text
    if "_" in pattern and entry.pattern.search("_BEGIN_") is not None:  # pqact makes that product itself
        return
    if not (feed := entry.feed & with_companions(settings.feed)):
        yield f"the entry can never fire: its table takes only the feed {say_feed(settings.feed)}"
    if not can_both_match(pattern, settings.pattern):
        yield f'the entry can never fire: its table takes only what matches "{settings.pattern}"'
    if wishes and not feed & _INSERTED:
        never = "the entry can never fire, unless its products are inserted"
        if not (on_feed := [wish for wish in wishes if with_companions(wish.feed) & feed]):
            yield f"{never}: no request asks for the feed {say_feed(feed)}"
        elif not any(can_both_match(pattern, wish.pattern) for wish in on_feed):
            yield f"{never}: no request for {say_feed(feed)} asks for what its pattern matches"


def can_both_match(one: str, other: str) -> bool:
    """In doubt, the answer is yes. Only patterns that begin with `^` are told apart."""
    starts, opening = _beginning(one)
    other_starts, other_opening = _beginning(other)
    for place in range(min(opening.length, other_opening.length)):
        if opening.allowed.get(place, ANY_CHARACTER).isdisjoint(other_opening.allowed.get(place, ANY_CHARACTER)):
            return False
    return any(a.startswith(b) or b.startswith(a) for a in starts for b in other_starts)


@lru_cache(maxsize=256)
def _beginning(pattern: str) -> tuple[Spellings, Opening]:
    whole = parse(pattern)[0]
    return start_of(whole).texts if is_anchored(whole) else frozenset([""]), Opening(whole)
