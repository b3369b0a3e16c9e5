"""Counts for each entry, and the one place that logs an entry's troubles."""

from collections import defaultdict
from dataclasses import dataclass

from ...runtime.log import log


@dataclass(slots=True)
class EntryStats:
    matches: int = 0
    failures: int = 0
    dropped: int = 0
    backlog: int = 0
    backlog_bytes: int = 0


class Accounts(defaultdict[str, EntryStats]):
    """By label: an entry's `file:line`, or the file alone for products that no entry has seen yet."""

    def __init__(self) -> None:
        super().__init__(EntryStats)

    def fail(self, label: str, detail: str, identifier: str) -> None:
        self[label].failures += 1
        log.warning("pqact action failed", entry=label, detail=detail, product=identifier)

    def drop(self, label: str, detail: str, count: int = 1) -> None:
        self[label].dropped += count
        log.warning("pqact dropped products", entry=label, detail=detail, count=count)

    def queue(self, label: str, size: int, sign: int) -> None:
        self[label].backlog += sign
        self[label].backlog_bytes += sign * size
