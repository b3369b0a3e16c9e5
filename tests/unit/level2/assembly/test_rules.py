"""The assembly rules, on a simulated disk and clock."""

import random

import pytest

from ldmingest.level2.assembly.radars import numbers_between
from ldmingest.level2.keys import VolumeId
from ldmingest.level2.records import parse_header
from ldmingest.store.history import finished_volumes
from ldmingest.store.ledger.volumes import Selection
from tests.support.radar import Scan, content, frame
from tests.support.rig import Rig

SCAN = Scan()
NEXT = Scan(stamp="20260101154900", number=155)
PARTIAL = f"{SCAN.name}.partial"


@pytest.mark.parametrize("seed", range(100))
def test_any_order_gives_the_originals_and_a_withheld_record_gives_no_final_name(seed):
    chance = random.Random(seed)
    scans = [Scan(chance.choice(["KTLX", "FOP1"]), f"202601011{n}0000", n, chance.randint(2, 12)) for n in range(5)]
    withheld = chance.choice(scans[0].items)
    items = [item for scan in scans for item in scan.items * chance.randint(1, 3) if item != withheld]
    chance.shuffle(items)
    rig = Rig()
    for item in items:
        rig.feed(item)
    assert rig.files == {scan.name: scan.whole for scan in scans[1:]}
    rig.wait(900)
    assert scans[0].name not in rig.files
    rig.feed(withheld)
    assert rig.files == {scan.name: scan.whole for scan in scans}


@pytest.mark.parametrize(
    ("items", "timeout", "missing"),
    [(SCAN.without(3), 60, 1), (SCAN.without(5) + NEXT.items, 60, 1), (SCAN.without(2, 5), 900, 2)],
    ids=["after E", "after the next volume", "idle"],
)
def test_a_volume_is_given_up_at_its_deadline(items, timeout, missing):
    rig = Rig()
    rig.feed(*items)
    rig.wait(timeout - 1)
    assert PARTIAL not in rig.files
    rig.wait(1)
    assert rig.files[PARTIAL] == content(item for item in items if item in SCAN.items)
    assert rig.site().missing == missing


def test_a_new_record_and_a_restart_renew_the_deadline_but_a_duplicate_does_not():
    rig = Rig()
    rig.feed(SCAN[1], SCAN[5])
    rig.wait(59)
    rig.feed(SCAN[2])
    rig.wait(59)
    rig.restart()
    rig.wait(59)
    rig.feed(SCAN[2])
    assert rig.files == {}
    rig.wait(1)
    assert rig.files == {PARTIAL: SCAN.joined(1, 2, 5)}


def test_a_missing_header_is_built_from_the_key_and_excused_only_on_first_hearing():
    rig = Rig()
    rig.feed(*SCAN.without(1, 2), *NEXT.without(1, 2))
    rig.wait(60)
    assert parse_header(rig.files[PARTIAL]) == (VolumeId("KTLX", SCAN.stamp, 154), "V06")
    assert rig.files[PARTIAL][24:] == SCAN.joined(3, 4, 5)
    assert [(e.lost, e.missing, e.joined_late) for e in rig.events if e.kind == "partial"] == [
        (0, (1, 2), True),
        (2, (1, 2), False),
    ]
    rig.restart()
    rig.feed(*Scan(stamp="20260101160000", number=156).without(1))
    rig.wait(60)
    assert rig.site().missing == 1


@pytest.mark.parametrize("moved", [False, True])
def test_repair_works_across_a_restart_and_without_the_partial_file(moved):
    rig = Rig()
    rig.feed(*SCAN.without(2, 3))
    rig.wait(60)
    if moved:
        rig.move_away(PARTIAL)
    rig.restart()
    rig.feed(SCAN[3], SCAN[2])
    assert rig.files == {SCAN.name: SCAN.whole}
    assert (rig.outcomes, rig.site().late) == (["partial", "repaired"], 2)
    assert rig.disk.names("/state/spool") == []


def test_a_straggler_reaches_the_partial_file_and_one_after_the_window_changes_nothing():
    rig = Rig()
    rig.feed(*SCAN.without(2, 3))
    rig.wait(60)
    rig.feed(SCAN[3])
    rig.wait(7200)
    rig.feed(SCAN[2], SCAN[1])
    assert rig.files == {PARTIAL: SCAN.joined(1, 3, 4, 5)}
    assert (rig.outcomes, rig.site().late, rig.site().duplicate) == (["partial"], 2, 1)
    assert +rig.stats.rejected == {"too_late": 1}
    assert finished_volumes(rig.store.ledger, Selection())[0]["missing"] == [2]


