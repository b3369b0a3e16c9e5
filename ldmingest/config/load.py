"""Builds the configuration: flags beat the environment, which beats the file."""

import difflib
import errno
from collections.abc import Callable, Iterator, Mapping
from dataclasses import MISSING, Field, dataclass, fields, replace
from pathlib import Path
from typing import Any

from ..errors import ConfigError
from ..level2.key_patterns import can_match_key
from ..level2.stations import suggest_site
from ..runtime.units import say_duration, say_size
from . import values
from .sections import Mode, Upstream
from .settings import Config
from .tomlfile import KeyPath, read_toml

PREFIX = "LDMINGEST_"
#: Where a default comes from, if there is no file.
NOWHERE = "configuration"


@dataclass(frozen=True, slots=True)
class Override:
    """A value that did not come from the TOML file. `origin` names the flag or variable."""

    key: tuple[str, ...]
    value: object
    origin: str
    #: It counts only where nothing else sets the key.
    is_fallback: bool = False


@dataclass(frozen=True, slots=True)
class Loaded:
    config: Config
    warnings: list[str]
    #: What was given, not defaulted: top-level keys and tables, and the keys of tables as in `output.layout`.
    stated: frozenset[str]
    #: The `file:line`, variable or flag that a key came from.
    where: Callable[[KeyPath], str]


def load(file: Path | None, environment: Mapping[str, str], flags: list[Override] | None = None) -> Loaded:
    """Raise ConfigError, with a line for each mistake."""
    document, lines = read_toml(file) if file else ({}, {})
    builder = _Builder(file, lines)
    overrides = [*_from_environment(environment), *(flags or [])]
    for override in sorted(overrides, key=lambda o: (o.origin.startswith(("-", "argument")), len(o.key))):
        builder.apply(document, override)
    config = builder.build(Config, document, ())
    if config is not None:
        if "data_dir" not in document:
            config = replace(config, data_dir=builder.folder / config.data_dir)
        config = replace(config, upstream=_named(config.upstream))
        builder.errors += [f"{builder.where(key)}: {problem}" for key, problem in _contradictions(config)]
    if config is None or builder.errors:
        raise ConfigError("\n".join(builder.errors))
    doubts = [*_doubts(config), *_unstated_feeds(config, document.get("upstream", []))]
    return Loaded(
        config,
        [*_misspelt_variables(environment), *(f"{builder.where(key)}: {doubt}" for key, doubt in doubts)],
        frozenset(_stated(document)),
        builder.where,
    )


def _stated(document: dict[str, Any]) -> Iterator[str]:
    for name, value in document.items():
        if value:
            yield name
        if isinstance(value, dict):
            yield from (f"{name}.{key}" for key in value)


def environment_names() -> dict[str, tuple[str, ...]]:
    """Each variable, and the key that it sets. One in an array of tables applies to all of them."""
    keys: list[tuple[str, ...]] = [("upstream",)]
    for outer in fields(Config):
        kind = outer.metadata.get("table") or outer.metadata.get("tables")
        if "read" in outer.metadata:
            keys.append((outer.name,))
        elif kind and outer.name != "command":
            keys += [(outer.name, inner.name) for inner in fields(kind) if "read" in inner.metadata]
    keys.remove(("exec", "run"))
    return {PREFIX + "_".join(key).upper(): key for key in keys}


def _from_environment(environment: Mapping[str, str]) -> Iterator[Override]:
    for name, key in environment_names().items():
        value = environment.get(name)
        # Compose passes unset variables as empty ones; only for a listener does that mean something.
        if value or (value == "" and key[-1] == "listen"):
            yield Override(key, value, name)


def _misspelt_variables(environment: Mapping[str, str]) -> Iterator[str]:
    known = [name.removeprefix(PREFIX) for name in environment_names()] + ["CONFIG", "MQTT_PASSWORD"]
    for name in (name.removeprefix(PREFIX) for name in environment if name.startswith(PREFIX)):
        if name not in known and (near := difflib.get_close_matches(name, known, 1, 0.8)):
            yield f"{PREFIX}{name} is not a setting; did you mean {PREFIX}{near[0]}?"


