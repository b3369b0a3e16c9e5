"""Columns and paragraphs for a terminal."""

import re
import shutil
import textwrap
from collections.abc import Sequence

from ..runtime.logformat import printable

_COMMAND = re.compile("`[^`]*`")
_GAP = "  "
_NARROWEST_COLUMN = 12


def terminal_width() -> int:
    return max(40, shutil.get_terminal_size().columns)


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]], *, fit: bool = False) -> None:
    """With `fit`, the widest columns are folded until the table is no wider than the terminal."""
    cells = [list(header), *([printable(str(value)) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    room = terminal_width() - len(_GAP) * (len(widths) - 1)
    while fit and sum(widths) > room and max(widths) > _NARROWEST_COLUMN:
        widths[widths.index(max(widths))] -= 1
    for row in cells:
        folded = [_fold(cell, width) for cell, width in zip(row, widths, strict=True)]
        for line in range(max(map(len, folded))):
            pieces = ((lines[line] if line < len(lines) else "") for lines in folded)
            print(_GAP.join(piece.ljust(width) for piece, width in zip(pieces, widths, strict=True)).rstrip())


def print_paragraph(text: str, lead: str = "") -> None:
    """Later lines begin under the end of `lead`. A long word stays whole, since it may be a path to be copied."""
    wrapper = textwrap.TextWrapper(terminal_width(), break_long_words=False, break_on_hyphens=False)
    wrapper.initial_indent = lead
    wrapper.subsequent_indent = " " * len(lead)
    for line in text.splitlines():
        # A command stays on one line, so that it can be copied.
        kept_whole = _COMMAND.sub(lambda command: command[0].replace(" ", "\0"), printable(line))
        print(wrapper.fill(kept_whole).replace("\0", " "))
        wrapper.initial_indent = wrapper.subsequent_indent


def _fold(cell: str, width: int) -> list[str]:
    return [cell] if len(cell) <= width else textwrap.wrap(cell, width, break_on_hyphens=False)
