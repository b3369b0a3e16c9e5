"""The commands that read configuration without running it: `check` and `import-ldm`."""

import os
import shlex
import shutil
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import tomli_w

from ..config import values
from ..config.ldmd import translate
from ..config.load import Loaded
from ..config.sections.pqact import Pqact
from ..config.settings import Config
from ..errors import ConfigError
from ..ldm.feedtypes import NEXRAD2
from ..ldm.messages import Spec
from ..ldm.posix import Selector
from ..ldm.product import WIRE_TEXT, Info
from ..level2.keys import parse_key
from ..outputs.build import build_outputs
from ..pqact.language.conf import Conf
from ..pqact.language.load import load_conf
from ..pqact.language.plan import Planner
from ..runtime.log import printable
from .common import config_file, load_config, read_flag


def check(arguments: Namespace) -> None:
    loaded = load_config(arguments)
    config, confs, errors = loaded.config, [], list(_unusable(loaded))
    if not loaded.stated and not config_file(arguments):
        raise ConfigError("there is nothing to check; give -c FILE, --pqact FILE or --ldmd-conf FILE")
    for settings in config.pqact:
        try:
            confs.append(load_conf(settings, config))
        except ConfigError as error:
            errors.append(str(error))
    build_outputs(config)
    warnings = loaded.warnings + [warning for conf in confs for warning in conf.warnings]
    if not config.has_source and not arguments.pqact:
        warnings.append("no upstream, server or bucket is configured, so only `pipe` can use this")
    for warning in warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)
    if errors:
        raise ConfigError("\n".join(errors))
    if arguments.match is not None:
        if not confs:
            raise ConfigError("--match needs a pqact file; give --pqact FILE, or [pqact] in the configuration")
        feed = read_flag("--feed", values.feedtype, arguments.feed)
        identifier = os.fsencode(arguments.match).decode(WIRE_TEXT)
        feed = NEXRAD2 if arguments.feed == "ANY" and parse_key(identifier) else feed
        info = Info(int(time.time()), 0, bytes(16), "localhost", feed, 0, identifier, 0)
        for settings, conf in zip(config.pqact, confs, strict=True):
            for line in _explain_matches(settings, conf, config, info):
                print(printable(line))
        return
    entries = sum(len(conf.entries) for conf in confs)
    print(f"ok; upstreams: {len(config.upstream)}, pqact entries: {entries}, warnings: {len(warnings)}")
    if config.assembly.enabled:
        sites = ", ".join(config.sites) or "all radars"
        print(f"volumes of {sites} go to {config.data_dir / config.output.layout.template}")
        print(f"retention {config.retention.describe()}")


def _unusable(loaded: Loaded) -> Iterator[str]:
    """Whatever the configuration names on this machine that could not be used."""
    config, where = loaded.config, loaded.where
    for name, directory in (("data_dir", config.data_dir), ("state_dir", config.state_path)):
        existing = next(path for path in (directory, *directory.parents) if os.path.exists(path))
        if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
            yield f"{where((name,))}: {name}: {existing} is not a directory that this user can write to"
            break
    for place, command in enumerate(config.command):
        if not shutil.which(command.run[0]):
            yield f"{where(('command', place, 'run'))}: the program {command.run[0]} cannot be found or run"
    for place, broker in enumerate(config.mqtt):
        for name, file in (("ca_file", broker.ca_file), ("password_file", broker.password_file)):
            if file and not os.access(file, os.R_OK):
                yield f"{where(('mqtt', place, name))}: {name}: {file} cannot be read"


def _explain_matches(settings: Pqact, conf: Conf, config: Config, info: Info) -> Iterator[str]:
    if not Selector([Spec(settings.feed, settings.pattern)]).selects(info):
        yield f"{settings.file}: the table's own feed or pattern leaves it out"
        return
    planner = Planner(settings.directory or config.data_dir, config.state_path)
    matches = {match.entry.where: match for match in conf.matches(info)}
    for entry in conf.entries:
        if entry.where not in matches:
            yield f"{entry.where}: no match" + ("" if entry.feed & info.feedtype else " (another feedtype)")
            continue
        try:
            words = [] if entry.action == "NOOP" else planner.plan(matches[entry.where], info)
            shown = shlex.join(os.fsdecode(word.encode(WIRE_TEXT)) for word in words)
        except ValueError as error:
            shown = f"is refused: {error}"
        yield " ".join([f"{entry.where}:", entry.action, *(f"-{o}" for o in sorted(entry.options)), shown]).rstrip()


def import_ldm(arguments: Namespace) -> None:
    file: Path = arguments.ldmd_conf
    translation = translate(file)
    print(f"# Translated from {printable(str(file))}.")
    for note in translation.notes:
        print(f"# {printable(note)}")
        print(f"warning: {printable(note)}", file=sys.stderr)
    document = translation.document()
    if not document:
        raise ConfigError(f"{file}: has no REQUEST, ACCEPT or EXEC of pqact, so nothing carries over")
    if translation.data_dir:
        print(f"\n{tomli_w.dumps({'data_dir': str(translation.data_dir)})}", end="")
    else:
        print("# No registry.xml beside it names LDM's data directory; set data_dir to that.")
    tables = [(f"[[{name}]]", table) for name in ("upstream", "pqact") for table in document.get(name, ())]
    if server := document.get("server"):
        tables += [
            ("[server]", {"listen": server["listen"]}),
            *(("[[server.rule]]", r) for r in server["rule"]),
        ]
    for header, table in tables:
        print(f"\n{header}\n{tomli_w.dumps(table)}", end="")
