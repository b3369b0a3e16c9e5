"""What an output must provide."""

import asyncio
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import TypeVar

from ..errors import Error
from ..store.events import Event
from ..store.places import Store

T = TypeVar("T")


class TryAgain(Error):
    """Delivery failed, and may work later. The message is safe to log."""


class GiveUp(Error):
    """Delivery failed for good."""


class Output(ABC):
    def __init__(self, label: str, identity: object, kinds: Iterable[str], concurrency: int) -> None:
        #: For logs and metrics.
        self.label = label
        #: Its cursor's name in the ledger, which changes with its destination.
        self.name = f"{label.partition(':')[0]} {hashlib.sha256(ascii(identity).encode()).hexdigest()[:16]}"
        self.kinds = frozenset(kinds)
        self.concurrency = concurrency
        #: An event is delivered here only after these have delivered it.
        self.follows: list[Output] = []

    @abstractmethod
    async def deliver(self, event: Event, store: Store) -> None: ...

    @cached_property
    def _threads(self) -> ThreadPoolExecutor:
        # Its own, so that a dead service cannot use up the threads that ingest needs.
        return ThreadPoolExecutor(self.concurrency, "output")

    async def in_thread(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, work)
