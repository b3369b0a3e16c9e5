"""`check`: reads a configuration and all that it names, without running it."""

import errno
import os
import shlex
import shutil
import sys
import time
from argparse import ArgumentParser, Namespace
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from ..config import values
from ..config.ldmd import translate
from ..config.ldmd.site import LdmSite, find_site
from ..config.load import Loaded
from ..config.sections import Pqact
from ..config.settings import Config
from ..config.tomlfile import KeyPath
from ..errors import ConfigError
from ..ldm.feedtypes import NEXRAD2, format_feedtype
from ..ldm.messages import Spec
from ..ldm.posix import Selector
from ..ldm.product import WIRE_TEXT, Info
from ..level2.keys import parse_key
from ..outputs.build import build_outputs, doubts_about
from ..pqact.language.conf import FILE_ACTIONS, Action, Conf, Match
from ..pqact.language.load import load_conf
from ..pqact.language.plan import Planner
from ..pqact.scour.conf import read_scour_conf
from ..pqact.scour.preview import Preview, preview
from ..runtime.logformat import printable
from ..runtime.textfile import summarize
from ..sources.ldm.requests import requests_for
from .common import add_site_flags, add_source_flags, config_file, is_service_config, load_config, read_flag
from .moving.survey import Survey, judge_by_service_path
from .unit import closed_to_service, read_unit, unit_runs


def add_check_flags(parser: ArgumentParser) -> None:
    add_site_flags(parser)
    add_source_flags(parser)
    parser.add_argument(
        "--match", metavar="IDENT", help="show what each pqact rule would do with the product of this name"
    )
    parser.add_argument("--feed", default="ANY", help="that product's feed (default: every rule's own)")
    parser.add_argument("--list-scoured", action="store_true", help="name every file that scour would remove now")
    parser.add_argument(
        "--crontab",
        metavar="FILE",
        type=Path,
        action="append",
        help="look for calls of LDM's programs in these cron jobs, as `crontab -l` prints them; may be repeated",
    )


def check(arguments: Namespace) -> None:
    loaded = load_config(arguments)
    config = loaded.config
    confs = list[Conf]()
    scoured = Preview()
    _require_something(loaded, arguments)
    site = find_site(config) or (LdmSite(Path.home() / "etc/ldmd.conf") if arguments.crontab else None)
    unit = read_unit() if site or is_service_config(arguments) else {}
    if not (is_service_config(arguments) or unit_runs(unit, config_file(arguments) or arguments.ldmd_conf)):
        unit = {}
    # A service writes as its own user, so what we may write says nothing.
    errors = [*([] if unit.get("User") else _unwritable(loaded)), *_unusable(loaded), *_unreachable(loaded)]
    judge_by_service_path(site, unit)
    survey = site and Survey(config, site, translate(arguments.ldmd_conf) if arguments.ldmd_conf else None)
    for settings in config.pqact:
        try:
            confs.append(load_conf(settings, config))
        except ConfigError as error:
            errors.append(str(error))
        else:
            if survey:
                survey.look_at_table(confs[-1], settings.directory or config.data_dir)
    if survey:
        survey.look_at_crontabs(arguments.crontab or ())
    if config.scour and arguments.match is None:
        try:
            scoured = preview(read_scour_conf(config.scour, config), every_file=arguments.list_scoured)
        except ConfigError as error:
            errors.append(str(error))
    warnings = [
        *loaded.warnings,
        *_overlaps(loaded),
        *closed_to_service(config, unit),
        *doubts_about(build_outputs(config)),
        *(warning for conf in confs for warning in conf.warnings),
        *summarize(scoured.doubts),
        *(survey.warnings if survey else ()),
    ]
    if not config.has_source and not arguments.pqact:
        warnings.append("no upstream, server or bucket is configured, so only `pipe` and `insert` can feed this")
    warnings = list(dict.fromkeys(warnings))  # several tables may run one file
    for warning in warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)
    if errors:
        raise ConfigError("\n".join(dict.fromkeys(errors)))
    if arguments.match is not None:
        lines = list(explain_identifier(arguments, config, confs))
    else:
        entries = sum(len(conf.entries) for conf in confs)
        lines = [f"ok; upstreams: {len(config.upstream)}, pqact entries: {entries}, warnings: {len(warnings)}"]
        lines += [*_describe_volumes(config), *scoured.lines]
        lines += dict.fromkeys(f"note: {note}" for conf in confs for note in conf.notes)
        if survey:
            lines += survey.sum_up()
    for line in lines:
        print(printable(line))


def _require_something(loaded: Loaded, arguments: Namespace) -> None:
    """A stray variable, such as one for the log's format, is no configuration."""
    config = loaded.config
    has_flags = any(loaded.where((name,)).startswith("-") for name in loaded.stated)
    if config_file(arguments) or has_flags or config.has_source or config.pqact or config.scour:
        return
    if arguments.ldmd_conf:
        raise ConfigError(
            f"{arguments.ldmd_conf}: has no REQUEST, ALLOW, ACCEPT or pqact, so there is nothing to check"
        )
    raise ConfigError("there is nothing to check; give -c FILE, --pqact FILE or --ldmd-conf FILE")


