"""The socket in the state directory, by which commands talk to the running daemon.

A request is one line of JSON, followed by as many bytes as its `payload` says. The answer is one line of JSON.
"""

import asyncio
import contextlib
import json
import os
import socket
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ..errors import ConfigError, Error, describe
from .buffer import Buffer
from .service import Handler

#: A guest that holds the directory has a socket of another name, so that no command takes it for a daemon.
DAEMON_SOCKET = "control"
GUEST_SOCKET = "guest"
_MAX_LINE = 16 << 20


class NotRunning(Error):
    """No daemon listens in that state directory."""


class NoAnswer(Error):
    """The request may or may not have been carried out."""


@contextlib.contextmanager
def _socket_path(state_dir: Path, name: str) -> Iterator[str]:
    """A socket's path may have only about 100 bytes, so a long one is reached through its folder's descriptor."""
    if len(os.fsencode(state_dir / name)) < 100:
        yield str(state_dir / name)
        return
    folder = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{name}"
    finally:
        os.close(folder)


class ControlServer:
    def __init__(self, max_payload: int, name: str = DAEMON_SOCKET) -> None:
        self._name = name
        #: By command.
        self.handlers: dict[str, Handler] = {}
        self._max_payload = max_payload

    async def serve(self, state_dir: Path, on_listening: Callable[[], None]) -> None:
        """Until cancelled. The caller holds the directory's lock. Raises OSError if there can be no socket."""
        file = state_dir / self._name
        file.unlink(missing_ok=True)
        with socket.socket(socket.AF_UNIX) as listener:
            with _socket_path(state_dir, self._name) as path:
                listener.bind(path)
            try:
                file.chmod(0o660)
                listener.listen(64)
                listener.setblocking(False)
                on_listening()
                await self._accept(listener)
            finally:
                with contextlib.suppress(OSError):
                    file.unlink()

    async def _accept(self, listener: socket.socket) -> None:
        async with asyncio.TaskGroup() as conversations:
            while True:
                try:
                    peer, _ = await asyncio.get_running_loop().sock_accept(listener)
                except OSError:
                    await asyncio.sleep(0.1)
                    continue
                conversations.create_task(self._converse(peer))

    async def _converse(self, peer: socket.socket) -> None:
        reader, writer = await asyncio.open_unix_connection(sock=peer, limit=_MAX_LINE)
        try:
            while line := await reader.readline():
                writer.write(json.dumps(await self._answer(json.loads(line), reader)).encode() + b"\n")
                await writer.drain()
        except (OSError, EOFError, ValueError) as error:
            # The reader keeps the error, so its traceback would make a cycle that holds half a product.
            error.__traceback__ = None
        finally:
            writer.close()

    async def _answer(self, request: Any, reader: asyncio.StreamReader) -> dict[str, Any]:
        try:
            size = int(request.get("payload", 0))
            if size > self._max_payload:
                while size:
                    size -= len(await reader.readexactly(min(size, 1 << 20)))
                raise Error("it is larger than limits.max_product_size")
            payload = await reader.readexactly(size)
            if (handler := self.handlers.get(request["command"])) is None:
                raise Error(f"the running daemon does not take {request['command']!r} requests")
            return await handler(request, payload)
        except (Error, OSError) as error:
            return {"error": describe(error), "is_usage": isinstance(error, ConfigError)}
        except (LookupError, TypeError, AttributeError, ValueError) as error:
            return {"error": f"the daemon cannot read the request: {error!r}"}


class ControlClient:
    """Blocks. Raises NotRunning at once if no daemon is there."""

    def __init__(self, state_dir: Path, name: str = DAEMON_SOCKET, timeout: float | None = None) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(timeout)
        try:
            with _socket_path(state_dir, name) as path:
                self._socket.connect(path)
        except OSError as error:
            self._socket.close()
            if isinstance(error, PermissionError):
                raise Error(f"this user may not use {state_dir}; run the command as the daemon's user") from None
            raise NotRunning(f"no ldmingest is running on {state_dir}; start it, or give its -c FILE") from None
        self._answers = self._socket.makefile("rb")

    def ask(self, command: str, payload: Buffer = b"", **fields: object) -> dict[str, Any]:
        try:
            self._socket.sendall(json.dumps({**fields, "command": command, "payload": len(payload)}).encode() + b"\n")
            if payload:
                self._socket.sendall(payload)
            answer: dict[str, Any] = json.loads(self._answers.readline())
        except (OSError, ValueError):
            raise NoAnswer("the daemon stopped before it answered") from None
        if "error" in answer:
            raise (ConfigError if answer.get("is_usage") else Error)(answer["error"])
        return answer

    def close(self) -> None:
        self._answers.close()
        self._socket.close()
