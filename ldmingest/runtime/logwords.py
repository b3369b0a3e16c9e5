"""The words of a log line, as `name=value` fields and as people like to read them."""

from collections.abc import Mapping
from string import Formatter

from .words import say_count, say_duration, say_size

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
