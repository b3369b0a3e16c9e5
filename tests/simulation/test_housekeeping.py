from collections import Counter

import pytest

from ldmingest.outputs.delivery import Progress
from ldmingest.runtime.clock import Clock
from ldmingest.store import retention
from ldmingest.store.ledger import outbox
from ldmingest.store.ledger import retention as kept
from ldmingest.store.ledger.outbox import OutboxCursor
from ldmingest.store.places import Store
from ldmingest.store.retention import Retainer
from tests.simulation.housekeeping import Simulation
from tests.support import site


def test_the_promises_hold_under_crashes_clock_steps_and_edits():
    counts = sum((Simulation(seed).run().counts for seed in range(60)), Counter())
    assert all(counts[what] >= 10 for what in ("crashes", "steps", "edits", "unmounts", "removed", "unread", "trimmed"))


def believe_the_wall_clock(patch):
    patch(Clock, "age", lambda clock, stamp: clock.wall() - stamp)


def forget_the_clock_at_a_restart(patch):
    patch(site, "restore_clock", lambda *_: None)


def pin_nothing(patch):
    patch(kept, "_PINNED", "0")


def let_every_output_pin(patch):
    patch(kept, "_PINNED", kept._PINNED.replace("AND reads_file", ""))


def always_give_way(patch):
    patch(retention, "reserve_of", lambda space: space.total)


def sync_no_folder(patch):
    patch(Retainer, "_sync_folders_of", lambda *_: None)


def take_missing_for_removed(patch):
    mark = Retainer._mark
    patch(Store, "data_dir_is_there", lambda _: True)
    patch(Retainer, "_mark", lambda self, removed=(), absent=(), back=(): mark(self, removed=[*removed, *absent]))


def take_an_edited_output_for_new(patch):
    assign = outbox._assign_cursors

    def by_identity_alone(subscribers, known, newest):
        same = {cursor: its for cursor, its in known.items() if any(s.identity in its for s in subscribers)}
        return assign(subscribers, same, newest)

    patch(outbox, "_assign_cursors", by_identity_alone)


def save_what_is_only_in_hand(patch):
    patch(Progress, "cursor", property(lambda progress: OutboxCursor(progress.name, progress.taken)))


@pytest.mark.parametrize(
    ("remove_guard", "broken"),
    [
        (believe_the_wall_clock, "before its time|outlived max_age"),
        (forget_the_clock_at_a_restart, "before its time|outlived max_age"),
        (pin_nothing, "had yet to read|was not counted"),
        (let_every_output_pin, "outlived max_age|over max_size"),
        (always_give_way, "had yet to read"),
        (sync_no_folder, "the ledger calls removed"),
        (take_missing_for_removed, "the ledger calls removed"),
        (take_an_edited_output_for_new, "never delivered|had yet to read"),
        (save_what_is_only_in_hand, "never delivered|had yet to read"),
    ],
)
def test_removing_a_guard_trips_it(monkeypatch, remove_guard, broken):
    remove_guard(monkeypatch.setattr)
    with pytest.raises(AssertionError, match=broken):
        for seed in range(200):
            Simulation(seed).run()
