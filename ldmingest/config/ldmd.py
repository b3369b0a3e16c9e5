"""Translates an ldmd.conf into our settings, and names every line that does not carry over."""

import getopt
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from ..errors import ConfigError
from ..ldm.feedtypes import format_feedtype, parse_feedtype
from ..ldm.posix import Pattern, check_request_pattern, drop_leading_wildcards
from ..runtime.address import LDM_PORT, parse_address
from ..runtime.textfile import read_config_bytes

_FIELD = re.compile(r'#[^\n]*|"(?P<quoted>(?:\\.|[^"\\\n])*)"|(?P<bare>[^ \t\n]+)', re.DOTALL)
_KEYWORDS = ("REQUEST", "POLL", "ALLOW", "ACCEPT", "EXEC", "INCLUDE", "MULTICAST", "RECEIVE")
_NOT_CARRIED = {
    "ALLOW": "ldmingest does not feed downstream LDMs",
    "MULTICAST": "ldmingest does not speak LDM-7",
    "RECEIVE": "ldmingest does not speak LDM-7",
}


class _Entry(NamedTuple):
    file: Path
    line: int
    keyword: str
    fields: list[str]


@dataclass(slots=True)
class Translation:
    upstream: list[dict[str, Any]] = field(default_factory=list)
    pqact: list[dict[str, Any]] = field(default_factory=list)
    rules: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    listen: str = f"0.0.0.0:{LDM_PORT}"
    #: pqact's data directory, if LDM's registry names one.
    data_dir: Path | None = None

    def document(self) -> dict[str, Any]:
        """The settings, in the shape of our TOML file."""
        server = {"listen": self.listen, "rule": self.rules} if self.rules else None
        sections = {"upstream": self.upstream, "pqact": self.pqact, "server": server}
        return {name: section for name, section in sections.items() if section}


def translate(file: Path) -> Translation:
    translator = _Translator(file)
    errors = []
    for entry in _entries(file, ()):
        try:
            translator.take(entry)
        except (ValueError, getopt.GetoptError) as error:
            indented = next((word for word in entry.fields if word.upper() in _KEYWORDS), None)
            hint = f"; {indented} starts an entry only in column 1" if indented else ""
            errors.append(f"{entry.file}:{entry.line}: {entry.keyword}: {error}{hint}")
    if errors:
        raise ConfigError("\n".join(errors))
    return translator.result


def _entries(file: Path, including: tuple[Path, ...]) -> Iterator[_Entry]:
    for entry in _split(file):
        if entry.keyword != "INCLUDE":
            yield entry
            continue
        if len(entry.fields) != 1:
            raise ConfigError(f"{file}:{entry.line}: INCLUDE takes one path")
        included = file.parent / entry.fields[0]
        if included.resolve() in (*including, file.resolve()):
            raise ConfigError(f"{file}:{entry.line}: {included} includes itself")
        if not included.is_file():
            raise ConfigError(f"{file}:{entry.line}: INCLUDE: there is no file {included}")
        yield from _entries(included, (*including, file.resolve()))


def _split(file: Path) -> list[_Entry]:
    text = read_config_bytes(file).decode(errors="surrogateescape")
    entries: list[_Entry] = []
    line, counted = 1, 0
    for match in _FIELD.finditer(text):
        line, counted = line + text.count("\n", counted, match.start()), match.start()
        bare, quoted = match["bare"], match["quoted"]
        word = bare if quoted is None else re.sub(r"\\(.)", r"\1", quoted, flags=re.DOTALL)
        if word is None:
            continue
        if re.search("[\udc80-\udcff]", word):
            raise ConfigError(f"{file}:{line}: a field is not valid UTF-8; save the file as UTF-8")
        if bare and bare[0] in '"\u201c\u201d':
            raise ConfigError(f"{file}:{line}: a quote is typographic, or is not closed on its line")
        if bare and bare.upper() in _KEYWORDS and text[match.start() - 1 : match.start()] in ("", "\n"):
            entries.append(_Entry(file, line, bare.upper(), []))
        elif entries:
            entries[-1].fields.append(word)
        else:
            raise ConfigError(f"{file}:{line}: {word!r} is not one of {', '.join(_KEYWORDS)} in column 1")
    return entries


def _read_registry(file: Path) -> Callable[[str], str]:
    """Looks up a parameter in LDM's registry, which holds the defaults for ldmd.conf; empty if it is not set."""
    try:
        root = ElementTree.parse(file).getroot() if file.exists() else ElementTree.Element("registry")
    except (ElementTree.ParseError, OSError, LookupError, ValueError) as error:
        raise ConfigError(f"{file}: LDM's registry cannot be read: {error}") from None
    return lambda name: root.findtext(name, "").strip()


