"""How a log line looks: JSON for programs, text for people, and a priority for systemd's journal."""

import json
import os
import textwrap
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from string import Formatter
from typing import TextIO

from .units import say_count, say_duration, say_size

Render = Callable[[str, Mapping[str, object]], str]

_PRIORITIES = {"debug": 7, "info": 6, "warning": 4, "error": 3, "critical": 2}
_COLOURS = {"warning": "\x1b[33m", "error": "\x1b[31m", "critical": "\x1b[31m"}
_INDENT = " " * 9
#: A line may name, apart by blanks, fields that programs read but that would mislead people.
ONLY_IN_JSON = "only_in_json"
_SIZES = ("bytes",)
_DURATIONS = ("retry_in", "seconds", "outage_seconds", "backlog_seconds")
_VOLUME = "{path} ({records}, {bytes})"
#: What follows the event, for the lines that people see most. Any other field comes after it.
_SENTENCES = {
    "volume complete": _VOLUME,
    "volume partial": _VOLUME,
    "volume repaired": _VOLUME,
    "started": "version {version}, writing to {data_dir}; retention {retention}",
    "problem": "{what}. Cause: {cause}. Cure: {cure}.",
    "problem is over": "{what}",
    "configuration": "{detail}",
    "upstream connected": "{upstream}, asked for {request}",
}
#: Fields that the event's sentence has said in other words.
_IMPLIED = {"problem": ("area", "subject"), "problem is over": ("area", "subject")}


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
    return printable(" ".join([_time_and_level(level, "%Y-%m-%d %H:%M:%S"), *as_fields(line)]))


def _time_and_level(level: str, form: str = "%H:%M:%S") -> str:
    return datetime.now(UTC).strftime(form) + ("" if level == "info" else f" {level}:")


def _for_journal(_level: str, line: Mapping[str, object]) -> str:
    return printable(" ".join(as_sentence(line)))


def _for_terminal(level: str, line: Mapping[str, object], stream: TextIO) -> str:
    try:
        width = max(os.get_terminal_size(stream.fileno()).columns or 80, 40)
    except OSError:
        width = 80
    rows = [_time_and_level(level)]
    room = width - len(_INDENT)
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


def as_fields(line: Mapping[str, object]) -> list[str]:
    return [str(line["event"]), *(_field(name, value) for name, value in _shown(line).items())]


def as_sentence(line: Mapping[str, object]) -> list[str]:
    """In pieces, each of which is best kept on one line."""
    event = str(line["event"])
    values = {name: _say(name, value) for name, value in _shown(line).items()}
    sentence = _SENTENCES.get(event, "")
    names = {name for _, name, _, _ in Formatter().parse(sentence) if name}
    if not names or not names <= values.keys():
        return [*event.split(" "), *(_field(name, value) for name, value in values.items())]
    parts = {name: text.removesuffix(".") if f"{{{name}}}." in sentence else text for name, text in values.items()}
    if "records" in names and isinstance(records := line["records"], int):
        parts["records"] = say_count(records, "record")
    said = {*names, *_IMPLIED.get(event, ())}
    if "site" in values and values["site"] in values.get("path", ""):
        said.add("site")
    rest = [_field(name, value) for name, value in values.items() if name not in said]
    return [*f"{event}: {sentence.format_map(parts).replace('?. ', '? ')}".split(" "), *rest]


def _shown(line: Mapping[str, object]) -> dict[str, object]:
    hidden = ("event", ONLY_IN_JSON, *str(line.get(ONLY_IN_JSON, "")).split())
    return {name: value for name, value in line.items() if name not in hidden and value is not None}


def _say(name: str, value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float) and name in _SIZES:
        return say_size(value)
    if isinstance(value, int | float) and name in _DURATIONS:
        return "-" * (value < 0) + say_duration(value)
    return str(value)


def _field(name: str, value: object) -> str:
    text = str(value)
    return f"{name}={text}" if text and not {" ", '"'} & set(text) else f'{name}="' + text.replace('"', '\\"') + '"'
