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
from ..sections import Queue, Rtstats
from .site import INGESTER_NAMES, QUEUE_PROGRAMS, LdmSite
from .syntax import COMMENTS, KEYWORDS, LdmdEntry, read_entries

Table = dict[str, Any]
_USUAL_LATENCY = 3600
_USUAL_MAX_CLIENTS = 256


@dataclass(slots=True)
class Translation:
    """The tables have the shape that they have in our TOML file."""

    site: LdmSite
    upstream: list[Table] = field(default_factory=list)
    pqact: list[Table] = field(default_factory=list)
    accept_rules: list[Table] = field(default_factory=list)
    allow_rules: list[Table] = field(default_factory=list)
    #: The keys of `[server]` other than its rules.
    server: Table = field(default_factory=dict)
    rtstats: list[Table] = field(default_factory=list)
    #: They are turned off, since a program that ldmingest starts again and again may do harm that it did not in LDM.
    programs: list[Table] = field(default_factory=list)
    queue: Table = field(default_factory=dict)
    #: pqact's data directory, if LDM's registry names one.
    data_dir: Path | None = None
    data_dir_is_home: bool = False
    #: It is only offered, since it removes files.
    scour: Table = field(default_factory=dict)
    #: By a table's `id`: the site's comments on it, and for a pqact that reads another queue, that queue.
    comments: dict[int, list[str]] = field(default_factory=dict)
    other_queues: dict[int, Path] = field(default_factory=dict)
    #: The files of the pqacts with -o, which start by the clock and not where they stopped.
    tables_with_offset: list[str] = field(default_factory=list)
    #: The comments that belong to no table.
    other_comments: list[str] = field(default_factory=list)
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
        sections: Table = {"upstream": self.upstream, "pqact": self.pqact, "server": server, "exec": self.programs}
        sections["rtstats"] = self.rtstats[0] if len(self.rtstats) == 1 else self.rtstats
        if self.pqact or server:
            sections["queue"] = self.queue
        if self.site.registry.exists and any(sections.values()):
            sections["ldm"] = {"conf": str(self.site.conf)}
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
    return translator.finish()


