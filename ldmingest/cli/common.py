"""What the commands share: reading the configuration and flags, and running until a signal."""

import asyncio
import contextlib
import os
import signal
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Coroutine
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from ..config.guest import with_folders_state
from ..config.ldmd.loading import load_with_ldmd_conf
from ..config.load import NOWHERE, PREFIX, Loaded, Override, load
from ..config.on_disk import completed_from_disk
from ..config.settings import Config, Origin
from ..errors import ConfigError
from ..runtime.owner import SERVICE_USER, become_service_user, root_warning
from ..store.state import LEDGER
from . import installed
from .finding import LOOKING_COMMANDS, Invocation, find_ldmd_daemon

T = TypeVar("T")

FILES_HELP = "Level II files of any age, plain or compressed; folders; tar files"
#: Beside the daemon itself, these may write in its folders.
_WRITING_COMMANDS = ("fetch", "rerun")
_SIMPLE_FLAGS = {
    "data_dir": ("data_dir",),
    "state_dir": ("state_dir",),
    "http": ("http", "listen"),
    "layout": ("output", "layout"),
}


def read_flag(name: str, read: Callable[[Any], T], value: object) -> T:
    try:
        return read(value)
    except ValueError as error:
        raise ConfigError(f"{name}: {error}") from None


def config_file(arguments: Namespace) -> Path | None:
    # Simulated volumes must not reach a real site's outputs merely because its variable is exported.
    named = arguments.config or (arguments.command != "demo" and os.environ.get(f"{PREFIX}CONFIG"))
    return Path(named) if named else None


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
    return Origin(file, ldmd_conf, tuple(flags))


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
        return load_with_ldmd_conf(ldmd_conf, config_file(arguments), os.environ, _flags(arguments))
    return load(config_file(arguments), os.environ, _flags(arguments))


def _flags(arguments: Namespace) -> list[Override]:
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    flags = [Override(key, given[n], f"--{n.replace('_', '-')}") for n, key in _SIMPLE_FLAGS.items() if n in given]
    if "upstream" in given:
        flags.append(Override(("upstream",), ",".join(given["upstream"]), "--upstream"))
    if "sites" in given:
        flags.append(Override(("sites",), ",".join(given["sites"]), "--sites"))
    if "pqact" in given:
        flags.append(Override(("pqact",), [{"file": file} for file in given["pqact"]], "--pqact"))
    if given.get("bucket"):
        flags.append(Override(("bucket", "role"), "source", "--bucket"))
    return flags


def run_until_signal(work: Callable[[asyncio.Event], Coroutine[Any, Any, T]], seconds: float | None = None) -> T:
    """Run `work(stop)`. SIGTERM, Ctrl-C and the end of `seconds` set `stop`."""
    # Not asyncio.run, which at the end waits for every worker thread, however stuck.
    loop = asyncio.new_event_loop()
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    if seconds is not None:
        loop.call_later(seconds, stop.set)
    return loop.run_until_complete(work(stop))


async def until(stop: asyncio.Event, *work: Coroutine[Any, Any, None]) -> None:
    """Run the work until `stop` is set or some of it fails."""
    tasks = [asyncio.create_task(coroutine) for coroutine in work]
    for task in tasks:
        task.add_done_callback(lambda done: stop.set() if not done.cancelled() and done.exception() else None)
    await stop.wait()
    for task in tasks:
        task.cancel()
    for result in await asyncio.gather(*tasks, return_exceptions=True):
        if isinstance(result, Exception):
            raise result


def add_sites_flag(
    parser: ArgumentParser, text: str = "only these radars, by their four-letter names (default: all)"
) -> None:
    """`arguments.sites` is None, or a list whose items may each name several."""
    parser.add_argument("--sites", "--site", metavar="KTLX,KFWS", action="append", help=text)


def add_config_flags(parser: ArgumentParser, data_default: str = "data") -> None:
    parser.add_argument("-c", "--config", metavar="FILE", type=Path, help="read the settings from this TOML file")
    parser.add_argument("--data-dir", metavar="DIR", help=f"where volumes go (default: {data_default})")
    parser.add_argument(
        "--state-dir", metavar="DIR", help="where unfinished work is kept (default: .ldmingest in the data directory)"
    )


def add_daemon_flags(parser: ArgumentParser) -> None:
    """For a command that looks at a daemon or acts for it."""
    add_config_flags(parser)
    add_ldmd_conf_flag(parser, "the daemon was started with this ldmd.conf")


def add_http_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--http", metavar="ADDR:PORT", help='the address of the status page (default: 127.0.0.1:9388); "" for none'
    )


def add_site_flags(parser: ArgumentParser) -> None:
    add_config_flags(parser)
    add_http_flag(parser)
    add_sites_flag(parser)
    parser.add_argument(
        "--layout",
        help="how files are named: icd (KTLX/20260101154351.raw, the default), aws, thredds, gr or a template",
    )
    parser.add_argument(
        "--pqact", metavar="FILE", action="append", help="also follow the pqact rules in this file; may be repeated"
    )


def add_source_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--upstream", metavar="HOST[:PORT]", action="append", help="receive from this LDM server; may be repeated"
    )
    parser.add_argument(
        "--bucket", action="store_true", help="receive from the public bucket, with no account; needs --sites"
    )
    add_ldmd_conf_flag(parser)


def add_ldmd_conf_flag(parser: ArgumentParser, text: str = "do what the ldmd.conf of an existing LDM says") -> None:
    parser.add_argument("--ldmd-conf", metavar="FILE", type=Path, help=text)
