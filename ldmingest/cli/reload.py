"""`reload`: has the running daemon read its configuration again, and says what came of it."""

import contextlib
import os
import signal
from argparse import Namespace

from ..errors import ConfigError
from ..runtime.control import ControlClient, NotRunning
from .common import load_config


def reload(arguments: Namespace) -> None:
    try:
        client = ControlClient(load_config(arguments).config.state_path)
    except (ConfigError, NotRunning) as error:
        # The file no longer says where the daemon is. Under systemd a signal still reaches it.
        if not (daemon := os.environ.get("MAINPID", "")).isdecimal():
            raise
        os.kill(int(daemon), signal.SIGHUP)
        if isinstance(error, ConfigError):
            raise
        print("the daemon was told to reload; see `ldmingest status` for the result")
        return
    with contextlib.closing(client):
        answer = client.ask("reload")
    changed = f"changed: {', '.join(answer['changed'])}" if answer["changed"] else "no setting has changed"
    print(f"reloaded; {changed}" + ("; the daemon is starting over for this" if answer["starts_over"] else ""))
