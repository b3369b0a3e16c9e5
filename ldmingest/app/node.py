"""What the parts of one daemon share."""

import asyncio
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import BinaryIO, TypeVar

from ..config.settings import Config
from ..ingest.stats import Stats
from ..runtime.clock import Clock
from ..runtime.control import ControlServer
from ..runtime.gate import Gate
from ..runtime.listen import Listeners
from ..runtime.problems import Problems
from ..store.events import Event
from ..store.places import Store
from ..store.state import StateDirectory
from .part import Part

P = TypeVar("P", bound=Part)


@dataclass
class Node:
    #: The configuration in force. A reload replaces it just before the parts apply theirs.
    config: Config
    stats: Stats
    control: ControlServer
    sockets: Listeners
    #: A socket that the caller has opened for HTTP, in place of `http.listen`.
    http: socket.socket | None = None
    #: The input of `ldmingest pipe`.
    pipe: BinaryIO | None = None
    simulated: bool = False
    #: A refusal by an upstream ends the daemon, as the Python API wants.
    raise_refusal: bool = False

    problems: Problems = field(default_factory=Problems)
    clock: Clock = field(default_factory=Clock)
    gate: Gate = field(default_factory=Gate)
    #: Setting it begins a stop that finishes all the work, as at the end of `pipe`'s input.
    input_ended: asyncio.Event = field(default_factory=asyncio.Event)
    is_stopping: bool = False
    #: Raised once the stop is over.
    failure: Exception | None = None
    parts: list[Part] = field(default_factory=list)
    listeners: list[Callable[[Event], None]] = field(default_factory=list)
    started: float = field(default_factory=time.time)
    #: The longest that the event loop has been held up, in seconds.
    longest_stall: float = 0.0

    # These two are there before the first part opens.
    state: StateDirectory = field(init=False, repr=False)
    store: Store = field(init=False, repr=False)

    def part(self, kind: type[P]) -> P:
        return next(part for part in self.parts if isinstance(part, kind))

    def announce(self, event: Event) -> None:
        for part in self.parts:
            part.on_event(event)
        for listener in self.listeners:
            listener(event)
