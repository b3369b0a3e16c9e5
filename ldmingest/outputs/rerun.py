"""Delivers stored volumes again. It goes past the outbox, so live events never wait behind a long rerun."""

import asyncio
from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple

from ..errors import ConfigError
from ..runtime.retry import Backoff, retry
from ..runtime.threads import in_thread
from ..store.events import Event
from ..store.ledger.outbox import Outbox
from ..store.places import Store
from .base import Failure, Output

#: Someone is waiting, so a service that is down is not waited for.
_RETRIES_FOR_A_SERVICE = 2


class RerunOutcome(StrEnum):
    DELIVERED = "delivered"
    FAILED = "failed"
    #: The output's service cannot be reached, so there is no use in going on with it.
    DOWN = "down"


class RerunResult(NamedTuple):
    output: str
    path: str
    outcome: RerunOutcome
    cause: str = ""


def choose(labels: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """Each of `wanted` is an output's name, as `status` shows it, or either half of that. Raises ConfigError."""
    if not labels:
        cure = "add a [[command]], [[s3]], [[sns]] or [[mqtt]] table, or give --entry for pqact"
        raise ConfigError("there is no output to deliver to", cure)
    names = {label: (label, *label.split(":", 1)) for label in labels}
    for name in wanted:
        if not any(name in known for known in names.values()):
            raise ConfigError(f"--output: there is no output {name!r}; there are {', '.join(labels)}")
    return [label for label in labels if not wanted or any(name in names[label] for name in wanted)]


async def deliver_again(
    outputs: Sequence[Output], events: Sequence[Event], store: Store, names: Mapping[str, str]
) -> list[RerunResult]:
    """Each event goes to each output that wants it. `outputs` has leaders before their followers.

    `names` has the outputs' names in the ledger, by label. What those deliver is no longer on record as failed.
    """
    tasks: dict[tuple[Output, Event], asyncio.Task[Failure | None]] = {}
    async with asyncio.TaskGroup() as group:
        for output in outputs:
            for event in filter(output.wants, events):
                leader = tasks.get((output.follows.get(event.kind, output), event))
                tasks[output, event] = group.create_task(_deliver(output, event, store, leader))
    for output in (output for output in outputs if output.label in names):
        delivered = [event for (each, event), task in tasks.items() if each is output and task.result() is None]
        await in_thread("outbox", Outbox(store.ledger.database).forget_failures, names[output.label], delivered)
    return [_result(output, event, task.result()) for (output, event), task in tasks.items()]


async def _deliver(
    output: Output, event: Event, store: Store, leader: asyncio.Task[Failure | None] | None
) -> Failure | None:
    if leader and (failure := await leader):
        return Failure("its object could not be uploaded", retries=failure.retries)
    backoff = Backoff(0.5, 30)

    def give_up_in_time(failure: Failure) -> None:
        if backoff.failures >= (_RETRIES_FOR_A_SERVICE if failure.retries is None else failure.retries):
            raise failure

    try:
        await retry(lambda: output.attempt(event, store), Failure, backoff, give_up_in_time)
    except Failure as last:
        return last
    return None


def name_event(event: Event) -> str:
    return event.public().get("path") or f"{event.kind} {event.volume.site} {event.volume.iso_time}"


def _result(output: Output, event: Event, failure: Failure | None) -> RerunResult:
    path = name_event(event)
    if failure is None:
        return RerunResult(output.label, path, RerunOutcome.DELIVERED)
    if failure.retries is None:
        return RerunResult(output.label, path, RerunOutcome.DOWN, str(failure))
    return RerunResult(output.label, path, RerunOutcome.FAILED, failure.cause)
