"""Why no such product is in the queue: whether it is asked for, and what came that is like it."""

import heapq
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from typing import Any

from ...config.requests import Wish
from ...ldm.ere import parse
from ...ldm.feedtypes import name_feed, with_companions
from ...ldm.posix import IdentifierSearch, Pattern
from ...pqact.language.literals import MILD, example
from ...pqact.language.reach import can_both_match
from ...runtime.status import Status
from ...store.queue import QueueEntry

_NEAREST = 5
_CANDIDATES = 300
_PIECE = 3


@dataclass(frozen=True, slots=True)
class Absence(Status):
    #: An identifier that fits the pattern, by which the requests are judged.
    such_as: str
    asked_for_by: list[str]
    #: Other requests that may bring it, if what was typed is only a piece of its identifier or has other forms.
    perhaps_by: list[str]
    requests: list[str]
    nearest: list[dict[str, Any]]


def explain_absence(search: IdentifierSearch, wishes: Sequence[Wish], products: Iterable[QueueEntry]) -> Absence:
    like = [
        {"identifier": each.info.identifier, "feed": name_feed(each.info.feedtype), "inserted": each.inserted}
        for each in _nearest(search, products)
    ]
    on_feed = [wish for wish in wishes if with_companions(wish.feed) & search.feed]
    asking = _asking(on_feed, search)
    pattern = search.text if search.pattern else ".*"
    perhaps = [wish for wish in on_feed if wish not in asking and can_both_match(pattern, wish.pattern)]
    return Absence(_sample_of(search), _describe(asking), _describe(perhaps), _describe(wishes), like)


def _describe(wishes: Sequence[Wish]) -> list[str]:
    return [wish.describe() for wish in wishes]


def _sample_of(search: IdentifierSearch) -> str:
    """An identifier such as the one that is meant."""
    return example(parse(search.text)[0], f".{MILD}") if search.pattern else search.text


def _asking(wishes: Sequence[Wish], search: IdentifierSearch) -> list[Wish]:
    """Those that would bring the sample."""
    sample = _sample_of(search)
    texts = (search.text, sample, f"/p{sample}", f"/{sample}/")  # it may be a product's or a radar's name alone
    return [wish for wish in wishes if any(Pattern(wish.pattern).search(text) is not None for text in texts)]


def _nearest(search: IdentifierSearch, products: Iterable[QueueEntry]) -> list[QueueEntry]:
    """The likest first, and of equal ones the newest. Any feed will do, since the feed may be what is mistaken."""
    sample = _sample_of(search).lower()
    pieces = {sample[at : at + _PIECE] for at in range(max(1, len(sample) - _PIECE + 1))}

    def shared_pieces(product: QueueEntry) -> tuple[int, int]:
        return sum(map(product.info.identifier.lower().__contains__, pieces)), product.seq

    def likeness(product: QueueEntry) -> tuple[int, int, int]:
        blocks = SequenceMatcher(None, sample, product.info.identifier.lower()).get_matching_blocks()
        return sum(block.size for block in blocks if block.size > 1), *shared_pieces(product)

    candidates = [each for each in heapq.nlargest(_CANDIDATES, products, shared_pieces) if likeness(each)[0]]
    by_identifier: dict[str, QueueEntry] = {}
    for product in sorted(candidates, key=likeness, reverse=True):
        by_identifier.setdefault(product.info.identifier, product)
    return list(by_identifier.values())[:_NEAREST]
