"""`reload`: has the running daemon read its configuration again, and says what came of it."""

import contextlib
import os
import signal
import time
from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..config.guest import with_folders_state
from ..errors import ConfigError, Error
from ..runtime.control_client import ControlClient, NotRunning
from ..runtime.units import say_duration
from ..store.state import require_writable
from .common import add_daemon_flags
from .loading import load_config

#: A stop may take 25 seconds, and the start comes after it.
_PATIENCE_SECONDS = 45.0


def add_reload_flags(parser: ArgumentParser) -> None:
    add_daemon_flags(parser)


def reload(arguments: Namespace) -> None:
    try:
        config = with_folders_state(load_config(arguments))
    except ConfigError:
        _signal_service()  # so that it shows the mistake as a problem
        raise
    state_dir = config.state_path
    try:
        print(reload_daemon(state_dir))
    except NotRunning:
        if not _signal_service():
            raise
        # We are in the daemon's sandbox, so this tells at once what it is about to find.
        require_writable(config.data_dir, "data_dir")
        require_writable(state_dir, "state_dir")
        _wait_for_new_life(state_dir)
        print(f"reloaded; the daemon now keeps its state in {state_dir}")


def reload_daemon(state_dir: Path) -> str:
    """What came of it, in words."""
    with contextlib.closing(ControlClient(state_dir)) as client:
        answer = client.ask("reload")
    if answer["starts_over"]:
        _wait_for_new_life(state_dir)
    changed = f"changed: {', '.join(answer['changed'])}" if answer["changed"] else "no setting has changed"
    said = f"reloaded; {changed}" + ("; the daemon has started over for this" if answer["starts_over"] else "")
    return said + (f"\nwarning: {answer['note']}" if answer.get("note") else "")


def _signal_service() -> bool:
    """Under systemd a signal reaches the daemon even if the file no longer says where it is."""
    if not (daemon := os.environ.get("MAINPID", "")).isdecimal():
        return False
    os.kill(int(daemon), signal.SIGHUP)
    return True


def _wait_for_new_life(state_dir: Path) -> None:
    """Raises ConfigError if the new configuration could not start, so that the daemon went back to the old one."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        try:
            with contextlib.closing(ControlClient(state_dir)) as client:
                outcome = client.ask("reload outcome")
        except Error:
            outcome = None
        if outcome and not outcome["is_starting_over"]:
            if outcome["refusal"]:
                raise ConfigError(f"{outcome['refusal']}\nthe daemon has gone back to the old configuration")
            return
        time.sleep(0.1)
    raise Error(
        f"the daemon has not come up on {state_dir} in {say_duration(_PATIENCE_SECONDS)}; `ldmingest status` says why"
    )
