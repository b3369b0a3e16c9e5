"""The configuration of the installed service, which a command uses when nothing points it elsewhere."""

import os
import socket
import sys
from argparse import Namespace
from pathlib import Path

from ..config import values
from ..config.load import PREFIX, environment_names, load
from ..config.settings import Config
from ..config.tomlfile import read_toml
from ..errors import ConfigError

SERVICE_CONFIG = Path("/etc/ldmingest/ldmingest.toml")
#: The commands that look at a daemon or act for it. Those that start one must be told their file.
FINDING_COMMANDS = ("status", "volumes", "check", "reload", "queue", "insert", "rerun", "why", "fetch", "ldm-tools")
_FOLDERS = ("data_dir", "state_dir")
_CHECKED_FLAGS = ("http", "sites", "layout", "pqact", "upstream", "bucket")


def means_the_service(arguments: Namespace) -> bool:
    """For a command that was given no file. Whatever works without the service's file goes on as it is."""
    if arguments.command not in FINDING_COMMANDS or not os.path.exists(SERVICE_CONFIG):
        return False
    given = {name for name, value in vars(arguments).items() if value not in (None, False)}
    exported = {key[0] for name, key in environment_names().items() if os.environ.get(name)} - {"log"}
    if not (given | exported).isdisjoint(_FOLDERS) or "ldmd_conf" in given:
        return False
    if arguments.command == "check":
        return not exported and given.isdisjoint(_CHECKED_FLAGS)
    if arguments.command == "status":
        return "http" not in given | exported and not _is_another_daemon_on_the_default_port()
    return not os.path.exists(Config().state_path)


def say_it_is_used() -> None:
    print(f"ldmingest: using {SERVICE_CONFIG}", file=sys.stderr)


def _http_variable(file: Path) -> dict[str, str]:
    """The file's `http.listen` as a variable, if that much of it can be read."""
    try:
        listen = read_toml(file)[0]["http"]["listen"]
        values.listener(values.HTTP_PORT)(listen)
    except (ConfigError, LookupError, TypeError, ValueError):
        return {}
    return {f"{PREFIX}HTTP_LISTEN": str(listen)}


def _is_another_daemon_on_the_default_port() -> bool:
    address = load(None, _http_variable(SERVICE_CONFIG)).config.http.listen
    if address and address.port == values.HTTP_PORT and address.host in ("127.0.0.1", "localhost", "0.0.0.0", "::"):
        return False
    with socket.socket() as probe:
        probe.settimeout(1.0)
        return probe.connect_ex(("127.0.0.1", values.HTTP_PORT)) == 0
