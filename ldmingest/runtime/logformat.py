"""How a log line looks: JSON for programs, text for people, and a priority for systemd's journal."""

import json
import os
import textwrap
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import TextIO

from .logwords import ONLY_IN_JSON, as_fields, as_sentence

Render = Callable[[str, Mapping[str, object]], str]

_PRIORITIES = {"debug": 7, "info": 6, "warning": 4, "error": 3, "critical": 2}
_COLOURS = {"warning": "\x1b[33m", "error": "\x1b[31m", "critical": "\x1b[31m"}
_INDENT = " " * 9


def printable(text: str) -> str:
    """Text from the network with its control characters spelled out, safe for a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def renderer(style: str, stream: TextIO) -> Render:
    """`style` is the setting `log.format`."""
    as_text = style == "text" or (style == "auto" and (stream.isatty() or unit_asks_for_text(stream)))
    if _is_journal(stream):  # which keeps the time and the level itself
        render = _for_journal if as_text else as_json
        return lambda level, line: f"<{_PRIORITIES[level]}>{render(level, line)}"
    if as_text and stream.isatty():
        return lambda level, line: _for_terminal(level, line, stream)
    return as_plain_text if as_text else as_json


def unit_asks_for_text(stream: TextIO) -> bool:
    """The shipped unit says what "auto" means in the journal. LDMINGEST_LOG_FORMAT would beat the user's file."""
    return os.environ.get("LDMINGEST_JOURNAL") == "text" and _is_journal(stream)


def as_error(text: str, stream: TextIO) -> str:
    """A line that a command ends with, so that `journalctl -p err` shows it."""
    return f"<{_PRIORITIES['error']}>{text}" if _is_journal(stream) else text


def as_json(level: str, line: Mapping[str, object]) -> str:
    timestamp = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    fields = {name: value for name, value in line.items() if name != ONLY_IN_JSON}
    return json.dumps({"event": line["event"], **fields, "level": level, "timestamp": timestamp}, default=repr)


def as_plain_text(level: str, line: Mapping[str, object]) -> str:
    return printable(" ".join([_time_and_level(level), *as_fields(line)]))


def _time_and_level(level: str) -> str:
    return f"{datetime.now(UTC):%H:%M:%S}" + ("" if level == "info" else f" {level}:")


def _for_journal(_level: str, line: Mapping[str, object]) -> str:
    return printable(" ".join(as_sentence(line)))


def _for_terminal(level: str, line: Mapping[str, object], stream: TextIO) -> str:
    try:
        width = max(os.get_terminal_size(stream.fileno()).columns or 80, 40)
    except OSError:
        width = 80
    rows, room = [_time_and_level(level)], width - len(_INDENT)
    for piece in map(printable, as_sentence(line)):
        for part in [piece] if len(piece) <= room else textwrap.wrap(piece, room, break_on_hyphens=False):
            if len(rows[-1]) + 1 + len(part) <= width:
                rows[-1] += f" {part}"
            else:
                rows.append(_INDENT + part)
    text = "\n".join(rows)
    return f"{_COLOURS[level]}{text}\x1b[0m" if level in _COLOURS and "NO_COLOR" not in os.environ else text


def _is_journal(stream: TextIO) -> bool:
    try:
        found = os.fstat(stream.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{found.st_dev}:{found.st_ino}"
