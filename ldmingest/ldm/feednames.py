"""A product's feed as LDM's own programs print it."""

from functools import lru_cache

from .feedtypes import format_feedtype, parse_feedtype

_SETS = [parse_feedtype(name) for name in ("ANY", "NPORT", "NMC", "FSL", "UNIDATA", "WMO", "DDPLUS")]
_NAMED = sorted([*_SETS, *(1 << bit for bit in range(31))], reverse=True)


@lru_cache(maxsize=256)
def name_feed(feedtype: int) -> str:
    """The highest feeds first, and a set in place of its members: `IDS|DDPLUS`."""
    names = []
    for mask in _NAMED:
        if feedtype & mask == mask:
            names.append(format_feedtype(mask))
            feedtype &= ~mask
    return "|".join(names) or "NONE"
