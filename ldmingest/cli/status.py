"""`status`: finds the running daemon, and asks for its state."""

import http.client
import json
import os
import re
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from ..config import values
from ..config.load import PREFIX
from ..config.sections import Http
from ..errors import ConfigError, Error, describe
from ..runtime.address import Address
from ..runtime.logformat import printable
from .common import add_daemon_flags, add_http_flag, config_file, read_flag
from .loading import load_config
from .status_text import print_status

_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}
#: `listen` under `[http]`, as `http.listen`, or in an inline table.
_LISTEN = re.compile(
    r"""^[ \t]*(?:\[[ \t]*http[ \t]*\].*\n(?:(?![ \t]*\[).*\n)*?[ \t]*|http\.|http[ \t]*=[ \t]*\{[ \t]*)"""
    r"""listen[ \t]*=[ \t]*["']?([^"'\s#}]*)""",
    re.MULTILINE,
)


def add_status_flags(parser: ArgumentParser) -> None:
    add_daemon_flags(parser)
    add_http_flag(parser)
    parser.add_argument("--alive", action="store_true", help="print nothing; succeed if it answers, ready or not")
    parser.add_argument("--json", action="store_true", help="print JSON")


def status(arguments: Namespace) -> int:
    try:
        address = load_config(arguments).config.http.listen
    except ConfigError as mistakes:
        state = _ask_despite(mistakes, arguments)
    else:
        state = _ask(address)
    if arguments.alive:
        return 0
    if arguments.json:
        print(json.dumps(state, indent=1))
    else:
        print_status(state)
    return 0 if state["ready"] else 1


def _ask(address: Address | None) -> dict[str, Any]:
    if address is None:
        raise ConfigError("status asks the daemon over HTTP, which http.listen turns off")
    connection = http.client.HTTPConnection(_LOOPBACK.get(address.host, address.host), address.port, timeout=10)
    try:
        connection.request("GET", "/api/status")
        state = json.load(connection.getresponse())
    except OSError as error:
        raise Error(f"no ldmingest answers at {address} ({describe(error)}); start it, or give --http") from None
    except (ValueError, http.client.HTTPException):
        state = None
    finally:
        connection.close()
    if not isinstance(state, dict) or not {"ready", "radars"} <= state.keys():
        raise Error(f"what answers at {address} is not ldmingest; give its --http or -c FILE")
    return state


def _ask_despite(mistakes: ConfigError, arguments: Namespace) -> dict[str, Any]:
    """A daemon that has refused a broken file runs on, and that is when its status is wanted most."""
    try:
        address = _likely_address(arguments)
        state = _ask(address)
    except (Error, OSError, ValueError):
        raise mistakes from None
    if not arguments.alive:
        print(f"ldmingest: warning: the configuration is broken; this is the daemon at {address}", file=sys.stderr)
        for line in str(mistakes).splitlines():
            print(f"  {printable(line)}", file=sys.stderr)
    return state


def _likely_address(arguments: Namespace) -> Address | None:
    given = arguments.http if arguments.http is not None else os.environ.get(f"{PREFIX}HTTP_LISTEN")
    if given is None and (file := config_file(arguments)):
        given = listen_setting_in(file)
    return Http().listen if given is None else read_flag("http.listen", values.listener(values.HTTP_PORT), given)


def listen_setting_in(file: Path) -> str | None:
    """What a file says `http.listen` is, even if it is not valid TOML."""
    found = _LISTEN.search(file.read_text(errors="replace"))
    return found[1] if found else None
