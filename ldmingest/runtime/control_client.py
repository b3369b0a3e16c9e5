"""The commands' end of the control socket. It imports little, because the stand-in for pqinsert must start quickly."""

import contextlib
import json
import os
import socket
import sys
from collections.abc import Iterator
from typing import Any

from ..errors import ConfigError, Error
from .buffer import Data, steps_of

#: A guest that holds the directory has a socket of another name, so that no command takes it for a daemon.
DAEMON_SOCKET = "control"
GUEST_SOCKET = "guest"
Folder = str | os.PathLike[str]


class NotRunning(Error):
    """No daemon listens in that state directory."""


class NoAnswer(Error):
    """The request may or may not have been carried out."""


@contextlib.contextmanager
def socket_path(state_dir: Folder, name: str) -> Iterator[str]:
    """A socket's path may have only about 100 bytes, so a long one is reached through its folder's descriptor."""
    path = os.path.join(state_dir, name)
    if len(os.fsencode(path)) < 100:
        yield path
        return
    folder = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{name}"
    finally:
        os.close(folder)


class ControlClient:
    """Blocks. Raises NotRunning at once if no daemon is there."""

    def __init__(self, state_dir: Folder, name: str = DAEMON_SOCKET, timeout: float | None = None) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(timeout)
        try:
            with socket_path(state_dir, name) as path:
                self._socket.connect(path)
        except OSError as error:
            self._socket.close()
            if isinstance(error, PermissionError):
                raise Error(f"this user may not use {state_dir}; run the command as the daemon's user") from None
            raise NotRunning(f"no ldmingest is running on {state_dir}; start it, or give its -c FILE") from None
        self._answers = self._socket.makefile("rb")

    def ask(self, command: str, payload: Data = b"", **fields: object) -> dict[str, Any]:
        try:
            self._socket.sendall(json.dumps({**fields, "command": command, "payload": len(payload)}).encode() + b"\n")
            for step in steps_of(payload) if payload else ():
                self._socket.sendall(step)
            answer: dict[str, Any] = json.loads(self._answers.readline())
        except (OSError, ValueError):
            raise NoAnswer("the daemon stopped before it answered") from None
        if "error" in answer:
            raise (ConfigError if answer.get("is_usage") else Error)(answer["error"])
        return answer

    def daemon_id(self) -> int:
        """Its process id."""
        credentials = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        if not (process := int.from_bytes(credentials[:4], sys.byteorder)):
            raise Error("the daemon runs in another container")
        return process

    def close(self) -> None:
        self._answers.close()
        self._socket.close()
