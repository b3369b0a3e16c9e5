"""Counts for each entry, and the one place that logs and reports an entry's troubles."""

import time
from dataclasses import dataclass
from typing import Annotated

from ...runtime.log import log
from ...runtime.problems import Area, Problems
from ...runtime.secrets import redact
from ...runtime.status import Label, Metric, Status
from ...runtime.units import say_count
from .jobs import Step

_FAILURES_IN_A_ROW = 3
OVERRUN = "the queue had dropped them before their turn came"
OUTLASTED = "their program is behind by more than twice what the queue holds"


@dataclass(slots=True)
class EntryStatus(Status):
    entry: Annotated[str, Label("entry")]
    pattern: str = ""
    action: str = ""
    matches: Annotated[int, Metric("pqact_matches_total", "Products that the entry matched.")] = 0
    #: Matches whose file assembly writes.
    served: int = 0
    failures: Annotated[int, Metric("pqact_failures_total", "Actions that failed or were refused.")] = 0
    failures_in_a_row: int = 0
    dropped: Annotated[int, Metric("pqact_dropped_total", "Products that no program or file received.")] = 0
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
        if self.failures or self.dropped:
            return "has_failed"
        return "busy" if self.backlog else "ok" if self.matches else "unused"


class EntryAccounts(dict[str, EntryStatus]):
    """By label: an entry's `file:line`, or the file alone for products that no entry has seen yet."""

    def __init__(self, problems: Problems) -> None:
        super().__init__()
        self.problems = problems
        #: How often the queue had dropped a product that was still to be acted on.
        self.overruns = 0

    def __missing__(self, label: str) -> EntryStatus:
        self[label] = EntryStatus(label)
        return self[label]

    def fail(self, label: str, detail: str, identifier: str) -> None:
        stats = self[label]
        stats.failures += 1
        stats.failures_in_a_row += 1
        stats.last_error = redact(detail)
        stats.last_error_at = time.time()
        log.warning("pqact action failed", entry=label, detail=detail, product=identifier)
        if stats.failures_in_a_row >= _FAILURES_IN_A_ROW:
            what = f"The pqact entry at {label} has failed {stats.failures_in_a_row:,} times in a row"
            cure = "mend its program or folder, or try the entry with `ldmingest check --match`, edit it and reload"
            self.problems.report(Area.PQACT, label, what=what, cause=detail, cure=cure)

    def succeed(self, label: str) -> None:
        if self[label].failures_in_a_row:
            self[label].failures_in_a_row = 0
            self.problems.clear(Area.PQACT, label)

    def drop(self, label: str, detail: str, count: int = 1) -> None:
        """For products that had to wait for too long."""
        self.overruns += count * (detail == OVERRUN)
        limit = "max_size under [queue]" if detail in (OVERRUN, OUTLASTED) else "the limit under [pqact]"
        cure = f"find out why its program or file system does not keep up, or raise {limit}"
        self.notice(f"{label} missed", self._count_missed(label, detail, count), detail, cure)

    def drop_for_decoder(self, label: str, detail: str) -> None:
        """For a product that a decoder would not take."""
        cure = "run the decoder by hand, as the daemon's user, to see why it does not read all its input"
        self.notice(f"{label} decoder", self._count_missed(label, detail, 1), detail, cure)

    def _count_missed(self, label: str, detail: str, count: int) -> str:
        """Return the entry's loss so far, in words."""
        stats = self[label]
        stats.dropped += count
        stats.last_error = redact(detail)
        stats.last_error_at = time.time()
        log.warning("pqact dropped products", entry=label, detail=detail, count=count)
        return f"pqact's {label} has missed {say_count(stats.dropped, 'product')}"

    def notice(self, subject: str, what: str, cause: str, cure: str) -> None:
        self.problems.notice(Area.PQACT, subject, what=what, cause=cause, cure=cure)

    def add_backlog(self, steps: list[Step], sign: int) -> int:
        """Return the change in bytes."""
        total = 0
        for step in steps:
            stats = self[step.label]
            size = sign * step.size
            stats.backlog += sign
            stats.backlog_bytes += size
            total += size
        return total
