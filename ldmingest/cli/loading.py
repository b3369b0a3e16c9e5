"""The configuration of a command that starts a daemon, or acts in its folders: from its flags, or found for it."""

import contextlib
import os
import sys
from argparse import ArgumentParser, Namespace
from dataclasses import replace

from ..config.guest import with_folders_state
from ..config.ldmd.loading import load_with_ldmd_conf
from ..config.load import NOWHERE, PREFIX, Loaded, load
from ..config.on_disk import completed_from_disk
from ..config.settings import Config, Origin
from ..runtime.owner import SERVICE_USER, become_service_user, root_warning
from ..store.state import LEDGER
from . import installed
from .common import add_config_flags, add_ldmd_conf_flag, config_file, overrides_of
from .finding import LOOKING_COMMANDS, Invocation, find_ldmd_daemon

#: Beside the daemon itself, these may write in its folders.
_WRITING_COMMANDS = ("fetch", "rerun")


def load_config(arguments: Namespace) -> Loaded:
    if config_file(arguments) is None and installed.means_the_service(arguments):
        arguments.config = installed.SERVICE_CONFIG
        if not getattr(arguments, "alive", False):
            installed.say_it_is_used()
    loaded = _load(arguments)
    if daemon := _ldmd_daemon(arguments, loaded):
        if not (arguments.ldmd_conf or getattr(arguments, "alive", False)):
            print(f"ldmingest: using {daemon.flags['ldmd_conf']}", file=sys.stderr)
        vars(arguments).update(
            {n: flag for n, flag in daemon.flags.items() if n != "http" or not vars(arguments).get(n)}
        )
        with contextlib.chdir(daemon.directory):
            loaded = _load(arguments)
    loaded = replace(loaded, config=replace(loaded.config, origin=origin_of(arguments, loaded)))
    if arguments.command != "status":  # which must answer while a disk hangs
        loaded = replace(loaded, config=completed_from_disk(loaded.config))
    if arguments.command in _WRITING_COMMANDS:
        _leave_root(loaded.config)
    return loaded


def _ldmd_daemon(arguments: Namespace, loaded: Loaded) -> Invocation | None:
    if arguments.command not in LOOKING_COMMANDS or any(
        name in loaded.stated and loaded.where((name,)).startswith(("--", PREFIX)) for name in ("data_dir", "state_dir")
    ):
        return None
    is_status = arguments.command == "status"  # which must answer while a disk hangs
    if "http.listen" in loaded.stated if is_status else os.path.exists(with_folders_state(loaded).state_path / LEDGER):
        return None
    return find_ldmd_daemon(config_file(arguments), arguments.ldmd_conf, may_be_stopped=not is_status)


def origin_of(arguments: Namespace, loaded: Loaded) -> Origin:
    config = loaded.config
    file, ldmd_conf = (path and path.absolute() for path in (config_file(arguments), vars(arguments).get("ldmd_conf")))
    named = {"-c": file, "--ldmd-conf": ldmd_conf}
    for key, folder in (("data_dir", config.data_dir), ("state_dir", config.state_dir)):
        if loaded.where((key,)).startswith(("--", PREFIX)) or loaded.where((key,)) == NOWHERE:
            named[f"--{key.replace('_', '-')}"] = folder
    flags = (word for flag, path in named.items() if path for word in (flag, str(path.absolute())))
    variables = (f"{PREFIX}ARCHIVE_{key}" for key in ("ENDPOINT", "NAME"))
    archive = (f"{name}={os.environ[name]}" for name in variables if name in os.environ)
    return Origin(file, ldmd_conf, tuple(flags), tuple(archive))


def config_named_by(flags: list[str]) -> Config:
    """By the flags of an `Origin`."""
    parser = ArgumentParser()
    add_config_flags(parser)
    add_ldmd_conf_flag(parser)
    return with_folders_state(_load(parser.parse_args(flags, Namespace(command="run"))))


def _leave_root(config: Config) -> None:
    ledger = config.state_path / LEDGER
    if become_service_user(ledger, config.data_dir):
        print(f"ldmingest: working as the user {SERVICE_USER}, whose folders these are", file=sys.stderr)
    elif warning := root_warning(ledger):
        print(f"ldmingest: warning: {warning}", file=sys.stderr)


def is_service_config(arguments: Namespace) -> bool:
    file = config_file(arguments)
    return file is not None and file.resolve() == installed.SERVICE_CONFIG.resolve()


def _load(arguments: Namespace) -> Loaded:
    if ldmd_conf := getattr(arguments, "ldmd_conf", None):
        return load_with_ldmd_conf(ldmd_conf, config_file(arguments), os.environ, overrides_of(arguments))
    return load(config_file(arguments), os.environ, overrides_of(arguments))
