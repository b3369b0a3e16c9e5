"""Counts for each entry of one table, and the one place that logs, reports and remembers an entry's troubles."""

import os
import shlex
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from ...ldm.feedtypes import say_feed
from ...ldm.product import WIRE_TEXT
from ...runtime.log import Verbosity, log
from ...runtime.problems import Area, Problems
from ...runtime.secrets import redact
from ...runtime.status import NOT_IN_JSON, Label, Metric, Status
from ...runtime.units import say_count
from ...store.ledger.pqact import FailedProduct, FailureCount, JournalChange, SavedEntry, add_failures, set_entries
from ..language.conf import Entry
from .jobs import Step
from .numbering import number_entries
from .rules import TableRules

#: The number of the account for products that no entry has seen yet.
WHOLE_TABLE = 0
OVERRUN = "the queue had dropped them before their turn came"
OUTLASTED = "their program is behind by more than twice what the queue holds"
_FAILURES_IN_A_ROW = 3
#: A failure without its cause takes less room than the smallest product does in the queue.
_MOST_CAUSES = 50_000
_LONGEST_CAUSE = 400


@dataclass(slots=True)
class EntryStatus(Status):
    #: Its `file:line` as it is now.
    entry: Annotated[str, Label("entry")]
    number: Annotated[int, NOT_IN_JSON]
    feed: str = ""
    pattern: str = ""
    action: str = ""
    matches: Annotated[int, Metric("pqact_matches_total", "Products that the entry matched.")] = 0
    #: Matches whose file assembly writes.
    served: int = 0
    failures: Annotated[int, Metric("pqact_failures_total", "Actions that failed or were refused.")] = 0
    failures_in_a_row: int = 0
    failed: Annotated[int, Metric("pqact_failed_products", "Products that have failed, and can be run again.")] = 0
    #: The command that does so, while there are any.
    rerun: str | None = None
    dropped: Annotated[int, Metric("pqact_dropped_total", "Products that no program or file received.")] = 0
    #: Those that can no longer be run again.
    missed: Annotated[int, NOT_IN_JSON] = 0
    backlog: Annotated[
        int, Metric("pqact_backlog_products", "Products waiting for the entry's program or file system.")
    ] = 0
    backlog_bytes: Annotated[
        int, Metric("pqact_backlog_bytes", "Bytes waiting for the entry's program or file system.")
    ] = 0
    last_error: str | None = None
    last_error_at: float | None = None

    @property
    def state(self) -> str:
        if self.failures_in_a_row:
            return "failing"
        if self.failures or self.dropped or self.failed:
            return "has_failed"
        return "busy" if self.backlog else "ok" if self.matches else "unused"


class UnsavedAccounts(NamedTuple):
    entries: list[SavedEntry] | None
    failures: list[FailedProduct]

    @property
    def changes(self) -> list[JournalChange]:
        return [*(() if self.entries is None else set_entries(self.entries)), add_failures(self.failures)]


