"""What the commands share on any system: flags, and running until a signal."""

import asyncio
import os
import signal
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, TypeVar

from ..config.load import PREFIX, Override
from ..errors import ConfigError
from ..runtime.loop import new_event_loop

T = TypeVar("T")

PLACE_HELP = 'a town such as "Norman, OK", an airport\'s code, a ZIP code, or 39.7,-105.0'
FILES_HELP = "Level II files of any age, plain or compressed; folders; tar files"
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


def overrides_of(arguments: Namespace) -> list[Override]:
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
    loop = new_event_loop()
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        if sys.platform == "win32":
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
        else:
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