def _describe_volumes(config: Config) -> Iterator[str]:
    if not config.assembly.enabled:
        yield "assembly is off, so no volumes are made"
        return
    sites = ", ".join(config.sites) or "all radars"
    yield f"volumes of {sites} go to {config.data_dir / config.output.layout.template}"
    yield f"retention {config.retention.describe()}"


def _overlaps(loaded: Loaded) -> Iterator[str]:
    """An LDM lets one address have each feed only once for each text of a pattern."""
    config = loaded.config
    asked: Counter[tuple[str, str]] = Counter()
    for place, upstream in enumerate(config.upstream):
        for spec in chain.from_iterable(requests_for(upstream, config.sites)):
            request = str(upstream.address).lower(), spec.pattern
            if shared := asked[request] & spec.feedtype:
                yield (
                    f"{loaded.where(('upstream', place))}: two requests to {upstream.address} overlap: both ask for "
                    f"{format_feedtype(shared)} with the same pattern, so an LDM will end or narrow one of them; "
                    "take that feed out of one, or put extra parentheses around one pattern"
                )
            asked[request] |= spec.feedtype


def _unwritable(loaded: Loaded) -> Iterator[str]:
    config = loaded.config
    where = loaded.where
    for name, directory in (("data_dir", config.data_dir), ("state_dir", config.state_path)):
        existing = next(path for path in (directory, *directory.parents) if os.path.exists(path))
        if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
            yield f"{where((name,))}: {name}: {existing} is not a directory that this user can write to"
            break


def _unusable(loaded: Loaded) -> Iterator[str]:
    """The programs and files that the configuration names and that could not be used."""
    config = loaded.config
    where = loaded.where
    for place, command in enumerate(config.command):
        if not shutil.which(command.run[0]):
            yield f"{where(('command', place, 'run'))}: the program {command.run[0]} cannot be found or run"
    for place, program in enumerate(config.exec):
        if program.enabled and "/" in program.run[0] and not shutil.which(program.run[0]):
            yield f"{where(('exec', place, 'run'))}: the program {program.run[0]} cannot be found or run"
    for place, broker in enumerate(config.mqtt):
        for name, file in (("ca_file", broker.ca_file), ("password_file", broker.password_file)):
            if file and not os.access(file, os.R_OK):
                yield f"{where(('mqtt', place, name))}: {name}: {file} cannot be read"


def _unreachable(loaded: Loaded) -> Iterator[str]:
    """The folders of pqact and scour that can be neither found nor made, as behind a link that loops."""
    config = loaded.config
    folders: dict[KeyPath, Path | None] = {("pqact", n, "directory"): t.directory for n, t in enumerate(config.pqact)}
    folders["scour", "directory"] = config.scour.directory if config.scour else None
    for key, folder in folders.items():
        try:
            if folder:
                folder.stat()
        except OSError as error:
            if error.errno in (errno.ELOOP, errno.ENAMETOOLONG):
                yield f"{loaded.where(key)}: directory: {folder} cannot be reached: {error.strerror}"


def explain_identifier(arguments: Namespace, config: Config, confs: list[Conf]) -> Iterator[str]:
    if not confs:
        raise ConfigError("--match needs a pqact file; give --pqact FILE, or [pqact] in the configuration")
    feed = read_flag("--feed", values.feedtype, arguments.feed)
    identifier = os.fsencode(arguments.match).decode(WIRE_TEXT)
    feed = NEXRAD2 if arguments.feed == "ANY" and parse_key(identifier) else feed
    info = Info(int(time.time()), 0, bytes(16), "localhost", feed, 0, identifier, 0)
    for settings, conf in zip(config.pqact, confs, strict=True):
        yield from _explain_table(settings, conf, config, info)


def _explain_table(settings: Pqact, conf: Conf, config: Config, info: Info) -> Iterator[str]:
    if not Selector([Spec(settings.feed, settings.pattern)]).selects(info):
        yield f"{settings.file}: the table's own feed or pattern leaves it out"
        return
    planner = Planner.for_table(settings, config)
    matches = {match.entry: match for match in conf.matches(info)}
    for entry in conf.entries:
        if entry in matches:
            options = [f"-{option}" for option in sorted(entry.options)]
            yield " ".join(
                [f"{entry.where}:", entry.action, *options, _outcome(matches[entry], planner, info)]
            ).rstrip()
        else:
            yield f"{entry.where}: no match" + ("" if entry.feed & info.feedtype else " (another feedtype)")


def _outcome(match: Match, planner: Planner, info: Info) -> str:
    try:
        words = [] if match.entry.action is Action.NOOP else planner.plan(match, info)
    except ValueError as error:
        return f"is refused: {error}"
    is_served = match.entry.action in FILE_ACTIONS and planner.assembly_serves(words[0], info)
    shown = shlex.join(os.fsdecode(word.encode(WIRE_TEXT)) for word in words)
    return f"{shown} is served by assembly" if is_served else shown