class _Translator:
    def __init__(self, file: Path) -> None:
        site = self._site = LdmSite(file)
        self.result = Translation(site)
        self._folder = site.folder
        self._home = site.home
        self._registry = site.registry
        self._requested: dict[tuple[str, str], int] = {}
        #: Those that the next table is to get.
        self._comments: list[str] = []
        self._port = self._registry.text("server/port") or str(LDM_PORT)
        self._backlog = self._read_backlog()
        self._read_server()
        self._read_data_dir()
        self._read_scour()
        self._read_queue()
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
            server["max_connections"] = most
        if registry.text("server/enable-anti-DOS").lower() in ("false", "no", "0"):
            server["overlap_rule"] = False

    def _read_data_dir(self) -> None:
        if data_dir := self._site.data_dir:
            self.result.data_dir = data_dir
            is_ours = os.path.realpath(data_dir) == os.path.realpath(os.path.expanduser("~"))
            self.result.data_dir_is_home = is_ours or self._site.is_home(data_dir)

    def _read_scour(self) -> None:
        if not (file := self._site.scour_file):
            return
        scour = self.result.scour
        scour["file"] = str(file)
        if exclude_file := next(filter(os.path.isfile, self._site.exclude_files), None):
            scour["exclude_file"] = str(exclude_file)
        if self.result.data_dir:  # which stays right if the volumes get a data_dir of their own
            scour["directory"] = str(self.result.data_dir)

    def _read_queue(self) -> None:
        if written := self._registry.text("queue/size"):
            size = f"{written.upper()}B"
            try:
                _read_setting(Queue, "max_size", size)
                self.result.queue["max_size"] = size
            except ValueError:
                self._registry.warn("queue/size", f"the queue's size, {written!r}, does not carry over")
                self.result.left.append("the queue's size")

    def finish(self) -> Translation:
        self.result.other_comments += self._comments
        return self.result

    def _add(self, tables: list[Table], table: Table) -> None:
        tables.append(table)
        self.result.comments[id(table)] = self._comments
        self._comments = []

    def take(self, entry: LdmdEntry) -> None:
        self._comments += entry.comments
        if entry.keyword == COMMENTS:
            return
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
        self.result.other_comments += [*self._comments, f" not carried over: {entry.keyword} {' '.join(entry.fields)}"]
        self._comments = []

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
        self._add(self.result.upstream, request | {"mode": "alternate" if repeats else "primary"} | self._backlog)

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
        self._add(self.result.accept_rules, {"hosts": hosts, "feed": feed, "pattern": pattern})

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
            self.result.left.append("an ALLOW line's pattern")
            rule["exclude"] = ".*"
        if rule.get("exclude") == "":
            self._warn(entry, "an empty NOT pattern excludes every product, as in LDM")
        self._add(self.result.allow_rules, rule)

    def _exec(self, entry: LdmdEntry) -> None:
        if len(entry.fields) != 1:
            raise ValueError("takes one command, in quotes")
        words = [word.replace('"', "") for word in re.findall(r'(?:"[^"]*"|\S)+', entry.fields[0])] or [""]
        program = Path(words[0]).name
        if program == "pqact":
            self._pqact(entry, words[1:])
        elif program == "rtstats":
            try:
                self._rtstats(entry, words[1:])
            except (ValueError, getopt.GetoptError) as error:
                self._leave(entry, "EXEC rtstats", str(error))
        elif program in INGESTER_NAMES or not QUEUE_PROGRAMS.isdisjoint(Path(word).name for word in words):
            self._leave(entry, f"EXEC {program}", "it works on LDM's queue file, which nothing will read or fill")
        elif not program:
            self._leave(entry, "EXEC", "it names no program")
        else:
            run = [str(self._home / words[0]) if "/" in words[0] else words[0], *words[1:]]
            self._add(self.result.programs, {"run": run, "directory": str(self._home), "enabled": False})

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
            elif option == "-q" and os.path.realpath(self._home / value) == os.path.realpath(self._site.queue):
                pass
            else:
                self._warn(entry, f"pqact's option {option} does not carry over")
                if option in ("-q", "-e"):  # the others change only the log, the polling and the first start
                    self.result.left.append(f"pqact {option}")
                if option == "-o":
                    self.result.tables_with_offset.append(table["file"])
                if option == "-q":
                    self.result.other_queues[id(table)] = self._home / value
        self._add(self.result.pqact, table)

    def _rtstats(self, entry: LdmdEntry, arguments: list[str]) -> None:
        options = dict(getopt.gnu_getopt(arguments, "vxl:p:f:q:o:i:H:h:P:")[0])
        if "-h" not in options:
            raise ValueError("it names no collector with -h")
        table: Table = {"address": _address(options.pop("-h"), options.pop("-P", str(LDM_PORT)))}
        if name := options.pop("-H", None) or self._site.host:
            table["hostname"] = _read_setting(Rtstats, "hostname", name)
        for option, value in options.items():
            if option in ("-f", "-p"):
                table |= _filter(option, value)
            else:
                self._warn(entry, f"rtstats' option {option} does not carry over")
        self._add(self.result.rtstats, table)

    def _find(self, name: str) -> Path:
        places = (self._home / name, self._folder / name, self._folder / Path(name).name)
        if Path(name).is_absolute():
            return places[0]
        return next(filter(os.path.exists, places), places[0])


def _read_setting(section: Any, key: str, written: str) -> object:
    """Raises ValueError here, where the line can be left out, rather than when the settings are loaded."""
    return section.__dataclass_fields__[key].metadata["read"](written)


def _filter(option: str, value: str) -> dict[str, str]:
    if option == "-f":
        return {"feed": format_feedtype(values.feedtype(value))}
    return {"pattern": Pattern(drop_leading_wildcards(value)).text}


def _address(host: str, port: str) -> str:
    if re.fullmatch("0[xX][0-9a-fA-F]+|0[0-7]+", port):  # a C integer
        port = str(int(port, 16 if "x" in port.lower() else 8))
    return str(parse_address(f"{host}:{port}")).removesuffix(f":{LDM_PORT}")
