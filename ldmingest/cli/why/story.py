"""What became of one product of the queue. Each finding says whether it is on record, or is inferred. It blocks."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ...config.requests import Wish
from ...ldm.feedtypes import name_feed
from ...ldm.messages import Spec
from ...ldm.posix import Selector
from ...ldm.product import VIA, Info
from ...pqact.language.conf import Action, Match
from ...pqact.records import RecordedTable
from ...pqact.trial import Deed, matches_of
from ...runtime.status import Status
from ...runtime.units import say_size
from ...store.queue import QueueEntry


@dataclass(frozen=True, slots=True)
class EntryStory(Status):
    entry: str
    action: str
    #: A path alone, or a command. They are made afresh from the entry as it is now.
    words: list[str]
    described: str
    #: `done`, `failed`, `waiting`, `not run` or `unknown`.
    result: str
    detail: str
    on_record: bool
    rerun: str | None = None


@dataclass(frozen=True, slots=True)
class Story(Status):
    identifier: str
    feed: str
    size: int
    signature: str
    created: float
    inserted: float
    origin: str
    #: None if it was inserted here, or came through `pipe` or from the bucket.
    sender: str | None
    requests: list[str]
    #: Copies of it that were left out.
    duplicates: list[dict[str, Any]]
    entries: list[EntryStory]
    #: The tables whose own feed or pattern leaves it out.
    left_out_by: list[str]
    #: None while no daemon runs.
    downstreams: list[dict[str, str]] | None


def _covering(wishes: Sequence[Wish], info: Info) -> list[Wish]:
    return [wish for wish in wishes if Selector([Spec(wish.feed, wish.pattern)]).selects(info)]


def tell_story(
    product: QueueEntry,
    wishes: Sequence[Wish],
    tables: Sequence[RecordedTable],
    duplicates: list[dict[str, Any]],
    downstreams: list[dict[str, str]] | None,
) -> Story:
    info = product.info
    return Story(
        identifier=info.identifier,
        feed=name_feed(info.feedtype),
        size=info.size,
        signature=info.signature.hex(),
        created=info.created,
        inserted=product.inserted,
        origin=info.origin.partition(VIA)[0],
        sender=info.origin.partition(VIA)[2] or None,
        requests=[wish.describe() for wish in _covering(wishes, info)],
        duplicates=duplicates,
        entries=[_entry_story(product, table, match) for table in tables for match in matches_of(info, table.rules)],
        left_out_by=[table.rules.name for table in tables if not table.rules.selects(info)],
        downstreams=downstreams,
    )


def _entry_story(product: QueueEntry, table: RecordedTable, match: Match) -> EntryStory:
    entry = match.entry
    saved = table.entries[entry]
    deed = Deed.of(match, product.info, table.rules)

    def told(result: str, detail: str, *, on_record: bool, rerun: str | None = None) -> EntryStory:
        return EntryStory(entry.label, entry.action, deed.words, deed.describe(), result, detail, on_record, rerun)

    if product.seq >= table.saved.position:
        return told("waiting", "the table has not read it yet", on_record=True)
    is_unfinished = saved.number in table.unfinished_entries(product.seq)
    # After the jobs, since a job that fails is forgotten in the same commit that records its failure.
    for failure in table.rows.failures(product.seq, product.seq + 1):
        if failure.entry == saved.number:
            cause = failure.cause or "its cause is in the log"
            if failure.is_dismissed:
                return told("failed", f"{cause}; it was given up", on_record=True)
            rerun = table.rules.origin.command("rerun", "--entry", entry.label, "--failed")
            return told("failed", cause, on_record=True, rerun=rerun)
    if is_unfinished:
        return told(
            "waiting", f"the journal has its job, whose end is saved within a second{_look_at(deed)}", on_record=True
        )
    if product.seq < saved.added:
        return told("not run", "the entry was added after it came, unless `rerun` has run it since", on_record=False)
    if product.seq < saved.edited:
        detail = "the entry has been edited since, and this is what it would do now; no failure is on record"
        return told("unknown", detail, on_record=False)
    if entry.action is Action.NOOP:
        return told("done", "there is nothing to do", on_record=False)
    return told("done", f"the table is past it, and no failure is on record{_look_at(deed)}", on_record=False)


def _look_at(deed: Deed) -> str:
    if deed.file is None:
        return ""
    with contextlib.suppress(OSError):
        return f"; the file has {say_size(os.stat(deed.file).st_size)} now"
    return "; the file is not there now"
