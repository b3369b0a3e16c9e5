"""Translates an ldmd.conf into our settings, and names every line that does not carry over."""

import getopt
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...errors import ConfigError
from ...ldm.feedtypes import format_feedtype, parse_feedtype
from ...ldm.posix import Pattern, check_request_pattern, drop_leading_wildcards
from ...runtime.address import LDM_PORT, parse_address
from ...runtime.textfile import Finding, summarize
from ...runtime.units import say_duration
from .. import values
from ..sections import Rtstats
from .registry import Registry
from .syntax import KEYWORDS, LdmdEntry, read_entries

Table = dict[str, Any]
_USUAL_LATENCY = 3600
_USUAL_MAX_CLIENTS = 256


@dataclass(slots=True)
class Translation:
    """The tables have the shape that they have in our TOML file."""

    upstream: list[Table] = field(default_factory=list)
    pqact: list[Table] = field(default_factory=list)
    accept_rules: list[Table] = field(default_factory=list)
    allow_rules: list[Table] = field(default_factory=list)
    #: The keys of `[server]` other than its rules.
    server: Table = field(default_factory=dict)
    rtstats: Table = field(default_factory=dict)
    #: pqact's data directory, if LDM's registry names one.
    data_dir: Path | None = None
    data_dir_is_home: bool = False
    #: These two are only offered, since one removes files and the other takes disk space.
    scour: Table = field(default_factory=dict)
    queue: Table = field(default_factory=dict)
    #: The programs and kinds of line that do not carry over.
    left: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        return summarize(self.findings)

    def document(self) -> Table:
        server = {}
        if self.accept_rules or self.allow_rules:
            # Before the ALLOW lines were served, such a site ran without the port.
            waits = {} if self.accept_rules else {"wait_for_port": True}
            rules = {"rule": self.accept_rules, "allow_rule": self.allow_rules}
            server = self.server | waits | {name: tables for name, tables in rules.items() if tables}
        sections = {"upstream": self.upstream, "pqact": self.pqact, "server": server, "rtstats": self.rtstats}
        return {name: section for name, section in sections.items() if section}


def translate(file: Path) -> Translation:
    translator = _Translator(file)
    errors = []
    for entry in read_entries(file):
        try:
            translator.take(entry)
        except (ValueError, getopt.GetoptError) as error:
            indented = next((word for word in entry.fields if word.upper() in KEYWORDS), None)
            hint = f"; {indented} starts an entry only in column 1" if indented else ""
            errors.append(Finding(entry.file, entry.line, f"{entry.keyword}: {error}{hint}"))
    if errors:
        raise ConfigError("\n".join(summarize(errors)))
    return translator.result


