"""An entry's arguments, and LDM's four substitutions on them.

Text captured from an identifier is moved into a private range of Unicode while the substitutions
and the splitting into words run. There it can be no blank, quote, `%` or parenthesis, so it stays
data, and the safety checks can still tell where it went.
"""

import calendar
import re
import time
from collections.abc import Sequence

from ...ldm.product import Info

_PRIVATE = 0xF000
_EMPTY = "\uf100"  # where an empty capture stood
CAPTURED = re.compile("[\uf000-\uf100]")
_HIDE = {code: _PRIVATE + code for code in range(256)}
_REVEAL = {_PRIVATE + code: code for code in range(256)} | {ord(_EMPTY): None}

_GROUP = re.compile(r"\\([&\\])|\\([0-9])|\\\(([0-9]+)\)|(&)")
_CONVERSION = re.compile(r"%[-_0^#]*[0-9]{0,3}[EO]?[!-~]")
_DAY = re.compile("\\(\uf100*((?:[0-9\uf030-\uf039]\uf100*){2}):([^)]*)\\)")
_WORD = re.compile(r'"([^"]*)"?|([^ \t"]+)')
_DAY_CODES = {"yyyy": "%Y", "yy": "%y", "mm": "%m", "mmm": "%b", "dd": "%d", "ddd": "%j", "hh": "%H"}
_LONGEST_CODE = 5


def reveal(word: str) -> str:
    return word.translate(_REVEAL)


def split_words(text: str) -> list[tuple[str, int]]:
    """Each word, and where it starts."""
    return [(m[1] or m[2], m.start()) for m in _WORD.finditer(text) if m[1] or m[2]]


class Template:
    def __init__(self, text: str) -> None:
        """Raise ValueError for the forms that crash or mislead LDM."""
        self.text = text
        #: Literal text, and the numbers of groups.
        self._pieces: list[str | int] = []
        position = 0
        for match in _GROUP.finditer(text):
            escaped, digit, number, _ = match.groups()
            self._pieces += [text[position : match.start()], escaped or int(digit or number or 0)]
            position = match.end()
        self._pieces.append(text[position:])
        self.groups = {piece for piece in self._pieces if isinstance(piece, int)}
        if re.search(r"\\\([0-9]", _GROUP.sub("", text)):
            raise ValueError(r"\( must enclose just a group's number, as in \(10); a day is written (\1:yy)")
        for code in re.findall(r"\((?:[0-9]{2}|\\[0-9]|\\\([0-9]+\)|%d):([^)]*)\)", text):
            if len(code) > _LONGEST_CODE:
                raise ValueError(f"{code!r} is not a date code; they are {', '.join(_DAY_CODES)}")

    def expand(self, groups: Sequence[str], info: Info) -> list[str]:
        """The words, with captured text still hidden. Raises ValueError for an impossible time."""
        text = "".join(
            [
                piece
                if isinstance(piece, str)
                else (groups[piece].translate(_HIDE) if piece < len(groups) else "") or _EMPTY
                for piece in self._pieces
            ]
        )
        try:
            if "%" in text:
                text = _CONVERSION.sub(lambda match: _format_time(match[0], info.seconds), text)
            if "(" in text:
                text = _DAY.sub(lambda match: _day_field(int(reveal(match[1])), match[2], info.seconds), text)
                text = text.replace("(seq)", str(info.sequence))
        except (OverflowError, OSError):
            raise ValueError("the product's creation time is impossible") from None
        return [word for quoted, bare in _WORD.findall(text) if (word := quoted or bare).strip(_EMPTY)]


def _format_time(conversion: str, seconds: int) -> str:
    if conversion == "%s":
        return str(seconds)
    return time.strftime(conversion, time.struct_time((*time.gmtime(seconds), "GMT", 0)))


def _day_field(day: int, code: str, created: int) -> str:
    code = code.lower()
    if day > 31:
        return code
    moment = created
    if day:
        now = time.gmtime(created)
        for shift in (1, 0, -1):
            year, month = divmod(now.tm_year * 12 + now.tm_mon - 1 + shift, 12)
            moment = calendar.timegm((year, month + 1, day, now.tm_hour, now.tm_min, now.tm_sec))
            if moment < created + 36 * 3600:
                break
    return time.strftime(_DAY_CODES.get(code, ""), time.gmtime(moment)).lower()
