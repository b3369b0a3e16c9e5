"""What the daemon asks of each of its parts."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from enum import IntEnum, auto
from typing import TYPE_CHECKING, Any, ClassVar

from prometheus_client.core import Metric

from ..config.settings import Config
from ..store.events import Event

if TYPE_CHECKING:
    from .node import Node

#: Puts a prepared configuration into force. If it fails, the daemon starts over with that configuration.
Apply = Callable[[], Awaitable[None]]


class NeedsRestart(Exception):
    """The new configuration is good, but only a re-exec can put it into force. The message says what changed."""


class StopStep(IntEnum):
    """The order of a stop. The parts of one step finish side by side."""

    SOURCES = auto()  # nothing more comes in
    INTAKE = auto()  # what has come is in the queue and the working files
    READERS = auto()  # pqact has saved how far it got
    COMMIT = auto()  # the last checkpoint
    OUTPUTS = auto()  # outputs have saved what they delivered
    REST = auto()  # whatever has nothing to save


class Part:
    """Every part is always there. One that the configuration does not use does nothing."""

    stops_at: ClassVar[StopStep] = StopStep.REST
    #: The top-level settings whose change `prepare_reload` puts into force. A change that no part names re-execs.
    reloads: ClassVar[tuple[str, ...]] = ()

    def __init__(self, node: "Node") -> None:
        """Raises ConfigError for anything wrong in what the configuration names. The state is not open yet."""
        self.node = node

    async def open(self) -> None:
        """Take up what the last run left. The parts open one by one, in the order of `PARTS`.

        If it fails for a full disk, it is called once more after `make_room`.
        """

    async def make_room(self) -> None:
        """Free what disk space may be freed, because a part cannot open without."""

    async def run(self) -> None:
        """Work until cancelled; it may also return. StateLost re-execs, and any other exception ends the daemon."""

    async def finish(self, hurry: asyncio.Event) -> None:
        """This part's step of the stop, after which `run` is cancelled.

        Until `hurry` is set, which a signal does at once, finish all the work. After that, only save it.
        """

    def unsaved(self) -> str | None:
        """In words, what is lost or done again if the stop ends before this part's `finish` has."""
        return None

    def prepare_reload(self, config: Config) -> Apply | None:
        """Check a configuration and change nothing; raise ConfigError or NeedsRestart.

        It is called in a worker thread at every reload, while `node.config` is still the old one. Files that it
        reads through `read_config_bytes` are remembered for a re-exec. `Apply` runs on the event loop.
        """
        return None

    def on_event(self, event: Event) -> None:
        """Called on the event loop once the event is safely on disk."""

    def status(self) -> dict[str, Any]:
        """Top-level keys for `/api/status`. Called on the event loop about once a second, so it does no I/O."""
        return {}

    def metrics(self) -> Iterable[Metric]:
        """Called in a worker thread, so copy each container in one step before walking it."""
        return ()
