"""How a log line looks: JSON for programs, text for people, and a priority for systemd's journal."""

import json
import os
import textwrap
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import TextIO

Render = Callable[[str, Mapping[str, object]], str]

_PRIORITIES = {"debug": 7, "info": 6, "warning": 4, "error": 3, "critical": 2}
_COLOURS = {"warning": "\x1b[33m", "error": "\x1b[31m", "critical": "\x1b[31m"}
#: A line may name, apart by blanks, fields that programs read but that would mislead people.
_ONLY_IN_JSON = "only_in_json"
_INDENT = " " * 9


def printable(text: str) -> str:
    """Text from the network with its control characters spelled out, safe for a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def renderer(style: str, stream: TextIO) -> Render:
    """`style` is the setting `log.format`."""
    as_text = style == "text" or (style == "auto" and stream.isatty())
    if _is_journal(stream):  # which keeps the time and the level itself
        render = _words if as_text else as_json
        return lambda level, line: f"<{_PRIORITIES[level]}>{render(level, line)}"
    if as_text and stream.isatty():
        return lambda level, line: _for_terminal(level, line, stream)
    return as_plain_text if as_text else as_json


def as_json(level: str, line: Mapping[str, object]) -> str:
    timestamp = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    fields = {name: value for name, value in line.items() if name != _ONLY_IN_JSON}
    return json.dumps({"event": line["event"], **fields, "level": level, "timestamp": timestamp}, default=repr)


def as_plain_text(level: str, line: Mapping[str, object]) -> str:
    label = "" if level == "info" else f"{level}: "
    return f"{datetime.now(UTC):%H:%M:%S} {label}{_words(level, line)}"


def _words(_level: str, line: Mapping[str, object]) -> str:
    hidden = ("event", _ONLY_IN_JSON, *str(line.get(_ONLY_IN_JSON, "")).split())
    fields = (f"{name}={_value(value)}" for name, value in line.items() if name not in hidden and value is not None)
    return printable(" ".join([str(line["event"]), *fields]))


def _value(value: object) -> str:
    text = str(value)
    return text if text and not {" ", '"'} & set(text) else '"' + text.replace('"', '\\"') + '"'


def _for_terminal(level: str, line: Mapping[str, object], stream: TextIO) -> str:
    try:
        width = os.get_terminal_size(stream.fileno()).columns or 80
    except OSError:
        width = 80
    text = textwrap.fill(as_plain_text(level, line), max(width, 40), subsequent_indent=_INDENT, break_on_hyphens=False)
    return f"{_COLOURS[level]}{text}\x1b[0m" if level in _COLOURS and "NO_COLOR" not in os.environ else text


def _is_journal(stream: TextIO) -> bool:
    try:
        found = os.fstat(stream.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{found.st_dev}:{found.st_ino}"
