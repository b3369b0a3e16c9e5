"""An entry's arguments, and LDM's four substitutions on them.

The text is split into words and fields when it is loaded. So whatever is captured from an identifier
stays data: it cannot be a blank that ends a word, a quote, a `%` conversion or a `(seq)`.
"""

import calendar
import re
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

from ...ldm.product import Info

_BREAK = "\uf200"  # between words; no identifier holds it, since identifiers are bytes
_GROUP = r"\\(?P<digit>[0-9])|\\\((?P<number>[0-9]+)\)|&"
_ANY_GROUP = r"\\[0-9]|\\\([0-9]+\)|&"
_CONVERSION = r"%[-_0^#]*[0-9]{0,3}[EO]?[A-Za-z%+]"
_PIECE = re.compile(
    rf"\\(?P<escaped>[&\\])|(?P<group>{_GROUP})"
    rf"|\((?P<day>(?:[0-9]|{_ANY_GROUP}|{_CONVERSION})+):(?P<code>(?:{_ANY_GROUP}|[^)\"])*)\)"
    rf"|(?P<time>%s|{_CONVERSION}(?:[-_/.]?(?!%s){_CONVERSION})*)|(?P<seq>\(seq\))|.",
    re.DOTALL,
)
_CHANGES_HOURLY = re.compile(r"(%[YymdjHb]|[-_/.])+")
_WORD = re.compile(r'"([^"]*)"?|([^ \t"]+)')
_DAY_CODES = {"yyyy": "%Y", "yy": "%y", "mm": "%m", "mmm": "%b", "dd": "%d", "ddd": "%j", "hh": "%H"}
_LONGEST_CODE = 5
#: The safety rules pass captured text in a private range of Unicode, to see where it goes.
_DISGUISED_DIGITS: dict[int, int | None] = {0xF030 + digit: 0x30 + digit for digit in range(10)} | {0xF100: None}

_Field = Callable[[Sequence[str] | dict[int, str], Info], str]


class Word(NamedTuple):
    text: str
    start: int


def split_words(text: str) -> list[Word]:
    return [Word(m[1] or m[2], m.start()) for m in _WORD.finditer(text) if m[1] or m[2]]


class Template:
    def __init__(self, text: str) -> None:
        """Raise ValueError for the forms that crash or mislead LDM."""
        if re.search(r"\\\([0-9]", re.sub(rf"\\[&\\]|{_ANY_GROUP}", "", text)):
            raise ValueError(r"\( must enclose just a group's number, as in \(10); a day is written (\1:yy)")
        for code in re.findall(r"\((?:[0-9]{2}|\\[0-9]|\\\([0-9]+\)|%d):([^)]*)\)", text):
            if len(code) > _LONGEST_CODE:
                raise ValueError(f"{code!r} is not a date code; they are {', '.join(_DAY_CODES)}")
        self.text = text
        #: The numbers of the groups that are used, and of those among them that stand outside quotes.
        self.groups: set[int] = set()
        self.unquoted_groups: set[int] = set()
        self._fill = self._compile(text, is_quoted=False)
        self._last_group = max(self.groups, default=-1)

    def expand(self, groups: Sequence[str] | dict[int, str], info: Info) -> list[str]:
        """The words. Raises ValueError for an impossible time."""
        if not isinstance(groups, dict) and len(groups) <= self._last_group:
            groups = defaultdict(str, enumerate(groups))  # a group that the pattern lacks gives nothing
        text = self._fill(groups, info)
        return list(filter(None, text.split(_BREAK)))

    def _compile(self, text: str, *, is_quoted: bool, is_day: bool = False) -> _Field:
        """Makes a `str.format` text, whose first argument is the groups and whose others are the fields."""
        layout: list[str] = []
        fields: list[_Field] = []
        for piece in _PIECE.finditer(text):
            if piece["group"]:
                number = min(int(piece["digit"] or piece["number"] or 0), 1 << 30)
                self.groups.add(number)
                if not is_quoted and not is_day:
                    self.unquoted_groups.add(number)
                layout.append(f"{{0[{number}]}}")
            elif piece["day"] or piece["time"] or piece["seq"]:
                fields.append(self._field(piece, is_quoted))
                layout.append(f"{{{len(fields)}}}")
            elif piece[0] == '"' or (piece[0] in " \t" and not is_quoted):
                is_quoted ^= piece[0] == '"'
                layout.append(_BREAK)
            else:
                layout.append(piece["escaped"] or piece[0].replace("{", "{{").replace("}", "}}"))
        fill = "".join(layout).format
        if not fields:
            return lambda groups, _: fill(groups)
        return lambda groups, info: fill(groups, *[field(groups, info) for field in fields])

    def _field(self, piece: re.Match[str], is_quoted: bool) -> _Field:
        if piece["seq"]:
            return lambda _, info: str(info.sequence)
        if conversions := piece["time"]:
            unit = 3600 if _CHANGES_HOURLY.fullmatch(conversions) else 1
            return lambda _, info: _format_time(conversions, info.seconds // unit * unit, is_quoted)
        day = self._compile(piece["day"], is_quoted=is_quoted, is_day=True)
        written_code = piece["code"]
        if written_code.isalpha():
            return lambda groups, info: _day_field(day(groups, info), written_code, info.seconds // 3600)
        code = self._compile(written_code, is_quoted=is_quoted)
        return lambda groups, info: _day_field(day(groups, info), code(groups, info), info.seconds // 3600)


def _utc(seconds: int) -> time.struct_time:
    try:
        return time.struct_time((*time.gmtime(seconds), "GMT", 0))
    except (OverflowError, OSError):
        raise ValueError("the product's creation time is impossible") from None


@lru_cache(maxsize=4096)
def _format_time(conversions: str, seconds: int, is_quoted: bool) -> str:
    text = str(seconds) if conversions == "%s" else time.strftime(conversions, _utc(seconds))
    return text if is_quoted else text.replace(" ", _BREAK).replace("\t", _BREAK)


@lru_cache(maxsize=4096)
def _day_field(day: str, code: str, hour: int) -> str:
    """`(DD:code)` for a product created in that hour since 1970."""
    digits = day.translate(_DISGUISED_DIGITS)
    if not re.fullmatch("[0-9]{2}", digits):
        return f"({day}:{code})"
    if int(digits) > 31:
        return code.lower()
    moment = created = hour * 3600
    if int(digits):
        now = _utc(created)
        for shift in (1, 0, -1):
            year, month = divmod(now.tm_year * 12 + now.tm_mon - 1 + shift, 12)
            try:
                moment = calendar.timegm((year, month + 1, int(digits), now.tm_hour, 0, 0))
            except (OverflowError, ValueError):
                raise ValueError("the product's creation time is impossible") from None
            if moment < created + 36 * 3600:
                break
    return time.strftime(_DAY_CODES.get(code.lower(), ""), _utc(moment)).lower()
