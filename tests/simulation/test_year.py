"""A year of a lossy feed, with dead outputs and a clock that steps. No table of the ledger may keep growing."""

import random
from collections import Counter

import pytest

from ldmingest.sources.archive.planner import BackfillLimits, BackfillPlanner
from tests.support import site as site_module
from tests.support.clocks import DAY
from tests.support.site import VOLUME_KINDS, FakeOutput, Site

MAX_EVENTS = 60
#: Tables that this year does not fill, and what bounds each.
BOUNDED_OTHERWISE = {
    "intents": "the publications of one commit",
    "data_mount": "one row",
    "resume": "one row for each source",
    "acted": "format 1 wrote it, and pqact only empties it",
    "pqact_tables": "one row for each pqact file",
    "pqact_jobs": "unfinished work only; see pqact's tests",
    "pqact_paths": "unfinished work only; see pqact's tests",
    "pqact_entries": "those of the file, and a thousand that have left it",
    "pqact_failures": "those of products that the queue holds; see pqact's tests",
    "feeds": "one row for each of at most 65 feeds",
    "pqact_volumes": "the most recent volumes only; see pqact's tests",
}


def live_a_year(*, has_consumer=False, **limits):
    """For each half of the year, the most rows that each table had."""
    chance = random.Random(0)
    failing = FakeOutput("command", "fails every time")
    dead = FakeOutput("mqtt", "down all year", VOLUME_KINDS | {"lost"})
    site = Site(failing, dead, FakeOutput("s3", "well", {"record"}), ledger_age=3 * DAY, **limits)
    tables = [name for (name,) in site.database.read("SELECT name FROM sqlite_master WHERE type = 'table'")]
    backfill = BackfillPlanner(site.store, BackfillLimits(max_age=3 * DAY, backlog=3600, ledger_age=3 * DAY))
    peaks = [Counter(dict.fromkeys(tables, 0)) for _ in range(2)]
    for day in range(365):
        site.machine.error = {20: 30 * DAY, 21: -400 * DAY, 200: 900 * DAY}.get(day % 250, 0)
        if day % 2:
            site.publish()
            site.wait(600)
        scan = site.next_scan(skip=day % 2)
        site.feed(*chance.choice([scan.items, [*scan.items, scan.model], scan.without(2)]))
        for seconds in (100, 1000, DAY - 1100):
            site.wait(seconds)
        for sequence, _ in site.take(failing):
            failing.progress.acknowledge(sequence, dropped=True)
        site.save(failing)
        site.deliver_all(site.outputs[2])
        for name in sorted(site.files) if has_consumer or not limits else ():
            site.rig.move_away(name)
        while site.outbox.trim(MAX_EVENTS):
            pass
        if limits:
            site.purge()
        backfill.scan(site.clock.now(), site.machine.wall(), site.clock.age)  # of an archive that has nothing
        site.prune()
        site.outbox.expire_failures()
        if day % 50 == 0:
            failing.edits += 1
            site.save_clock()
            site.restart()
        peaks[day * 2 // 365] |= Counter({table: site.count_rows(table) for table in tables})
    return tables, peaks


def growing(tables, peaks):
    return {table for table in tables if peaks[1][table] > 1.25 * peaks[0][table] + 3}


@pytest.mark.parametrize(
    "settings",
    [{}, {"max_age": 5 * DAY}, {"max_size": 3000}, {"max_size": 10**12, "has_consumer": True}],
    ids=["no retention", "max_age", "max_size", "max_size and a consumer"],
)
def test_every_table_is_bounded(settings):
    tables, peaks = live_a_year(**settings)
    assert not growing(tables, peaks), peaks
    assert {table for table in tables if not peaks[1][table]} <= set(BOUNDED_OTHERWISE), "a table needs a bound"


def test_without_pruning_and_trimming_it_trips(monkeypatch):
    monkeypatch.setattr(site_module, "prune_ledger", lambda *_, **__: None)
    monkeypatch.setattr(site_module.Outbox, "trim", lambda *_: None)
    assert growing(*live_a_year(max_age=5 * DAY)) >= {"volumes", "lost", "outbox", "settled"}