def test_a_replay_makes_no_second_file_or_event():
    rig = Rig()
    rig.feed(*SCAN.items, SCAN.model)
    rig.move_away(SCAN.name)
    rig.restart()
    rig.feed(*SCAN.items, SCAN.model)
    rig.wait(10_000)
    assert list(rig.files) == ["KTLX/20260101154351.mdm"]
    assert (rig.outcomes, rig.site().duplicate) == (["complete", "extra"], 6)


def test_the_first_copy_wins_and_other_bytes_are_a_conflict():
    rig = Rig()
    data = SCAN[2].data
    one_bit_off = SCAN[2]._replace(data=data[:100] + bytes([data[100] ^ 1]) + data[101:])
    other = SCAN[2]._replace(data=frame(b"BZh9other"))
    rig.feed(SCAN[2], one_bit_off, *SCAN.without(2), other)
    assert rig.files == {SCAN.name: SCAN.whole}
    assert (+rig.stats.rejected, rig.site().out_of_order) == ({"conflict": 2}, 1)


def test_records_past_the_end_neither_complete_a_volume_nor_enter_it():
    rig, longer = Rig(), Scan(count=9)
    rig.feed(longer[7], *SCAN.without(3), longer[8])
    rig.restart()
    assert rig.files == {}
    rig.feed(SCAN[3])
    assert rig.files == {SCAN.name: SCAN.whole}


def test_volumes_that_share_a_name_are_all_kept_and_the_later_gets_the_suffix():
    rig = Rig()
    first, restarted = Scan("KCRI", number=7, testbed=1), Scan("KCRI", number=8, testbed=1)
    twins = [Scan("KCRI", number=8, testbed=testbed) for testbed in (2, 3)]
    rig.feed(first[1], *restarted.items, *twins[0].items, *twins[1].items, restarted.model, *first.items)
    assert rig.files == {
        "KCRI/20260101154351.raw": first.whole,
        "KCRI/20260101154351-008.raw": restarted.whole,
        "KCRI/20260101154351-008.mdm": restarted.model.data,
        "KCRI/20260101154351-008-2.raw": twins[0].whole,
        "KCRI/20260101154351-008-3.raw": twins[1].whole,
    }


def test_a_file_that_is_not_ours_is_never_overwritten():
    rig = Rig()
    rig.disk.make_directory("/data/KTLX")
    rig.disk.append(f"/data/{SCAN.name}", 0, b"someone else's")
    rig.feed(*SCAN.items)
    assert rig.files == {SCAN.name: b"someone else's", "KTLX/20260101154351-154.raw": SCAN.whole}


@pytest.mark.parametrize("again", [SCAN.items, SCAN.without(1, 2)], ids=["all", "its tail"])
def test_after_losing_the_state_a_whole_file_is_neither_replaced_nor_doubled(again):
    rig = Rig()
    rig.feed(*SCAN.items)
    rig.lose_state()
    rig.feed(*again)
    rig.wait(900)
    rig.feed(*SCAN.items)
    assert (rig.files, rig.outcomes) == ({SCAN.name: SCAN.whole}, ["complete"])
    assert rig.disk.names("/state/spool") == []


@pytest.mark.parametrize(
    ("again", "expected"),
    [
        (SCAN.items, {SCAN.name: SCAN.whole}),
        (SCAN.without(1, 2, 3), {PARTIAL: SCAN.joined(1, 3, 4, 5)}),
        (SCAN.without(3), {PARTIAL: SCAN.joined(1, 3, 4, 5), f"{SCAN.name}.2.partial": SCAN.joined(1, 2, 4, 5)}),
    ],
)
def test_after_losing_the_state_a_partial_file_gives_way_only_to_a_fuller_one(again, expected):
    rig = Rig()
    rig.feed(*SCAN.without(2))
    rig.wait(60)
    rig.lose_state()
    rig.feed(*again)
    rig.wait(60)
    assert rig.files == expected


@pytest.mark.parametrize(
    ("layout", "names"),
    [
        ("icd", "KTLX/20260101154351{.raw,.mdm,.ltr}"),
        ("aws", "2026/01/01/KTLX/KTLX20260101_154351_V06{,_MDM,_LTR}"),
        ("thredds", "KTLX/20260101/Level2_KTLX_20260101_1543{.ar2v,.mdm,.ltr}"),
        ("gr", "KTLX/KTLX_20260101_154351{.ar2v,.mdm,.ltr}"),
        ("{site}.{time:%j}.{number:04d}", "KTLX.001.0154{,_MDM,_LTR}"),
    ],
)
def test_layouts_and_side_files(layout, names):
    rig = Rig(layout)
    rig.feed(SCAN.ltr, *SCAN.items, SCAN.model)
    stem, endings = names.removesuffix("}").split("{")
    contents = [SCAN.whole, SCAN.model.data, SCAN.ltr.data]
    assert rig.files == {stem + ending: data for ending, data in zip(endings.split(","), contents, strict=True)}


