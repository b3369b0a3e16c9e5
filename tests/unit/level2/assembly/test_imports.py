"""Volumes that are fetched as one file, and files that are found on disk."""

import pytest

from ldmingest.ingest.fetched import Holding, holding
from ldmingest.store.history import finished_volumes
from ldmingest.store.ledger.volumes import Selection
from tests.support.radar import Scan, content, simulated
from tests.support.rig import Rig
from tests.support.simdisk import Fault

SCAN = Scan()
PARTIAL = f"{SCAN.name}.partial"
SECOND = "KTLX/20260101154351-154.raw"


def held(rig, file_kind=""):
    return holding(rig.store, SCAN.site, SCAN.stamp, file_kind)


def fetch(rig, **options):
    taken = rig.fetch(SCAN, **options)
    rig.commit()
    return taken


@pytest.mark.parametrize(
    ("waits", "before", "outcomes"),
    [
        (None, Holding.NOTHING, ["complete"]),
        ([], Holding.REPAIRING, ["complete"]),
        ([60], Holding.REPAIRING, ["partial", "repaired"]),
        ([60, 7200], Holding.PARTIAL, ["partial", "repaired"]),
    ],
)
def test_a_fetched_volume_takes_the_place_of_whatever_the_feed_brought(waits, before, outcomes):
    rig = Rig()
    if waits is not None:
        rig.feed(*SCAN.without(3))
    for seconds in waits or ():
        rig.wait(seconds)
    assert (held(rig), fetch(rig), held(rig), fetch(rig)) == (before, True, Holding.WHOLE, False)
    rig.feed(*SCAN.items)
    rig.wait(10_000)
    assert (rig.files, rig.outcomes, +rig.stats.rejected) == ({SCAN.name: SCAN.whole}, outcomes, {})
    assert (rig.disk.names("/state/spool"), rig.disk.size("/state/fetched")) == ([], None)


def test_a_file_that_was_removed_comes_back_only_on_demand():
    rig = Rig()
    rig.feed(*SCAN.items)
    fetch(rig, restore_removed=True)
    rig.move_away(SCAN.name)
    assert (held(rig), fetch(rig), rig.files) == (Holding.GONE, False, {})
    assert (fetch(rig, restore_removed=True), rig.files, rig.outcomes) == (
        True,
        {SCAN.name: SCAN.whole},
        ["complete"] * 2,
    )


def test_a_copy_with_holes_is_partial_and_gives_way_to_a_whole_one():
    rig = Rig()
    assert fetch(rig, data=SCAN.joined(1, 2, 4), whole=False)
    assert (rig.files, held(rig)) == ({PARTIAL: SCAN.joined(1, 2, 4)}, Holding.PARTIAL)
    assert not fetch(rig, data=SCAN.joined(1, 2), whole=False)
    assert (fetch(rig), rig.files) == (True, {SCAN.name: SCAN.whole})


def test_a_file_of_the_early_archive_is_not_doubled_after_losing_the_state():
    rig, frames = Rig(), SCAN.whole[:24] + bytes(5000)
    fetch(rig, data=frames)
    rig.lose_state()
    fetch(rig, data=frames)
    assert (rig.files, rig.outcomes) == ({SCAN.name: frames}, ["complete"])


@pytest.mark.parametrize("order", [("M", ""), ("", "M")])
def test_a_side_file_finds_its_volume_without_a_number(order):
    rig = Rig()
    for file_kind in order * 2:
        fetch(rig, file_kind=file_kind)
    assert rig.files == {SCAN.name: SCAN.whole, "KTLX/20260101154351.mdm": SCAN.model.data}
    assert len(rig.outcomes) == 2


def test_a_fetched_volume_waits_for_its_folder_across_a_restart():
    rig = Rig()
    rig.disk.break_folder("/data/KTLX", Fault.CLOSED)
    fetch(rig)
    rig.restart()
    assert (held(rig), fetch(rig, restore_removed=True), rig.files) == (Holding.WHOLE, False, {})
    rig.disk.faults.clear()
    rig.wait(5)
    assert rig.files == {SCAN.name: SCAN.whole}


def test_the_ledger_says_which_sources_delivered_a_volume():
    rig = Rig()
    rig.feed(SCAN[1], SCAN[2], source="a")
    rig.restart()
    rig.feed(SCAN[2], SCAN[3], source="b")
    fetch(rig)
    assert finished_volumes(rig.store.ledger, Selection())[0]["sources"] == {"a": 2, "b": 1, "archive": 2}


def rig_with_file(data):
    rig = Rig()
    rig.disk.make_directory("/data/KTLX")
    rig.disk.append(f"/data/{SCAN.name}", 0, data)
    return rig


@pytest.mark.parametrize(("kept", "outcomes"), [(-1, ["partial"]), (None, [])], ids=["without its E", "whole"])
def test_if_we_lack_the_end_a_file_on_disk_is_adopted_only_if_its_radials_end_the_volume(kept, outcomes):
    items = simulated()
    rig = rig_with_file(content(items[:kept]))
    rig.feed(*items[:3])
    rig.wait(900)
    assert rig.outcomes == outcomes
    assert finished_volumes(rig.store.ledger, Selection())[0]["outcome"] == ("partial" if kept else "complete")


@pytest.mark.parametrize("numbers", [(1, 2, 3, 4), (1, 2, 3, 4, 5, 4), (1, 3, 2, 4, 5)])
def test_a_file_on_disk_that_is_short_long_or_shuffled_is_not_adopted(numbers):
    rig = rig_with_file(SCAN.joined(*numbers))
    rig.feed(*SCAN.items)
    assert (rig.files, rig.outcomes) == ({SCAN.name: SCAN.joined(*numbers), SECOND: SCAN.whole}, ["complete"])


def test_keys_of_the_older_form_take_their_version_from_the_header():
    rig, later = Rig("aws"), Scan(stamp="20260101154900", number=155)
    rig.feed(*(item._replace(identifier=item.identifier[:-6]) for item in (*SCAN.items, *later.items[::-1])))
    names = ["2026/01/01/KTLX/KTLX20260101_154351_V06", "2026/01/01/KTLX/KTLX20260101_154900_V06"]
    assert rig.files == dict(zip(names, [SCAN.whole, later.whole], strict=True))