class _Translator:
    def __init__(self, file: Path) -> None:
        self.result = Translation()
        self._folder = file.absolute().parent
        #: LDM runs its programs in its home directory, of which `etc` is a child.
        self._home = self._folder.parent if self._folder.name == "etc" else self._folder
        self._requested: dict[tuple[str, str], int] = {}
        self._registry = Registry(self._folder / "registry.xml")
        self._port = self._registry.text("server/port") or str(LDM_PORT)
        self._backlog = self._read_backlog()
        self._read_server()
        self._read_data_dir()
        self._read_offers()
        self.result.findings += self._registry.findings

    def _read_backlog(self) -> Table:
        offset = self._registry.number("server/time-offset")
        latency = self._registry.number("server/max-latency", 1)
        if latency and latency != _USUAL_LATENCY:
            source = "max-latency" if offset is None else "time-offset"
            self._registry.warn(
                "server/max-latency",
                f"LDM discards products that are later than max-latency ({say_duration(latency)}), but ldmingest "
                f"keeps them; how far back it asks is backlog, taken from {source}",
            )
        backlog = latency if offset is None else offset
        return {} if backlog in (None, _USUAL_LATENCY) else {"backlog": f"{backlog}s"}

    def _read_server(self) -> None:
        registry = self._registry
        server = self.result.server
        server["listen"] = f"{registry.text('server/ip-addr') or '0.0.0.0'}:{self._port}"
        try:
            parse_address(server["listen"], listening=True)
        except ValueError as error:
            registry.warn("server/ip-addr", f"{error}, so nothing listens")
            server["listen"] = ""
        if (most := registry.number("server/max-clients", 1)) not in (None, _USUAL_MAX_CLIENTS):
            server["max_downstreams"] = most
        if registry.text("server/enable-anti-DOS").lower() in ("false", "no", "0"):
            server["overlap_rule"] = False

    def _read_data_dir(self) -> None:
        if not (written := self._registry.text("pqact/datadir-path")):
            return
        self.result.data_dir = self._home / written
        homes = [self._home, Path(os.path.expanduser("~"))]
        if (own_file := Path(self._registry.text("server/config-path"))).parent.name == "etc":
            homes.append(self._home / own_file.parent.parent)  # the files may be a copy, in another place
        self.result.data_dir_is_home = os.path.realpath(self.result.data_dir) in map(os.path.realpath, homes)

    def _read_offers(self) -> None:
        for key, name, usual in (("file", "config", "scour.conf"), ("exclude_file", "exclude", "scour_excludes.conf")):
            written = self._registry.text(f"scour/{name}-path") or usual
            places = (self._home / written, self._folder / Path(written).name)
            if not (found := next(filter(os.path.isfile, places), None)):
                break
            self.result.scour[key] = str(found)
        if self.result.scour and self.result.data_dir:  # which stays right if the volumes get a data_dir of their own
            self.result.scour["directory"] = str(self.result.data_dir)
        if size := re.fullmatch("([0-9]+)([KMG]?)", self._registry.text("queue/size").upper()):
            self.result.queue["max_size"] = f"{size[1]}{size[2]}B"

    def take(self, entry: LdmdEntry) -> None:
        if entry.keyword in ("REQUEST", "POLL"):
            self._request(entry)
        elif entry.keyword == "ALLOW":
            self._allow(entry)
        elif entry.keyword == "ACCEPT":
            self._accept(entry)
        elif entry.keyword == "EXEC":
            self._exec(entry)
        else:
            self._leave(entry, entry.keyword, "ldmingest does not speak LDM-7")

    def _warn(self, entry: LdmdEntry, cause: str) -> None:
        self.result.findings.append(Finding(entry.file, entry.line, cause))

    def _leave(self, entry: LdmdEntry, what: str, reason: str) -> None:
        self._warn(entry, f"{what} does not carry over: {reason}")
        self.result.left.append(what)

    def _pattern(self, entry: LdmdEntry, written: str) -> str:
        if "\n" in written:
            self._warn(entry, "the line break in the quotes is part of the pattern, as in LDM; no product has one")
        return drop_leading_wildcards(written)

    def _request(self, entry: LdmdEntry) -> None:
        if len(entry.fields) not in (3, 4):
            raise ValueError(f"takes a feedtype, a pattern and a host, but has {len(entry.fields)} fields")
        feed = parse_feedtype(entry.fields[0])
        pattern = self._pattern(entry, entry.fields[1])
        check_request_pattern(pattern)
        host, colon, port = entry.fields[2].partition(":")
        address = _address(host, port if colon else self._port)
        already = self._requested.get((address, pattern), 0)
        self._requested[address, pattern] = already | feed
        if not feed & ~already:
            self._warn(entry, "the request is left out, because it adds nothing to the requests before it")
            return
        if feed & already:
            self._warn(entry, f"{format_feedtype(feed & already)} is already requested from {address}")
        request = {"address": address, "feed": format_feedtype(feed & ~already), "pattern": pattern}
        repeats = any((u["feed"], u["pattern"]) == (request["feed"], pattern) for u in self.result.upstream)
        self.result.upstream.append(request | {"mode": "alternate" if repeats else "primary"} | self._backlog)

    def _hosts(self, entry: LdmdEntry, written: str) -> str:
        values.pattern(hosts := self._pattern(entry, written))
        if not (hosts.lstrip("(").startswith("^") and hosts.rstrip(")").endswith("$")):
            self._warn(entry, "the host pattern is not anchored with ^ and $, so longer names and addresses fit too")
        if re.search(r"(?<=[A-Za-z0-9])\.(?=[A-Za-z0-9])", hosts):
            self._warn(entry, r"a dot in the host pattern fits any character; write \. or, in quotes, \\.")
        return hosts

    def _accept(self, entry: LdmdEntry) -> None:
        if len(entry.fields) != 3:
            raise ValueError(f"takes a feedtype, a pattern and a host pattern, but has {len(entry.fields)} fields")
        feed = format_feedtype(parse_feedtype(entry.fields[0]))
        pattern = self._pattern(entry, entry.fields[1])
        check_request_pattern(pattern)
        hosts = self._hosts(entry, entry.fields[2])
        self.result.accept_rules.append({"hosts": hosts, "feed": feed, "pattern": pattern})

    def _allow(self, entry: LdmdEntry) -> None:
        """A bad pattern is no error, since such a file has always run; but it must let nothing out."""
        if not 2 <= len(entry.fields) <= 4:
            raise ValueError(f"takes 2 to 4 fields, but has {len(entry.fields)}: {' '.join(entry.fields)}")
        feed = parse_feedtype(entry.fields[0])
        try:
            values.feedtype(entry.fields[0])
            hosts = self._hosts(entry, entry.fields[1])
        except ValueError as error:
            self._leave(entry, "ALLOW", str(error))
            return
        rule = {"hosts": hosts, "feed": format_feedtype(feed)}
        try:
            for key, written in zip(("pattern", "exclude"), entry.fields[2:], strict=False):
                values.pattern(pattern := self._pattern(entry, written))
                rule[key] = pattern
        except ValueError as error:
            self._warn(entry, f"these hosts get nothing: {error}")
            rule["exclude"] = ".*"
        if rule.get("exclude") == "":
            self._warn(entry, "an empty NOT pattern excludes every product, as in LDM")
        self.result.allow_rules.append(rule)

    def _exec(self, entry: LdmdEntry) -> None:
        if len(entry.fields) != 1:
            raise ValueError("takes one command, in quotes")
        words = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', entry.fields[0])] or [""]
        program = Path(words[0]).name
        if program == "pqact":
            self._pqact(entry, words[1:])
        elif program == "rtstats":
            try:
                self._rtstats(entry, words[1:])
            except (ValueError, getopt.GetoptError) as error:
                self._leave(entry, "EXEC rtstats", str(error))
        else:
            self._leave(entry, f"EXEC {program}", "run it as a service of its own, unless it needs LDM's queue")

    def _pqact(self, entry: LdmdEntry, arguments: list[str]) -> None:
        options, files = getopt.gnu_getopt(arguments, "vxel:d:f:q:o:p:i:t:")
        if len(files) > 1:
            raise ValueError("pqact takes one configuration file")
        name = files[0] if files else self._registry.text("pqact/config-path") or "etc/pqact.conf"
        table: Table = {"file": str(self._find(name))}
        for option, value in options:
            if option in ("-f", "-p"):
                table |= _filter(option, value)
            elif option == "-d":
                table["directory"] = str(self._home / value)
            elif option == "-t" and value.isdecimal() and int(value):
                table["pipe_timeout"] = f"{value}s"
            else:
                self._warn(entry, f"pqact's option {option} does not carry over")
        self.result.pqact.append(table)

    def _rtstats(self, entry: LdmdEntry, arguments: list[str]) -> None:
        options = dict(getopt.gnu_getopt(arguments, "vxl:p:f:q:o:i:H:h:P:")[0])
        if "-h" not in options:
            raise ValueError("it names no collector with -h")
        table = {"address": _address(options.pop("-h"), options.pop("-P", str(LDM_PORT)))}
        if self.result.rtstats:
            raise ValueError(f"there is only one collector, and that is {self.result.rtstats['address']}")
        if name := options.pop("-H", None) or self._registry.text("hostname"):
            table["hostname"] = _host_name(name)
        for option, value in options.items():
            if option in ("-f", "-p"):
                table |= _filter(option, value)
            else:
                self._warn(entry, f"rtstats' option {option} does not carry over")
        self.result.rtstats = table

    def _find(self, name: str) -> Path:
        places = (self._home / name, self._folder / name, self._folder / Path(name).name)
        if Path(name).is_absolute():
            return places[0]
        return next(filter(os.path.exists, places), places[0])


def _host_name(name: str) -> str:
    """Raises ValueError here, where the line can be left out, rather than when the settings are loaded."""
    return str(Rtstats.__dataclass_fields__["hostname"].metadata["read"](name))


def _filter(option: str, value: str) -> dict[str, str]:
    if option == "-f":
        return {"feed": format_feedtype(values.feedtype(value))}
    return {"pattern": Pattern(drop_leading_wildcards(value)).text}


def _address(host: str, port: str) -> str:
    if re.fullmatch("0[xX][0-9a-fA-F]+|0[0-7]+", port):  # a C integer
        port = str(int(port, 16 if "x" in port.lower() else 8))
    return str(parse_address(f"{host}:{port}")).removesuffix(f":{LDM_PORT}")