@pytest.mark.parametrize("order", ["VML", "VLM", "MLV", "LVM", "MVL"])
def test_appended_extras_are_model_data_then_ltr(order):
    rig = Rig(append=True)
    for file_kind in order:
        rig.feed(*{"V": SCAN.items, "M": [SCAN.model], "L": [SCAN.ltr]}[file_kind])
    assert rig.files == {SCAN.name: SCAN.whole + SCAN.model.data + SCAN.ltr.data}


def test_an_extra_with_nothing_to_be_appended_to_gets_a_side_file():
    rig = Rig(append=True)
    rig.feed(SCAN.model, *NEXT.items)
    rig.move_away(NEXT.name)
    rig.feed(NEXT.ltr)
    rig.wait(900)
    assert rig.files == {"KTLX/20260101154351.mdm": SCAN.model.data, "KTLX/20260101154900.ltr": NEXT.ltr.data}


def test_limits():
    rig = Rig(max_records=4, max_open_volumes=1)
    rig.feed(*SCAN.items, NEXT[1])
    assert +rig.stats.rejected == {"too_many_records": 1, "too_many_volumes": 1}


@pytest.mark.parametrize(
    ("earlier", "later", "skipped"),
    [(5, 6, []), (5, 8, [6, 7]), (999, 1, []), (998, 2, [999, 1]), (40, 1, []), (40, 3, []), (5, 900, [])],
)
def test_skipped_numbers(earlier, later, skipped):
    volumes = VolumeId("KTLX", "20260101150000", earlier), VolumeId("KTLX", "20260101151500", later)
    assert numbers_between(*volumes) == skipped


def test_a_volume_that_is_only_overtaken_is_not_skipped():
    rig = Rig()
    rig.feed(*SCAN.items, *Scan(stamp="20260101160000", number=157).items)
    rig.wait(30)
    rig.feed(*NEXT.items)
    rig.wait(30)
    assert rig.site().skipped == 1


@pytest.mark.parametrize("stamp", ["19700101000000", "20991231000000"])
def test_a_wild_time_does_not_hurry_the_radars_other_volumes(stamp):
    rig, wild = Rig(), Scan(stamp=stamp, number=1)
    rig.feed(*wild.items, SCAN[1])
    rig.wait(899)
    assert rig.files == {wild.name: wild.whole}


def test_a_damaged_working_file_costs_only_its_own_records_and_the_resume_point():
    rig = Rig()
    rig.feed(*SCAN.without(5))
    with rig.store.ledger.database.write() as transaction:
        transaction.execute("INSERT INTO resume VALUES ('upstream', x'00', 0)")
    rig.disk.truncate("/state/spool/KTLX_20260101154351_154_0", len(SCAN.joined(1, 2)) + 9)
    rig.restart()
    assert rig.store.ledger.resume_point("upstream") is None
    rig.feed(*SCAN.items)
    assert (rig.files, rig.site().duplicate) == ({SCAN.name: SCAN.whole}, 2)


def test_a_volume_dated_1970_is_neither_skipped_nor_excused():
    rig = Rig()
    misdated = Scan(stamp="19700101000000", number=155)
    rig.feed(*Scan().items, *misdated.without(1, 2), *Scan(stamp="20260101155400", number=156).items)
    rig.wait(100)
    assert (rig.site().skipped, rig.site().missing) == (0, 2)


def test_a_record_past_the_end_leaves_no_partial_file_behind():
    rig, scan = Rig(), Scan()
    rig.feed(scan[1], scan[2], scan[4], Scan(count=9)[7])
    rig.wait(1000)
    rig.feed(scan[5])
    rig.wait(100)
    assert rig.files == {f"{scan.name}.partial": scan.joined(1, 2, 4, 5)}
    rig.feed(scan[3])
    assert rig.files == {scan.name: scan.whole}


def test_after_losing_the_state_appended_extras_are_not_doubled():
    rig, scan = Rig(append=True), Scan()
    for _ in range(2):
        rig.feed(*scan.items, scan.model, scan.ltr)
        assert rig.files == {scan.name: scan.whole + scan.model.data + scan.ltr.data}
        rig.lose_state()


def test_a_pause_moves_no_deadline_past_its_full_length():
    rig = Rig()
    rig.feed(*Scan().without(2))
    rig.engine.assembler.postpone(500, rig.now)
    rig.wait(60)
    assert rig.outcomes == ["partial"]