class _Translator:
    def __init__(self, file: Path) -> None:
        self.result = Translation()
        self._folder = file.absolute().parent
        self._requested: dict[tuple[str, str], int] = {}
        registry = _read_registry(self._folder / "registry.xml")
        self._pqact_file = registry("pqact/config-path") or "etc/pqact.conf"
        self._port = registry("server/port") or str(LDM_PORT)
        self.result.listen = f"{registry('server/ip-addr') or '0.0.0.0'}:{self._port}"
        if data_dir := registry("pqact/datadir-path"):
            self.result.data_dir = self._home / data_dir

    def take(self, entry: _Entry) -> None:
        if entry.keyword == "ALLOW":  # checked, because a misspelt line after it would become its fields
            if not 2 <= len(entry.fields) <= 4:
                raise ValueError(f"takes 2 to 4 fields, but has {len(entry.fields)}: {' '.join(entry.fields)}")
            parse_feedtype(entry.fields[0])
        if entry.keyword in _NOT_CARRIED:
            self._skip(entry, _NOT_CARRIED[entry.keyword])
        elif entry.keyword == "ACCEPT":
            self._accept(entry)
        elif entry.keyword == "EXEC":
            self._exec(entry)
        else:
            self._request(entry)

    def _note(self, entry: _Entry, note: str) -> None:
        self.result.notes.append(f"{entry.file}:{entry.line}: {note}")

    def _skip(self, entry: _Entry, reason: str) -> None:
        self._note(entry, f"{entry.keyword} {' '.join(entry.fields)} does not carry over: {reason}")

    def _request(self, entry: _Entry) -> None:
        if len(entry.fields) not in (3, 4):
            raise ValueError(f"takes a feedtype, a pattern and a host, but has {len(entry.fields)} fields")
        feed, pattern = parse_feedtype(entry.fields[0]), drop_leading_wildcards(entry.fields[1])
        check_request_pattern(pattern)
        host, colon, port = entry.fields[2].partition(":")
        if colon and re.fullmatch("0[xX][0-9a-fA-F]+|0[0-7]+", port):  # a C integer
            port = str(int(port, 16 if "x" in port.lower() else 8))
        address = str(parse_address(f"{host}:{port if colon else self._port}")).removesuffix(f":{LDM_PORT}")
        already = self._requested.get((address, pattern), 0)
        self._requested[address, pattern] = already | feed
        if not feed & ~already:
            self._skip(entry, "it adds nothing to the requests before it")
            return
        if feed & already:
            self._note(entry, f"{format_feedtype(feed & already)} is already requested from {address}")
        request = {"address": address, "feed": format_feedtype(feed & ~already), "pattern": pattern}
        repeats = any((u["feed"], u["pattern"]) == (request["feed"], pattern) for u in self.result.upstream)
        self.result.upstream.append(request | {"mode": "alternate" if repeats else "primary"})

    def _accept(self, entry: _Entry) -> None:
        if len(entry.fields) != 3:
            raise ValueError(f"takes a feedtype, a pattern and a host pattern, but has {len(entry.fields)} fields")
        feed, pattern, hosts = entry.fields
        pattern = drop_leading_wildcards(pattern)
        check_request_pattern(pattern)
        Pattern(hosts)
        if not (hosts.lstrip("(").startswith("^") and hosts.rstrip(")").endswith("$")):
            self._note(entry, f"the host pattern {hosts!r} is not anchored with ^ and $, so longer names fit too")
        if re.search(r"(?<=[A-Za-z0-9])\.(?=[A-Za-z0-9])", hosts):
            self._note(entry, f"in the host pattern {hosts!r} a dot fits any character; in quotes write \\\\.")
        self.result.rules.append({"hosts": hosts, "feed": format_feedtype(parse_feedtype(feed)), "pattern": pattern})

    def _exec(self, entry: _Entry) -> None:
        if len(entry.fields) != 1:
            raise ValueError("takes one command, in quotes")
        words = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', entry.fields[0])]
        if not words or Path(words[0]).name != "pqact":
            self._skip(entry, "run that program as a service of its own")
            return
        options, files = getopt.gnu_getopt(words[1:], "vxel:d:f:q:o:p:i:t:")
        if len(files) > 1:
            raise ValueError("pqact takes one configuration file")
        table: dict[str, Any] = {"file": str(self._find(files[0] if files else self._pqact_file))}
        for option, value in options:
            if option == "-f":
                table["feed"] = format_feedtype(parse_feedtype(value))
            elif option == "-p":
                table["pattern"] = Pattern(drop_leading_wildcards(value)).text
            elif option == "-d":
                table["directory"] = str(self._home / value)
            elif option == "-t" and value.isdecimal() and int(value):
                table["pipe_timeout"] = f"{value}s"
            else:
                self._note(entry, f"pqact's option {option} does not carry over")
        self.result.pqact.append(table)

    @property
    def _home(self) -> Path:
        """LDM runs its programs in its home directory, of which `etc` is a child."""
        return self._folder.parent if self._folder.name == "etc" else self._folder

    def _find(self, name: str) -> Path:
        places = (self._home / name, self._folder / name, self._folder / Path(name).name)
        if Path(name).is_absolute():
            return places[0]
        return next((place for place in places if place.exists()), places[0])
