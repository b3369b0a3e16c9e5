"""Whether a pattern can match the key of a Level II record."""

import string
from functools import cache, lru_cache

from ..ldm.ere import Anchor, Characters, follow, parse

# The forms of a Level II key, in which 9 is any digit, # a letter or digit, and ? the record's status.
_KEY_FORMS = " ".join(
    f"L2-{compression}/####/{'9' * 14}/{'9' * volume}/{'9' * record}/?{ending}"
    for compression in ("BZIP2", "BZIP")
    for volume in (1, 2, 3)
    for record in (1, 2, 3, 4)
    for ending in ("/V99/9", "")
)
_STANDS_FOR = {"9": string.digits, "#": string.ascii_uppercase + string.digits, "?": "SIEML"}


@lru_cache(maxsize=256)
def can_match_key(pattern: str) -> bool:
    """In doubt, the answer is yes."""
    everywhere = (2 << len(_KEY_FORMS)) - 1
    return bool(follow(parse(pattern)[0], everywhere, _step_through_keys))


def _step_through_keys(node: Characters | Anchor, places: int) -> int:
    return places & _places_that_fit(node) if isinstance(node, Anchor) else (places & _places_that_fit(node)) << 1


@cache
def _places_that_fit(node: Characters | Anchor) -> int:
    if node is Anchor.WORD_EDGE:
        return -1
    if isinstance(node, Anchor):
        fits = [c == " " for c in (f" {_KEY_FORMS}" if node is Anchor.START else f"{_KEY_FORMS} ")]
    else:
        fits = [c != " " and not node.isdisjoint(_STANDS_FOR.get(c, c)) for c in _KEY_FORMS]
    return sum(fit << place for place, fit in enumerate(fits))
