"""The commands that run the daemon: `run`, `pipe` and `demo`."""

import contextlib
import gc
import resource
import socket
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, TextIO

from ..app.process import Process, keep_heap_small
from ..app.reexec import reexec, take_handover
from ..config.load import Loaded
from ..config.sections import Http
from ..config.settings import Config
from ..errors import ConfigError, Error
from ..runtime import log as logging
from ..runtime.listen import bound_address, listen
from ..runtime.logformat import unit_asks_for_text
from ..runtime.owner import SERVICE_USER, become_service_user, root_warning
from ..runtime.signals import ignore_ldm_signals, release_signals
from ..runtime.units import parse_positive_duration
from ..store.state import LEDGER
from .common import add_config_flags, add_http_flag, add_site_flags, add_source_flags, read_flag, run_until_signal
from .loading import load_config

_WANTED_DESCRIPTORS = 4096
_DEMO_INTRODUCTION = """\
ldmingest demo: the data is SIMULATED, so it needs no network.

Four made-up radars scan the sky. Each sends its scan in pieces (records),
and ldmingest joins them into one file for each scan (a volume).
"""
_DEMO_PLOT = """
Open the status page to see the weather. SIM2 will lose a record: watch for
a partial volume, then its repair. Times are UTC. Ctrl-C stops.
"""


def add_run_flags(parser: ArgumentParser) -> None:
    add_site_flags(parser)
    add_source_flags(parser)


def run(arguments: Namespace) -> None:
    def read_config() -> Loaded:
        loaded = load_config(arguments)
        if not loaded.config.has_source and not loaded.config.takes_inserts:
            raise ConfigError(
                "there is nothing to receive from; "
                "give --upstream HOST (LDMINGEST_UPSTREAM, or [[upstream]] in the file)\n"
                "with no LDM feed, try: ldmingest run --bucket --sites KTLX, or: ldmingest demo"
            )
        return loaded

    _serve(read_config, sys.stdout, None)


def add_pipe_flags(parser: ArgumentParser) -> None:
    add_site_flags(parser)


def pipe(arguments: Namespace) -> None:
    def read_config() -> Loaded:
        loaded = load_config(arguments)
        config = loaded.config
        repair = config.bucket if config.bucket and config.bucket.role == "repair" else None
        http = config.http if "http" in loaded.stated else Http(None)
        return replace(loaded, config=replace(config, upstream=(), server=None, bucket=repair, http=http, exec=()))

    if sys.stdin is None or sys.stdin.isatty():
        raise ConfigError("pipe reads products from standard input; start it from pqact with PIPE -metadata")
    _serve(read_config, sys.stderr, sys.stdin.buffer)  # LDM's log takes standard error


def _prepare(loaded: Loaded, stream: TextIO) -> None:
    keep_heap_small()
    config = loaded.config
    ledger = config.state_path / LEDGER
    has_left_root = become_service_user(ledger, config.data_dir)
    if config.log.file:
        logging.send_to_file(config.log.file, stream)
    logging.configure(config.log.level, config.log.format, stream)
    if config.log.format == "auto" and unit_asks_for_text(stream):
        logging.log.info('the unit asks for this log as text; for JSON, set format = "json" under [log]')
    if has_left_root:
        logging.log.info("working as the service's user, not as root", user=SERVICE_USER)
    elif detail := root_warning(ledger):
        logging.log.warning("working as root", detail=detail)
    for warning in loaded.warnings:
        logging.log.warning("configuration", detail=warning, always=True)
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < _WANTED_DESCRIPTORS:
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, _WANTED_DESCRIPTORS) if hard > 0 else soft, hard))
    sys.setswitchinterval(0.001)  # after each system call the loop may wait this long for a busy worker thread
    gc.set_threshold(20_000)  # a backlog makes many short-lived tuples, and hardly any cycles
    gc.freeze()  # the modules never need collecting, and a full collection stalls the loop


def _serve(read_config: Callable[[], Loaded], log_stream: TextIO, products: BinaryIO | None) -> None:
    def prepare(loaded: Loaded) -> None:
        _prepare(loaded, log_stream)

    ignore_ldm_signals()
    process = Process(read_config, take_handover(), products)
    if handover := run_until_signal(lambda stop: process.run(stop, prepare)):
        reexec(handover)


def add_demo_flags(parser: ArgumentParser) -> None:
    add_config_flags(parser, data_default="demo-data")
    add_http_flag(parser)
    parser.add_argument("--seconds", metavar="N", help="stop after this long (default: run until Ctrl-C)")


def demo(arguments: Namespace) -> None:
    from .demo.feed import run_demo

    ignore_ldm_signals()
    release_signals()
    seconds = read_flag("--seconds", parse_positive_duration, arguments.seconds) if arguments.seconds else None
    loaded = load_config(arguments)
    config = loaded.config
    if "data_dir" not in loaded.stated:
        config = replace(config, data_dir=Path("demo-data").absolute())
    _prepare(replace(loaded, config=config), sys.stdout)
    with _any_port(config) or contextlib.nullcontext() as http:
        lines = [_DEMO_INTRODUCTION]
        lines.append(f"  volumes      {config.data_dir}")
        if http:
            lines += [
                f"  status page  http://{bound_address(http)}/",
                f"  metrics      http://{bound_address(http)}/metrics",
            ]
        lines.append(_DEMO_PLOT)
        print("\n".join(lines), file=sys.stderr, flush=True)
        run_until_signal(lambda stop: run_demo(config, http, stop), seconds)


def _any_port(config: Config) -> socket.socket | None:
    if config.http.listen is None:
        return None
    try:
        return listen(config.http.listen, "--http")
    except Error:
        return listen(config.http.listen._replace(port=0), "--http")
