"""`rerun`: delivers stored volumes to the outputs again, through the daemon if it is running."""

import asyncio
import contextlib
import sys
from argparse import ArgumentParser, Namespace
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Protocol

from tqdm import tqdm

from ..config import values
from ..config.guest import as_guest
from ..config.settings import Config
from ..errors import Error
from ..outputs.base import Output
from ..outputs.build import build_outputs
from ..outputs.rerun import RerunOutcome, RerunResult, choose, deliver_again
from ..runtime.control_client import ControlClient, NotRunning
from ..runtime.units import parse_span, say_count, say_size
from ..store.events import Event, FileEvent, VolumeEvent
from ..store.ledger.volumes import Selection
from ..store.places import Store
from ..store.state import Role, open_state
from ..store.stored import find_stored
from .common import add_config_flags, add_sites_flag, load_config, read_flag

#: Few enough for live events to take turns with them, and for Ctrl-C to end it soon.
_BATCH = 16


class _Courier(Protocol):
    #: For each output by its name, the kinds of event that it wants.
    kinds: dict[str, list[str]]

    def deliver(self, labels: Sequence[str], events: Sequence[Event]) -> list[RerunResult]: ...

    def close(self) -> None: ...


class _ThroughDaemon:
    """The outputs then run as the daemon's user, with its credentials, and within its max_running."""

    def __init__(self, client: ControlClient, configured: list[Output]) -> None:
        self._client = client
        answer = client.ask("outputs")
        self.kinds: dict[str, list[str]] = answer["kinds"]
        if configured and answer["identities"] != [output.consumer.identity for output in configured]:
            raise Error("the running daemon has other outputs than this configuration; reload it first (SIGHUP)")

    def deliver(self, labels: Sequence[str], events: Sequence[Event]) -> list[RerunResult]:
        answer = self._client.ask("rerun", outputs=labels, events=[event.to_json() for event in events])
        return [
            RerunResult(output, path, RerunOutcome(outcome), cause)
            for output, path, outcome, cause in answer["results"]
        ]

    def close(self) -> None:
        self._client.close()


class _InThisProcess:
    def __init__(self, store: Store, outputs: list[Output]) -> None:
        self._store = store
        self._outputs = outputs
        self._runner = asyncio.Runner()
        self.kinds = {output.label: sorted(output.kinds) for output in outputs}

    def deliver(self, labels: Sequence[str], events: Sequence[Event]) -> list[RerunResult]:
        return self._runner.run(deliver_again([o for o in self._outputs if o.label in labels], events, self._store))

    def close(self) -> None:
        self._runner.close()


def add_rerun_flags(parser: ArgumentParser) -> None:
    parser.epilog = "Times are UTC, and may be written as 2026-05-20T18:00, 20260520_1800, yesterday or 2h."
    add_config_flags(parser)
    parser.add_argument("--since", metavar="T", required=True, help="volumes from this time, or this long ago")
    parser.add_argument("--until", metavar="T", help="volumes up to this time (default: the newest)")
    add_sites_flag(parser)
    parser.add_argument("--output", metavar="NAME", action="append", help="only this output; may be repeated")
    parser.add_argument("--dry-run", action="store_true", help="list the files, and deliver nothing")


def rerun(arguments: Namespace) -> int:
    selection = _read_selection(arguments)
    config = as_guest(load_config(arguments))
    store = open_state(Role.READER, config.data_dir, config.state_path, config.output.layout).store
    with contextlib.closing(_choose_courier(config, store)) as courier:
        labels = choose(list(courier.kinds), arguments.output or ())
        stored = find_stored(store, selection)
        events = [event for event in stored.events if any(event.kind in courier.kinds[label] for label in labels)]
        if stored.gone:
            print(f"Passing over {say_count(stored.gone, 'volume')} whose file has been removed or moved.")
        if not events:
            kinds = " and ".join(sorted({event.kind for event in stored.events}))
            print(
                f"No output is on for {kinds} events."
                if kinds
                else "No stored volume is of that time and those radars."
            )
            return 0
        if arguments.dry_run:
            print(*(event.path for event in events), sep="\n")
            print(f"Would deliver {_say_files(events)} to {', '.join(labels)}.")
            return 0
        return _sum_up(labels, Counter((r.output, r.outcome) for r in _deliver(courier, labels, events)))


def _read_selection(arguments: Namespace) -> Selection:
    since, until = parse_span(arguments.since, arguments.until or None, prefix="--")
    return Selection(read_flag("--sites", values.several(values.site), ",".join(arguments.sites or ())), since, until)


def _choose_courier(config: Config, store: Store) -> _Courier:
    outputs = build_outputs(config)
    try:
        return _ThroughDaemon(ControlClient(config.state_path), outputs)
    except NotRunning:
        return _InThisProcess(store, outputs)


def _deliver(courier: _Courier, labels: list[str], events: list[FileEvent]) -> Iterator[RerunResult]:
    working = list(labels)
    with tqdm(total=len(events), unit="file", disable=None, leave=False) as progress:
        for start in range(0, len(events), _BATCH):
            batch = events[start : start + _BATCH]
            for result in courier.deliver(list(working), batch) if working else ():
                if result.outcome is RerunOutcome.FAILED:
                    progress.write(f"{result.output}: {result.path}: {result.cause}", sys.stderr)
                elif result.outcome is RerunOutcome.DOWN and result.output in working:
                    working.remove(result.output)
                    progress.write(f"{result.output}: giving up at {result.path}: {result.cause}", sys.stderr)
                yield result
            progress.update(len(batch))


def _sum_up(labels: list[str], counts: Counter[tuple[str, RerunOutcome]]) -> int:
    for label in labels:
        failed = f", {counts[label, RerunOutcome.FAILED]:,} failed" if counts[label, RerunOutcome.FAILED] else ""
        down = ", and the rest not, since it is down" if counts[label, RerunOutcome.DOWN] else ""
        print(f"{label}: {say_count(counts[label, RerunOutcome.DELIVERED], 'file')} delivered{failed}{down}")
    return int(any(outcome is not RerunOutcome.DELIVERED for _, outcome in counts))


def _say_files(events: list[FileEvent]) -> str:
    size = sum(event.size for event in events if isinstance(event, VolumeEvent))
    return f"{say_count(len(events), 'file')} ({say_size(size)})"