class _Builder:
    def __init__(self, file: Path | None, lines: dict[KeyPath, int]) -> None:
        self.errors: list[str] = []
        self.folder = file.absolute().parent if file else Path.cwd()
        self._file = file
        self._lines = lines
        self._origins: dict[KeyPath, str] = {}

    def apply(self, document: dict[str, Any], override: Override) -> None:
        name, *inner = override.key
        if override.is_fallback and _sets(document, override.key):
            return
        if not inner:
            document[name] = override.value
            if name == "upstream" and isinstance(override.value, str):
                document[name] = [{"address": a} for a in override.value.replace(",", " ").split()]
            self._origins[override.key] = override.origin
            return
        if name not in document:
            self._origins[name,] = override.origin
        section = document.setdefault(name, {})
        for place, entry in enumerate(section) if isinstance(section, list) else [(None, section)]:
            if isinstance(entry, dict):
                entry[inner[0]] = override.value
                self._origins[(name, inner[0]) if place is None else (name, place, inner[0])] = override.origin

    def _origin(self, key: KeyPath) -> str | None:
        return next((self._origins[key[:n]] for n in range(len(key), 0, -1) if key[:n] in self._origins), None)

    def where(self, key: KeyPath) -> str:
        line = next((self._lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in self._lines), 1)
        return self._origin(key) or (f"{self._file}:{line}" if self._file else NOWHERE)

    def _fail(self, key: KeyPath, problem: str) -> None:
        self.errors.append(f"{self.where(key)}: {problem}")

    def build(self, kind: type, given: object, at: KeyPath) -> Any:
        """An instance of `kind`, or None after noting why not."""
        title = ".".join(name for name in at if isinstance(name, str))
        if not isinstance(given, dict):
            return self._fail(at, f"{title} must be a table; start it with a line [{title}]")
        known = {field.name: field for field in fields(kind) if field.metadata}
        errors_before = len(self.errors)
        settings = {}
        for name, value in given.items():
            if name in known:
                settings[name] = self._value(known[name], value, (*at, name))
            else:
                self._fail((*at, name), _unknown_key(name, title, list(known)))
        if len(self.errors) > errors_before:
            return None
        for name, field in known.items():
            if name not in settings and field.default is MISSING and field.default_factory is MISSING:
                return self._fail(at, f"{title} needs the key {name}")
        try:
            return kind(**settings)
        except ValueError as error:
            return self._fail(at, f"{title}: {error}")

    def _value(self, field: "Field[Any]", value: object, at: KeyPath) -> object:
        if kind := field.metadata.get("table"):
            return self.build(kind, value, at)
        if kind := field.metadata.get("tables"):
            if isinstance(value, list):
                return tuple(self.build(kind, entry, (*at, place)) for place, entry in enumerate(value))
            return (self.build(kind, value, at),)
        try:
            setting = field.metadata["read"](value)
        except ValueError as error:
            origin = self._origin(at) or ""
            is_named = origin.lower().replace("-", "_").endswith(field.name)
            self._fail(at, str(error) if is_named else f"{field.name}: {error}")
            return None
        folder = Path.cwd() if self._origin(at) else self.folder
        if field.metadata["read"] is values.command_line and "/" in setting[0]:
            return (str(folder / setting[0]), *setting[1:])
        return folder / setting if isinstance(setting, Path) else setting


def _sets(document: dict[str, Any], key: tuple[str, ...]) -> bool:
    section = document.get(key[0])
    return key[1] in section if key[1:] and isinstance(section, dict) else key[0] in document


def _unknown_key(name: str, title: str, known: list[str]) -> str:
    problem = f"unknown key {name!r}" + (f" in [{title}]" if title else "")
    homes = [key[:-1] for key in environment_names().values() if key[-1] == name]
    if homes:
        return f"{problem}; it belongs " + (f"under [{homes[0][0]}]" if homes[0] else "above the first table")
    near = difflib.get_close_matches(name.lower(), known, 1, 0.5)
    return f"{problem}; " + (f"did you mean {near[0]!r}?" if near else f"the keys are {', '.join(known)}")


