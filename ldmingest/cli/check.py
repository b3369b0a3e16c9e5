"""`check`: reads a configuration and all that it names, without running it."""

import errno
import os
import shutil
import sys
from argparse import ArgumentParser, Namespace
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from ..config.guest import with_folders_state
from ..config.ldmd import translate
from ..config.ldmd.imported import unread_ldmd_conf
from ..config.ldmd.site import LdmSite, find_site
from ..config.load import Loaded
from ..config.requests import may_get_radar, requests_for, wishes_of
from ..config.sections import Pqact
from ..config.settings import Config
from ..config.tomlfile import KeyPath
from ..errors import ConfigError
from ..ldm.feedtypes import ANY, NEXRAD2, format_feedtype, say_feed
from ..outputs.build import build_outputs, doubts_about
from ..pqact.language.conf import Conf
from ..pqact.language.load import load_conf
from ..pqact.language.reach import never_firing
from ..pqact.run.rules import TableRules
from ..pqact.scour.conf import read_scour_conf
from ..pqact.scour.preview import Preview, preview
from ..runtime.logformat import printable
from ..runtime.textfile import summarize
from ..runtime.units import say_count
from .common import add_site_flags, add_source_flags, config_file
from .loading import is_service_config, load_config
from .moving.survey import Survey, judge_by_service_path
from .trying import try_identifier, try_queue
from .unit import closed_to_service, read_unit, unit_runs


def add_check_flags(parser: ArgumentParser) -> None:
    add_site_flags(parser)
    add_source_flags(parser)
    trying = parser.add_mutually_exclusive_group()
    trying.add_argument(
        "--match", metavar="IDENT", help="show what the pqact rules would do with the product of this name"
    )
    trying.add_argument(
        "--since",
        metavar="T",
        help="show what they would do with the queue's products from this time, or this long ago",
    )
    parser.add_argument("--feed", default="ANY", help="the feed of that product, or of those (default: any)")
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
    tables = list[tuple[Pqact, Conf]]()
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
            tables.append((settings, conf := load_conf(settings, config)))
        except ConfigError as error:
            errors.append(str(error))
        else:
            if survey:
                survey.look_at_table(conf, settings.directory or config.data_dir)
    if survey:
        survey.look_at_crontabs(arguments.crontab or ())
    is_trying = arguments.match is not None or arguments.since is not None
    if config.scour and not is_trying:
        try:
            scoured = preview(read_scour_conf(config.scour, config), every_file=arguments.list_scoured)
        except ConfigError as error:
            errors.append(str(error))
    warnings = [
        *loaded.warnings,
        *filter(None, [unread_ldmd_conf(config)]),
        *_overlaps(loaded),
        *closed_to_service(config, unit),
        *doubts_about(build_outputs(config)),
        *(warning for _, conf in tables for warning in conf.warnings),
        *summarize([] if arguments.match is not None else never_firing(tables, wishes_of(config))),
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
    if is_trying:
        lines = list(_try(arguments, loaded, tables))
    else:
        entries = sum(len(conf.entries) for _, conf in tables)
        lines = [f"ok; upstreams: {len(config.upstream)}, pqact entries: {entries}, warnings: {len(warnings)}"]
        lines += [*_describe_feeds(config, tables), *_describe_volumes(config), *scoured.lines]
        lines += dict.fromkeys(f"note: {note}" for _, conf in tables for note in conf.notes)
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


def _try(arguments: Namespace, loaded: Loaded, tables: list[tuple[Pqact, Conf]]) -> Iterator[str]:
    config = loaded.config
    if not tables:
        flag = "--since" if arguments.match is None else "--match"
        raise ConfigError(f"{flag} needs a pqact file; give --pqact FILE, or [pqact] in the configuration")
    rules = [TableRules.of(settings, conf, config) for settings, conf in tables]
    if arguments.match is None:
        return try_queue(arguments.since, arguments.feed, rules, with_folders_state(loaded))
    return try_identifier(arguments.match, arguments.feed, rules, wishes_of(config))


def _describe_feeds(config: Config, tables: list[tuple[Pqact, Conf]]) -> Iterator[str]:
    wishes = wishes_of(config)
    if any(wish.feed != NEXRAD2 for wish in wishes) or not may_get_radar(config):
        yield from (f"gets products by {wish.describe()}" for wish in wishes)
        for settings, conf in tables:
            only = "" if settings.feed == ANY else f", on {say_feed(settings.feed)}"
            yield f"runs {say_count(len(conf.entries), 'entry', 'entries')} of {settings.file}{only}"
        if (server := config.server) and server.feeds_downstreams:
            rules = say_count(len(server.allow) + len(server.allow_rule), "rule")
            yield f"feeds downstreams on {server.listen}, by {rules}"


def _describe_volumes(config: Config) -> Iterator[str]:
    if not may_get_radar(config):
        return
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
