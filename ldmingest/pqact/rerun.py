"""`rerun` for pqact: which products go through which entries again, and at what pace. Everything here blocks."""

import math
import os
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import ConfigError
from ..store.queue import QueueEntry
from .language.conf import Entry
from .records import RecordedTable
from .run.again import BatchResult, Products
from .run.jobs import LaneKind
from .run.ordering import Sequencer
from .trial import Deed, Trial, matches_of

#: A live product waits behind at most one batch, so a batch is cut to take about this long.
_BATCH_SECONDS = 0.2
_LARGEST_BATCH = 256
_BATCH_BYTES = 4 << 20
#: Programs that run side by side leave most of their entry's places to live products.
_PROGRAMS_AT_ONCE = 8
#: How long a decoder is given to fail on what it has read.
_SETTLE_SECONDS = 0.3


def choose_entries(tables: Sequence[RecordedTable], named: str) -> list[tuple[RecordedTable, list[Entry]]]:
    """`named` is `TABLE` or `TABLE:LINE`, with the table's name as `status` shows it, or its path."""
    name, _, line = named.rpartition(":")
    if not (name and line.isascii() and line.isdecimal()):
        name = named
        line = ""
    chosen = [table for table in tables if table.rules.name == name]
    chosen = chosen or [table for table in tables if _is_same_file(table.rules.settings.file, name)]
    if not chosen:
        known = ", ".join(table.rules.name for table in tables)
        raise ConfigError(
            f"--entry: there is no table {name!r}", f"there are {known}" if known else "none has run here"
        )
    if not line:
        return [(table, list(table.entries)) for table in chosen]
    found = [(table, [entry]) for table in chosen for entry in table.entries if entry.line == int(line)]
    if not found:
        nearest = sorted(chosen[0].entries, key=lambda entry: abs(entry.line - int(line)))[:1]
        cure = f"the nearest begins on line {nearest[0].line}" if nearest else "it has no entries on record"
        raise ConfigError(f"--entry: no entry of {name} begins on line {line}", cure)
    return found


def _is_same_file(file: Path, name: str) -> bool:
    return os.path.realpath(file) == os.path.realpath(name)


@dataclass
class RerunPlan:
    table: RecordedTable
    is_of_failures: bool
    #: In the order in which they are to run.
    products: dict[int, list[int]] = field(default_factory=dict)
    sizes: dict[int, int] = field(default_factory=dict)
    trial: Trial = field(default_factory=Trial)
    #: For each entry, how many products it would append to a file that it has appended them to before.
    repeats: Counter[Entry] = field(default_factory=Counter)
    #: Failed products that their entries no longer match.
    unmatched: dict[int, list[int]] = field(default_factory=dict)

    @property
    def entries(self) -> list[int]:
        return sorted(set().union(*self.products.values()))


def failed_products(table: RecordedTable, entries: Collection[Entry], start: int) -> dict[int, list[int]]:
    """From that position in the queue on."""
    numbers = {table.entries[entry].number for entry in entries}
    failed = defaultdict(list)
    for failure in table.rows.failures(start):
        if failure.entry in numbers and not failure.is_dismissed:
            failed[failure.product].append(failure.entry)
    return dict(failed)


def make_plan(
    table: RecordedTable, entries: Collection[Entry], products: Iterable[QueueEntry], only: Products | None
) -> RerunPlan:
    """`only` has the failed products, if no others are to run."""
    plan = RerunPlan(table, is_of_failures=only is not None)
    chosen = {table.entries[entry].number for entry in entries}
    failures = {(failure.product, failure.entry) for failure in table.rows.failures()}
    identifiers = {}
    for product in products:
        wanted = chosen if only is None else set(only[product.seq])
        matched = []
        for match in matches_of(product.info, table.rules):
            saved = table.entries[match.entry]
            if saved.number in wanted:
                matched.append(saved.number)
                plan.trial.add(deed := Deed.of(match, product.info, table.rules))
                has_had_it = saved.added <= product.seq and (product.seq, saved.number) not in failures
                if has_had_it and deed.file and "overwrite" not in match.entry.options and os.path.isfile(deed.file):
                    plan.repeats[match.entry] += 1
        if matched:
            plan.products[product.seq] = matched
            plan.sizes[product.seq] = product.info.size
            if table.rules.settings.order == "record":
                identifiers[product.seq] = product.info.identifier
        if only is not None and (rest := wanted.difference(matched)):
            plan.unmatched[product.seq] = list(rest)
    if identifiers:
        plan.products = {place: plan.products[place] for place in _in_record_order(identifiers)}
    return plan


def _in_record_order(identifiers: dict[int, str]) -> list[int]:
    sequencer = Sequencer([])
    due = [each for place, name in identifiers.items() for each in sequencer.take(place, name, 0, lambda *_: False)]
    return [int(place) for place in due + sequencer.overdue(math.inf, 0)]


def run_in_batches(plan: RerunPlan, run: Callable[[Products], BatchResult]) -> Iterator[tuple[list[int], BatchResult]]:
    """Each batch's products and what came of them. After a failure it goes one at a time, to spare the next ones."""
    places = list(plan.products)
    start = 0
    size = 1
    while start < len(places):
        batch = _within_bytes(places[start : start + size], plan.sizes)
        start += len(batch)
        result = run({place: plan.products[place] for place in batch})
        if result.has_failures and LaneKind.DECODER in result.lanes:
            time.sleep(_SETTLE_SECONDS)
        yield batch, result
        size = _next_size(len(batch), result)


def _within_bytes(places: list[int], sizes: dict[int, int]) -> list[int]:
    total = 0
    for count, place in enumerate(places):
        total += sizes[place]
        if count and total > _BATCH_BYTES:
            return places[:count]
    return places


def _next_size(size: int, last: BatchResult) -> int:
    is_serial = LaneKind.DECODER in last.lanes or LaneKind.WAIT in last.lanes
    if LaneKind.EACH in last.lanes and not is_serial:
        return _PROGRAMS_AT_ONCE
    if is_serial and last.has_failures:
        return 1
    largest = _PROGRAMS_AT_ONCE if LaneKind.EACH in last.lanes else _LARGEST_BATCH
    fitting = int(size * _BATCH_SECONDS / max(last.seconds, 0.001))
    return max(1, min(fitting, 2 * size, largest))