class EntryAccounts(dict[int, EntryStatus]):
    """By the entry's number."""

    def __init__(self, problems: Problems, rules: TableRules, saved: list[SavedEntry]) -> None:
        super().__init__()
        self.problems = problems
        #: Those of the entries that are in force.
        self.of_entry: dict[Entry, EntryStatus] = {}
        #: How often the queue had dropped a product that was still to be acted on.
        self.overruns = 0
        #: About how many failures the ledger has.
        self.remembered = 0
        self._rules = rules
        self._entries = self._saved_entries = saved
        self._unsaved: list[FailedProduct] = []
        self._in_force: set[int] = set()

    def __missing__(self, number: int) -> EntryStatus:
        self[number] = EntryStatus(self._label_of_absent(number), number)
        return self[number]

    def _label_of_absent(self, number: int) -> str:
        return self._rules.name if number == WHOLE_TABLE else f"{self._rules.name} (removed entry {number})"

    def use(self, rules: TableRules, position: int) -> str:
        """The rules are in force from that position in the queue. Return, in words, how their entries differ."""
        self._rules = rules
        entries, change = number_entries(rules.conf.entries, self._entries, position)
        if entries != self._entries:
            self._entries = entries
        left_behind = 0
        self.of_entry = {e: self[saved.number] for e, saved in zip(rules.conf.entries, self._entries, strict=False)}
        labels = {stats.number: entry.label for entry, stats in self.of_entry.items()}
        self._in_force = set(labels)
        for stats in [self[WHOLE_TABLE], *self.values()]:
            if (label := labels.get(stats.number) or self._label_of_absent(stats.number)) != stats.entry:
                self.problems.clear(Area.PQACT, stats.entry)
                stats.entry = label
        for number in self.keys() - {WHOLE_TABLE, *labels}:
            left_behind += self[number].failed
            self[number].failed = 0
            if not self[number].backlog:
                del self[number]
        for entry, stats in self.of_entry.items():
            stats.feed = say_feed(entry.feed)
            stats.pattern = entry.pattern.text
            stats.action = entry.action
            self._judge(stats)
        if left_behind:
            change += f"; what was removed has {say_count(left_behind, 'failed product')}, kept in case it returns"
        return change

    def clear_problems(self) -> None:
        for stats in self.values():
            self.problems.clear(Area.PQACT, stats.entry)

    # What became of a step.

    def succeed(self, step: Step) -> None:
        stats = self[step.entry]
        if stats.failures_in_a_row:
            stats.failures_in_a_row = 0
            self._judge(stats)
        if Verbosity.is_debug:
            self.log_action(step, "done")

    def log_action(self, step: Step, result: str) -> None:
        words = os.fsdecode(shlex.join(step.words).encode(WIRE_TEXT))
        about = {"entry": self[step.entry].entry, "action": step.action, "words": words, "product": step.identifier}
        log.debug("pqact action", **about, result=result)

    def fail(self, step: Step, detail: str) -> None:
        self.count_failure(step, detail)
        self.remember(step, detail)

    def count_failure(self, step: Step, detail: str) -> None:
        """Alone, it is for a decoder's end, which may have cost any number of products."""
        stats = self[step.entry]
        stats.failures += 1
        stats.failures_in_a_row += 1
        self._note_error(stats, detail)
        log.warning("pqact action failed", entry=stats.entry, detail=detail, product=step.identifier)
        self._judge(stats)

    def remember(self, step: Step, detail: str) -> None:
        """Keep the product on record as failed, so that it can be run again."""
        if Verbosity.is_debug:
            self.log_action(step, f"failed: {detail}")
        if isinstance(step.source, int):
            cause = _storable(detail) if self.remembered < _MOST_CAUSES else None
            self._unsaved.append(FailedProduct(step.source, step.entry, time.time(), cause))
            self.remembered += 1
            if step.entry in self._in_force:
                self[step.entry].failed += 1
                self._judge(self[step.entry])

    def drop(self, number: int, detail: str, count: int = 1) -> None:
        """For products that had to wait for too long."""
        self.overruns += count * (detail == OVERRUN)
        limit = "max_size under [queue]" if detail in (OVERRUN, OUTLASTED) else "the limit under [pqact]"
        cure = f"find out why its program or file system does not keep up, or raise {limit}"
        self._count_dropped(self[number], detail, count)
        self._notice_missed(self[number], count, detail, cure)

    def drop_for_decoder(self, step: Step, detail: str) -> None:
        """For a product that a decoder would not take."""
        self._count_dropped(self[step.entry], detail, 1)
        self.remember(step, detail)

    def _count_dropped(self, stats: EntryStatus, detail: str, count: int) -> None:
        stats.dropped += count
        self._note_error(stats, detail)
        log.warning("pqact dropped products", entry=stats.entry, detail=detail, count=count)

    def _note_error(self, stats: EntryStatus, detail: str) -> None:
        stats.last_error = redact(detail)
        stats.last_error_at = time.time()

    def _notice_missed(self, stats: EntryStatus, count: int, cause: str, cure: str) -> None:
        stats.missed += count
        what = f"pqact's {stats.entry} has missed {say_count(stats.missed, 'product')}"
        self.problems.notice(Area.PQACT, f"{stats.entry} missed", what=what, cause=cause, cure=cure)

    def _judge(self, stats: EntryStatus) -> None:
        origin = self._rules.origin
        stats.rerun = origin.command("rerun", "--entry", stats.entry, "--failed") if stats.failed else None
        is_failing = stats.failures_in_a_row >= _FAILURES_IN_A_ROW and stats.number in self._in_force
        if not (is_failing or stats.failed):
            self.problems.clear(Area.PQACT, stats.entry)
            return
        how = [f"{stats.failures_in_a_row:,} times in a row"] if is_failing else []
        cure = "mend its program or folder, or edit the entry and reload"
        if stats.failed:
            how.append(f"for {say_count(stats.failed, 'product')}")
            cure += f"; then, while the queue holds {'it' if stats.failed == 1 else 'them'}, run `{stats.rerun}`"
        what = f"The pqact entry at {stats.entry} has failed {', and '.join(how)}"
        self.problems.report(Area.PQACT, stats.entry, what=what, cause=stats.last_error or "see the log", cure=cure)

    def add_backlog(self, steps: list[Step], sign: int) -> int:
        """Return the change in bytes."""
        total = 0
        for step in steps:
            stats = self[step.entry]
            size = sign * step.size
            stats.backlog += sign
            stats.backlog_bytes += size
            total += size
        return total

    # Keeping up with the ledger.

    @property
    def has_unsaved(self) -> bool:
        return bool(self._unsaved) or self.has_unsaved_entries

    @property
    def has_unsaved_entries(self) -> bool:
        return self._entries is not self._saved_entries

    def unsaved(self) -> UnsavedAccounts:
        return UnsavedAccounts(self._entries if self.has_unsaved_entries else None, list(self._unsaved))

    def mark_saved(self, saved: UnsavedAccounts) -> None:
        if saved.entries is not None:
            self._saved_entries = saved.entries
        del self._unsaved[: len(saved.failures)]

    def take_counts(self, counts: Mapping[int, FailureCount]) -> None:
        """They are the ledger's."""
        unsaved = Counter(failure.entry for failure in self._unsaved)
        self.remembered = sum(count.waiting + count.dismissed for count in counts.values()) + len(self._unsaved)
        for stats in self.of_entry.values():
            count = counts.get(stats.number)
            if (failed := unsaved[stats.number] + (count.waiting if count else 0)) != stats.failed:
                stats.failed = failed
                if count and stats.last_error is None:  # it failed before this start
                    stats.last_error = count.cause
                    stats.last_error_at = count.at
                self._judge(stats)

    def note_expired(self, counts: Mapping[int, FailureCount]) -> None:
        for stats in self.of_entry.values():
            if (count := counts.get(stats.number)) and count.waiting:
                log.warning("failed products have left the queue", entry=stats.entry, count=count.waiting)
                if stats.dropped:
                    cure = "mend its decoder; with a larger max_size under [queue] there is more time to rerun them"
                    self._notice_missed(stats, count.waiting, stats.last_error or "", cure)


def _storable(detail: str) -> str:
    """A path in it may hold bytes that are no text."""
    return redact(detail)[:_LONGEST_CAUSE].encode(errors="backslashreplace").decode()
