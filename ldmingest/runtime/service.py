"""The life cycle that every service of the daemon has."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from enum import IntEnum, auto
from typing import Any, ClassVar, Generic, TypeVar

from .status import Report

ConfigT = TypeVar("ConfigT")
#: Puts a prepared configuration into force. If it fails, the daemon starts over with that configuration.
#: It may return, in words, what has changed in files that the settings only name.
Apply = Callable[[], Awaitable[list[str] | None]]


class Payload:
    """The bytes that follow a request on the control socket. Those that its handler leaves are passed over."""

    def __init__(self, size: int, read_exactly: Callable[[int], Awaitable[bytes]]) -> None:
        self.left = size
        self._read_exactly = read_exactly

    async def read(self, size: int) -> bytes:
        """Fewer only at its end. Raises EOFError if the sender has gone."""
        size = min(size, self.left)
        self.left -= size
        return await self._read_exactly(size)


#: Answers a request on the control socket, given its fields and its payload. An Error is raised in the command.
Handler = Callable[[dict[str, Any], Payload], Awaitable[dict[str, Any]]]


class NeedsRestart(Exception):
    """The new configuration is good, but only a re-exec can put it into force. The message says what changed."""


class StopStep(IntEnum):
    """The order of a stop. The services of one step finish side by side."""

    SOURCES = auto()  # nothing more comes in
    INTAKE = auto()  # what has come is in the queue and the working files
    READERS = auto()  # pqact has saved how far it got
    COMMIT = auto()  # the last checkpoint
    OUTPUTS = auto()  # outputs have saved what they delivered
    REST = auto()  # whatever has nothing to save


class Service(Generic[ConfigT]):
    """It is given all that it needs when it is made, and looks up no other service."""

    stops_at: ClassVar[StopStep] = StopStep.REST
    #: The top-level settings whose change `prepare_reload` puts into force. A change that none names re-execs.
    reloads: ClassVar[tuple[str, ...]] = ()
    #: Raised once the stop is over.
    failure: Exception | None = None

    async def open(self) -> None:
        """Take up what the last run left. If it fails for a full disk, it is called once more after `make_room`."""

    async def make_room(self) -> None:
        """Free what disk space may be freed, because a later service cannot open without."""

    def handlers(self) -> Mapping[str, Handler]:
        """The requests that it takes on the control socket, by name."""
        return {}

    async def run(self) -> None:
        """Work until cancelled; it may also return. StateLost re-execs, and any other exception ends the daemon."""

    async def finish(self, hurry: asyncio.Event) -> None:
        """Its step of the stop, after which `run` is cancelled.

        Until `hurry` is set, which a signal does at once, finish all the work. After that, only save it.
        """

    def unsaved(self) -> str | None:
        """In words, what is lost or done again if the stop ends before its `finish` has."""
        return None

    def prepare_reload(self, old: ConfigT, new: ConfigT) -> Apply | None:
        """Check a configuration and change nothing; raise ConfigError or NeedsRestart.

        It is called in a worker thread at every reload. Files that it reads through `read_config_bytes` are
        remembered for a re-exec. `Apply` runs on the event loop.
        """
        return None

    def status(self) -> Report:
        """Called on the event loop, perhaps every second, so it does no I/O."""
        return {}


async def run_afresh_on(changed: asyncio.Event, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Until cancelled. Whenever `changed` is set, the work is cancelled and begun again."""
    while True:
        changed.clear()
        async with asyncio.TaskGroup() as tasks:
            running = tasks.create_task(work())
            await changed.wait()
            running.cancel()
