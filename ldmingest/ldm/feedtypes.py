"""Feedtype names, and expressions over them such as `ANY-NEXRAD2` or `IDS|DDPLUS`."""

import re
from functools import lru_cache

NEXRAD2 = 1 << 28
ANY = 0xFFFFFFFF

# By bit. The first name of each is the one that is shown.
_BITS = (
    "PPS, DDS DOMESTIC, HDS HRS, IDS INTNL, SPARE NPS, UNIWISC MCIDAS, PCWS ACARS, FSL2 PROFILER, "
    "FSL3, FSL4, FSL5, GPSSRC AFOS NMC1, CONDUIT NMC2 NCEPH, FNEXRAD NMC3, LIGHTNING NLDN, WSI, "
    "SATELLITE DIFAX, FAA604 FAA 604, GPS, FNMOC NOGAPS SEISMIC, GEM CMC, NIMAGE IMAGE, NTEXT TEXT, "
    "NGRID GRID, NPOINT POINT NBUFR BUFR, NGRAPH GRAPH, NOTHER OTHER, NEXRAD3 NNEXRAD NEXRAD, "
    "NEXRAD2 NEXRD2 CRAFT, NXRDSRC, EXP"
)
_NAMES_BY_BIT = [names.split() for names in _BITS.split(",")]
_SETS = {
    "NONE": 0,
    "DDPLUS": 0x3,
    "WMO": 0xF,
    "UNIDATA": 0x2F,
    "FSL": 0x7C0,
    "PROFS": 0x7C0,
    "NMC": 0x3800,
    "NPORT": 0x7C00000,
    "ANY": ANY,
}
_MASKS = _SETS | {name: 1 << bit for bit, names in enumerate(_NAMES_BY_BIT) for name in (*names, f"FT{bit}")}


def parse_feedtype(text: str) -> int:
    """The mask that an expression means. Raises ValueError."""
    rest = re.findall(r"[A-Z0-9_]+|[^ \t\n]", text.upper())[::-1]

    def take(*symbols: str) -> bool:
        return bool(rest and rest[-1] in symbols and rest.pop())

    def union() -> int:
        mask = difference()
        while take("|", "+"):
            mask |= difference()
        return mask

    def difference() -> int:
        mask = operand()
        while take("-"):
            mask &= ~operand()
        return mask

    def operand() -> int:
        if take("~"):
            return ANY & ~operand()
        if take("("):
            mask = union()
            if not take(")"):
                raise ValueError(f"feedtype {text!r} lacks a closing parenthesis")
            return mask
        if not rest:
            raise ValueError(f"feedtype {text!r} ends where a name should follow")
        name = rest.pop()
        if name not in _MASKS:
            import difflib  # the stand-in for pqinsert has no time for it

            near = difflib.get_close_matches(name, sorted(_MASKS), 3, 0.75)
            hint = f"; did you mean {' or '.join(near)}?" if near else ""
            raise ValueError(f"unknown feedtype {name!r}{hint}")
        return _MASKS[name]

    try:
        mask = union()
    except RecursionError:
        raise ValueError("a feedtype is nested too deeply") from None
    if rest:
        raise ValueError(f"feedtype {text!r} has a stray {rest[-1]!r}; join feedtypes with |")
    return mask


def format_feedtype(mask: int) -> str:
    """An expression that parses back to the mask."""
    for name, value in _SETS.items():
        if mask == value:
            return name
    if mask >> 31:  # the top bit has no name
        return f"ANY-({format_feedtype(ANY & ~mask)})"
    return "|".join(names[0] for bit, names in enumerate(_NAMES_BY_BIT) if mask >> bit & 1)


_PRINTED_SETS = [parse_feedtype(name) for name in ("ANY", "NPORT", "NMC", "FSL", "UNIDATA", "WMO", "DDPLUS")]
_PRINTED = sorted([*_PRINTED_SETS, *(1 << bit for bit in range(31))], reverse=True)


@lru_cache(maxsize=256)
def name_feed(feedtype: int) -> str:
    """As LDM's programs print it: the highest feeds first, and a set in place of its members: `IDS|DDPLUS`."""
    names = []
    for mask in _PRINTED:
        if feedtype & mask == mask:
            names.append(format_feedtype(mask))
            feedtype &= ~mask
    return "|".join(names) or "NONE"


def with_companions(mask: int) -> int:
    """NOAAPort's text is on all of `IDS|DDPLUS` at once, so to ask for one of them is to get it for the others too."""
    text = parse_feedtype("IDS|DDPLUS")
    return mask | text if mask & text else mask


def say_feed(mask: int) -> str:
    """For a set of feeds that was asked for, which is often all but a few."""
    rest = name_feed(ANY & ~mask)
    return min(name_feed(mask), f"ANY-({rest})" if "|" in rest else f"ANY-{rest}", key=len)
