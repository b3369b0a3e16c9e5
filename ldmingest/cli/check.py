"""`check`: reads a configuration and all that it names, without running it."""

import os
import shutil
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from itertools import chain

from ..config.ldmd import translate
from ..config.ldmd.summary import sum_up
from ..config.load import Loaded
from ..config.settings import Config
from ..errors import ConfigError
from ..ldm.feedtypes import format_feedtype
from ..outputs.build import build_outputs, doubts_about
from ..pqact.language.conf import Conf
from ..pqact.language.load import load_conf
from ..runtime.findings import summarize
from ..runtime.log import printable
from ..scour.conf import read_scour_conf
from ..scour.preview import Preview, preview
from ..sources.requests import requests_for
from .check_match import explain_identifier
from .check_sandbox import closed_to_service, read_unit
from .common import config_file, is_service_config, load_config


def check(arguments: Namespace) -> None:
    loaded = load_config(arguments)
    config, confs, scoured = loaded.config, list[Conf](), Preview()
    _require_something(loaded, arguments)
    unit = read_unit() if is_service_config(arguments) else {}
    # A service writes as its own user, so what we may write says nothing.
    errors = [*([] if unit.get("User") else _unwritable(loaded)), *_unusable(loaded)]
    for settings in config.pqact:
        try:
            confs.append(load_conf(settings, config))
        except ConfigError as error:
            errors.append(str(error))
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
        if arguments.ldmd_conf:
            lines += sum_up(translate(arguments.ldmd_conf), scour_is_on=config.scour is not None)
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
    config, where = loaded.config, loaded.where
    for name, directory in (("data_dir", config.data_dir), ("state_dir", config.state_path)):
        existing = next(path for path in (directory, *directory.parents) if os.path.exists(path))
        if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
            yield f"{where((name,))}: {name}: {existing} is not a directory that this user can write to"
            break


def _unusable(loaded: Loaded) -> Iterator[str]:
    """The programs and files that the configuration names and that could not be used."""
    config, where = loaded.config, loaded.where
    for place, command in enumerate(config.command):
        if not shutil.which(command.run[0]):
            yield f"{where(('command', place, 'run'))}: the program {command.run[0]} cannot be found or run"
    for place, broker in enumerate(config.mqtt):
        for name, file in (("ca_file", broker.ca_file), ("password_file", broker.password_file)):
            if file and not os.access(file, os.R_OK):
                yield f"{where(('mqtt', place, name))}: {name}: {file} cannot be read"
