"""`rerun` for the outputs. The daemon delivers if there is one, and otherwise this process does."""

import asyncio
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Protocol

from ...errors import Error
from ...outputs.base import Output
from ...outputs.build import build_outputs
from ...outputs.rerun import RerunOutcome, RerunResult, choose, deliver_again, name_event
from ...runtime.control_client import ControlClient
from ...runtime.error_output import ErrorOutput
from ...runtime.units import say_count, say_size
from ...store.events import Event, FileEvent, VolumeEvent
from ...store.ledger.outbox import Outbox
from ...store.ledger.volumes import Selection
from ...store.stored import find_stored
from .reach import Reach, RerunProgress

#: Few enough for live events to take turns with them, and for Ctrl-C to end it soon.
_BATCH = 16
_DISMISSED_AT_ONCE = 1000


class _Courier(Protocol):
    #: For each output by its label: the kinds of event that it wants, and its name in the ledger.
    kinds: dict[str, list[str]]
    names: dict[str, str]

    def deliver(self, labels: Sequence[str], events: Sequence[Event]) -> list[RerunResult]: ...

    def dismiss(self, label: str, events: Sequence[Event]) -> None: ...


class _ThroughDaemon:
    """The outputs then run as the daemon's user, with its credentials, and within its max_running."""

    def __init__(self, client: ControlClient, configured: list[Output]) -> None:
        self._client = client
        answer = client.ask("outputs")
        self.kinds: dict[str, list[str]] = answer["kinds"]
        self.names: dict[str, str] = answer.get("names", {})  # an older daemon keeps no failures
        if configured and answer["identities"] != [output.consumer.identity for output in configured]:
            raise Error("the running daemon has other outputs than this configuration; reload it first (SIGHUP)")

    def deliver(self, labels: Sequence[str], events: Sequence[Event]) -> list[RerunResult]:
        answer = self._client.ask("rerun", outputs=labels, events=[event.to_json() for event in events])
        return [
            RerunResult(output, path, RerunOutcome(outcome), cause)
            for output, path, outcome, cause in answer["results"]
        ]

    def dismiss(self, label: str, events: Sequence[Event]) -> None:
        self._client.ask("dismiss events", output=label, events=[event.to_json() for event in events])


class _InThisProcess:
    def __init__(self, reach: Reach, outputs: list[Output]) -> None:
        self._reach = reach
        self._outputs = outputs
        self._runner = reach.enter_context(asyncio.Runner())
        reach.callback(lambda: self._runner.run(self._leave()))
        outbox = Outbox(reach.store.ledger.database)
        names = outbox.names_of([output.consumer for output in outputs])
        failing = outbox.count_failures()
        self.kinds = {output.label: sorted(output.kinds) for output in outputs}
        self.names = {output.label: name for output, name in zip(outputs, names, strict=True) if name in failing}

    async def _leave(self) -> None:
        ErrorOutput.leave_all()

    def deliver(self, labels: Sequence[str], events: Sequence[Event]) -> list[RerunResult]:
        if self.names:
            self._reach.become_guest()
            self._reach.require_welcome()
        outputs = [output for output in self._outputs if output.label in labels]
        return self._runner.run(deliver_again(outputs, events, self._reach.store, self.names))

    def dismiss(self, label: str, events: Sequence[Event]) -> None:
        self._reach.become_guest()
        Outbox(self._reach.store.ledger.database).forget_failures(self.names[label], events)


def rerun_volumes(arguments: Namespace, selection: Selection, reach: Reach) -> list[int]:
    """An exit status for each run that had anything to do."""
    outputs = build_outputs(reach.config)
    courier: _Courier = _ThroughDaemon(reach.daemon, outputs) if reach.daemon else _InThisProcess(reach, outputs)
    if arguments.failed and not (arguments.output or courier.kinds):
        return []
    labels = choose(list(courier.kinds), arguments.output or ())
    statuses = []
    for label in filter(courier.names.__contains__, labels):  # an output that others follow comes before them
        failed = Outbox(reach.store.ledger.database).failed_events(courier.names[label])
        if failed := [event for event in failed if selection.has(event.volume)]:
            events = _give_up_the_hopeless(courier, label, failed, arguments, reach)
            statuses.append(_run(courier, [label], events, arguments) if events and arguments.failed else 0)
    if not arguments.failed and (stored := _stored_events(courier, labels, selection, reach)):
        statuses.append(_run(courier, labels, stored, arguments))
    return statuses


def _stored_events(courier: _Courier, labels: list[str], selection: Selection, reach: Reach) -> Sequence[Event]:
    stored = find_stored(reach.store, selection)
    events = [event for event in stored.events if any(event.kind in courier.kinds[label] for label in labels)]
    if stored.gone:
        print(f"Passing over {say_count(stored.gone, 'volume')} whose file has been removed or moved.")
    if not events:
        kinds = " and ".join(sorted({event.kind for event in stored.events}))
        print(f"No output is on for {kinds} events." if kinds else "No stored volume is of that time and those radars.")
    return events


def _give_up_the_hopeless(
    courier: _Courier, label: str, failed: list[Event], arguments: Namespace, reach: Reach
) -> list[Event]:
    """Return the rest."""

    def can_be_delivered(event: Event) -> bool:
        is_gone = isinstance(event, FileEvent) and reach.store.disk.size(reach.store.in_data(event.path)) is None
        return event.kind in courier.kinds[label] and not is_gone

    events = [] if arguments.forget else list(filter(can_be_delivered, failed))
    if given_up := list(set(failed).difference(events)):
        why = "" if arguments.forget else ", whose files are gone or which it no longer wants"
        print(f"{label}: {'would give' if arguments.dry_run else 'giving'} up {say_count(len(given_up), 'event')}{why}")
        for start in range(0, 0 if arguments.dry_run else len(given_up), _DISMISSED_AT_ONCE):
            courier.dismiss(label, given_up[start : start + _DISMISSED_AT_ONCE])
    return events


def _run(courier: _Courier, labels: list[str], events: Sequence[Event], arguments: Namespace) -> int:
    if arguments.dry_run:
        size = sum(event.size for event in events if isinstance(event, VolumeEvent))
        print(*map(name_event, events), sep="\n")
        print(f"Would deliver {say_count(len(events), 'file')} ({say_size(size)}) to {', '.join(labels)}.")
        return 0
    counts = Counter((result.output, result.outcome) for result in _deliver(courier, labels, events))
    for label in labels:
        failed = f", {counts[label, RerunOutcome.FAILED]:,} failed" if counts[label, RerunOutcome.FAILED] else ""
        down = ", and the rest not, since it is down" if counts[label, RerunOutcome.DOWN] else ""
        print(f"{label}: {say_count(counts[label, RerunOutcome.DELIVERED], 'file')} delivered{failed}{down}")
    return int(any(outcome is not RerunOutcome.DELIVERED for _, outcome in counts))


def _deliver(courier: _Courier, labels: list[str], events: Sequence[Event]) -> Iterator[RerunResult]:
    working = list(labels)
    with RerunProgress(len(events), "file") as progress:
        for start in range(0, len(events), _BATCH):
            batch = events[start : start + _BATCH]
            for result in courier.deliver(list(working), batch) if working else ():
                if result.outcome is RerunOutcome.FAILED:
                    progress.say(f"{result.output}: {result.path}: {result.cause}")
                elif result.outcome is RerunOutcome.DOWN and result.output in working:
                    working.remove(result.output)
                    progress.say(f"{result.output}: giving up at {result.path}: {result.cause}")
                yield result
            progress.advance(len(batch))
