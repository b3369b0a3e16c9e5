"""What an output must provide, and the ways in which a delivery can fail."""

import asyncio
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

from ..errors import Error, describe
from ..runtime.boto import ServiceError
from ..runtime.retry import Backoff, retry
from ..runtime.secrets import redact
from ..store.events import Event, EventFilter
from ..store.ledger.outbox import OutboxConsumer, Stay
from ..store.places import Store
from ..store.reading import Gone, Removed

_MOVING_SECONDS = 0.05


class Failure(Error):
    """A delivery has failed. Without a cure it is no fault of this output's, and so no problem of its own."""

    def __init__(self, cause: str, cure: str | None = None, *, retries: int | None = None) -> None:
        super().__init__(redact(cause).encode(errors="backslashreplace").decode(), cure)
        #: How often the event may be tried again in all. None is without end.
        self.retries = retries


class TryAgain(Failure):
    """It may work later, and is tried until it does."""

    def __init__(self, cause: str, cure: str) -> None:
        super().__init__(cause, cure)


class GiveUp(Failure):
    """The event is dropped, at once or after so many retries."""

    def __init__(self, cause: str, cure: str | None = None, *, retries: int = 0) -> None:
        super().__init__(cause, cure, retries=retries)


class Output(ABC):
    #: Only a guest's output can be away while the others run.
    stay = Stay.UNTIL_DELIVERED
    #: A delivery lasts for as long as a caller likes. So its end is saved at once, and a stop does not wait for it.
    is_callers = False

    def __init__(
        self,
        label: str,
        settings: Any,
        destination: object,
        kinds: Iterable[str],
        concurrency: int,
        wanted: EventFilter,
    ) -> None:
        #: For logs and metrics.
        self.label = label
        self.settings = settings
        self.kinds = frozenset(kinds)
        #: The kinds of event for which it reads the volume's file.
        self.reads: frozenset[str] = frozenset()
        self.concurrency = concurrency
        self.filter = wanted
        #: Whether records are to be read so that it has its sweeps.
        self.asks_for_sweeps = "sweep" in self.kinds
        #: Of the volumes or sweeps of one radar that wait, it gets only the latest.
        self.takes_newest = False
        #: The radars take turns. Otherwise events go in the order in which they came.
        self.is_shared = False
        #: An event of such a kind is delivered here only after that output has delivered it.
        self.follows: dict[str, Output] = {}
        # How the digest is made is part of the stored format.
        self._identity = f"{label.partition(':')[0]} {_digest(destination)}"
        self._slots = asyncio.Semaphore(concurrency)

    @property
    def consumer(self) -> OutboxConsumer:
        values = [(field.name, getattr(self.settings, field.name)) for field in fields(self.settings)]
        words = [(name, item) for name, value in values if isinstance(value, tuple) for item in value]
        digests = frozenset(map(_digest, [self.label.partition("#")[0], *values, *words]))
        asks = self.filter if self.asks_for_sweeps else None
        return OutboxConsumer(self._identity, self.kinds, self.reads, digests, asks, self.stay)

    def wants(self, event: Event) -> bool:
        leader = self.follows.get(event.kind)
        return event.kind in self.kinds and self.filter.passes(event) and (leader is None or leader.wants(event))

    def note_passed(self, event: Event) -> None:  # noqa: B027 - few need to know
        """It will not get this event, since a newer one has come."""

    @abstractmethod
    async def deliver(self, event: Event, store: Store) -> None: ...

    async def attempt(self, event: Event, store: Store) -> None:
        """Try once. Whatever a service or its library comes up with is a Failure of this output alone."""
        async with self._slots:
            try:
                # BlockingIOError says that the event's volume is being moved into place.
                await retry(lambda: self.deliver(event, store), BlockingIOError, Backoff(_MOVING_SECONDS))
            except Exception as error:
                raise _as_failure(error) from None


def apart_by(destination: tuple[object, ...], wanted: EventFilter) -> tuple[object, ...]:
    """Outputs that differ only in their filters are not the same. One without is the same as in earlier releases."""
    return destination if wanted == EventFilter() else (*destination, tuple(wanted))


def _as_failure(error: Exception) -> Failure:
    if isinstance(error, Failure):
        return error
    if isinstance(error, ServiceError):
        return TryAgain(error.cause, error.cure)
    if isinstance(error, Removed):
        return GiveUp(str(error))
    if isinstance(error, Gone):
        return GiveUp(str(error), "leave each file where it is, and readable, until the outputs have had it")
    if isinstance(error, OSError):
        return TryAgain(describe(error), "check that data_dir and the state directory are mounted and have room")
    # Only its type is shown, since a library's message may quote a credential.
    return TryAgain(
        f"the delivery failed with {type(error).__name__}",
        "check that the address is that of the right kind of service; if it is, report this as a bug",
    )


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16]
