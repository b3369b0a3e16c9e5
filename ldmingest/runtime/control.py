"""The socket in the state directory, by which commands talk to the running daemon.

A request is one line of JSON, followed by as many bytes as its `payload` says. The answer is one line of JSON.
"""

import asyncio
import contextlib
import json
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import ConfigError, Error, describe
from .buffer import STEP
from .control_client import DAEMON_SOCKET, socket_path
from .service import Handler, Payload

_MAX_LINE = 16 << 20


class ControlServer:
    def __init__(self, name: str = DAEMON_SOCKET) -> None:
        self._name = name
        #: By command.
        self.handlers: dict[str, Handler] = {}

    async def serve(self, state_dir: Path, on_listening: Callable[[], None]) -> None:
        """Until cancelled. The caller holds the directory's lock. Raises OSError if there can be no socket."""
        file = state_dir / self._name
        file.unlink(missing_ok=True)
        with socket.socket(socket.AF_UNIX) as listener:
            with socket_path(state_dir, self._name) as path:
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
                request = json.loads(line)
                payload = Payload(_payload_size(request), reader.readexactly)
                answer = await self._answer(request, payload)
                while payload.left:
                    await payload.read(STEP)
                writer.write(json.dumps(answer).encode() + b"\n")
                await writer.drain()
        except (OSError, EOFError, ValueError) as error:
            # The reader keeps the error, so its traceback would make a cycle that holds half a product.
            error.__traceback__ = None
        finally:
            writer.close()

    async def _answer(self, request: Any, payload: Payload) -> dict[str, Any]:
        try:
            if (handler := self.handlers.get(request["command"])) is None:
                raise Error(f"the running daemon does not take {request['command']!r} requests")
            return await handler(request, payload)
        except (Error, OSError) as error:
            return {"error": describe(error), "is_usage": isinstance(error, ConfigError)}
        except (LookupError, TypeError, AttributeError, ValueError) as error:
            return {"error": f"the daemon cannot read the request: {error!r}"}


def _payload_size(request: object) -> int:
    size = request.get("payload") if isinstance(request, dict) else None
    return max(0, size) if isinstance(size, int) else 0