def _named(upstreams: tuple[Upstream, ...]) -> tuple[Upstream, ...]:
    """Give each a name of its own, for metrics and logs."""
    named: dict[str, Upstream] = {}
    for upstream in upstreams:
        name = base = upstream.name or str(upstream.address)
        for copy in range(2, len(upstreams) + 1):
            name = f"{base}#{copy}" if name in named else name
        named[name] = replace(upstream, name=name)
    return tuple(named.values())


def _contradictions(config: Config) -> Iterator[tuple[KeyPath, str]]:
    requests = [(u.address, u.feed, u.pattern) for u in config.upstream]
    for place, request in enumerate(requests):
        if request in requests[:place]:
            yield (
                ("upstream", place),
                f"{request[0]} is asked twice for the same; it would keep ending one link",
            )
    for place, upstream in enumerate(config.upstream):
        if upstream.mode is Mode.STANDBY and not any(other.feed & upstream.feed for other in config.upstream[:place]):
            yield ("upstream", place, "mode"), "a standby needs an upstream with the same feed listed before it"
    if _loops(config.data_dir):
        yield ("data_dir",), f"data_dir: {config.data_dir} leads through a symbolic link that loops"
    elif _loops(config.state_path):
        key = "state_dir" if config.state_dir else "data_dir"
        yield (key,), f"{key}: {config.state_path} leads through a symbolic link that loops"
    elif config.data_dir.resolve().is_relative_to(config.state_path.resolve()):
        yield ("state_dir",), "state_dir must not be data_dir or a folder above it"
    names_sites = config.sites or config.names_all_sites
    if config.bucket and config.bucket.role == "source" and not names_sites and not config.bucket.queue_url:
        cure = "add --sites KTLX, --sites all, or sites = [...]"
        yield ("bucket",), f"the bucket as a source needs a list of radars; {cure}"
    if not config.assembly.enabled:
        for name in ("command", "s3", "sns", "mqtt", "bucket"):
            if getattr(config, name):
                yield (name,), f"[{name}] needs assembly, which is turned off"
    for place, topic in enumerate(config.sns):
        if topic.bucket is None and not config.s3:
            yield ("sns", place), "sns needs the key bucket, or an [[s3]] output, to name in its messages"


def _loops(path: Path) -> bool:
    try:
        path.stat()
    except OSError as error:
        return error.errno == errno.ELOOP
    return False


def _doubts(config: Config) -> Iterator[tuple[KeyPath, str]]:
    """What is allowed, but throws data away or is likely a slip."""
    for site in config.sites:
        if near := suggest_site(site):
            yield ("sites",), f"{site} is not a radar that we know; did you mean {near.site} ({near.place})?"
    if (age := config.retention.max_age) and age < 600:
        yield ("retention", "max_age"), f'volumes are removed after only {say_duration(age)}; days are written "7d"'
    if (size := config.retention.max_size) and size < 20_000_000:
        yield ("retention", "max_size"), f'{say_size(size)} may not hold one volume; gigabytes are written "500GB"'
    relays = config.server is not None and config.server.feeds_downstreams
    if not config.assembly.enabled and not config.pqact and not relays:
        yield ("assembly", "enabled"), "assembly is off and there is no pqact file, so every product is discarded"


def _unstated_feeds(config: Config, written: dict[str, Any] | list[dict[str, Any]]) -> Iterator[tuple[KeyPath, str]]:
    tables = written if isinstance(written, list) else [written]
    for place, (upstream, table) in enumerate(zip(config.upstream, tables, strict=True)):
        if "feed" not in table and not can_match_key(upstream.pattern):
            doubt = f"the pattern {upstream.pattern!r} can match no radar record, and the feed is NEXRAD2 by default"
            yield ("upstream", place, "pattern"), f'{doubt}; name the feed, as in feed = "IDS|DDPLUS"'
