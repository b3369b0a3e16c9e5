"""Volumes of which nothing came."""

from datetime import UTC, datetime, timedelta

import pytest

from ldmingest.level2.assembly.radars import Radars, numbers_between
from ldmingest.level2.keys import VolumeId, to_stamp
from ldmingest.store.events import Event
from ldmingest.store.history import finished_volumes, lost_volumes, timeline
from ldmingest.store.ledger.volumes import Selection
from tests.support.radar import Scan
from tests.support.rig import WALL, Rig

START = datetime(2026, 1, 1, 23, 50, tzinfo=UTC)


def scans(*numbers, start=START):
    """One every five minutes, across midnight."""
    return [Scan(stamp=to_stamp(start + timedelta(minutes=5 * turn)), number=n) for turn, n in enumerate(numbers)]


def send(rig, *volumes):
    for scan in volumes:
        rig.wait(1)
        rig.feed(*scan.items)


def lost(rig):
    rows = sorted(lost_volumes(rig.store.ledger, Selection()), key=lambda row: row["time"])
    return [(row["number"], row["after"][11:16], row["before"][11:16]) for row in rows]


@pytest.mark.parametrize("restart", ["never", "in the gap", "before it is named", "after it is named"])
def test_a_volume_that_never_came_gets_one_row_and_one_event(restart):
    rig, (one, two, _, four, five) = Rig(), scans(1, 2, 3, 4, 5)
    steps = {
        "never": lambda: send(rig, one, two),
        "in the gap": lambda: send(rig, four, five),
        "before it is named": lambda: rig.wait(60),
        "after it is named": lambda: rig.wait(600),
    }
    for name, step in steps.items():
        if name == restart != "never":
            rig.restart()
        step()
    assert lost(rig) == [(3, "23:55", "00:05")]
    (event,) = [event for event in rig.events if event.kind == "lost"]
    assert event.public() == {
        "event": "lost",
        "site": "KTLX",
        "time": "2026-01-02T00:00:00Z",
        "number": 3,
        "testbed": 0,
        "version": None,
        "after": "2026-01-01T23:55:00Z",
        "before": "2026-01-02T00:05:00Z",
    }
    assert Event.from_json(event.to_json()) == event
    assert len(finished_volumes(rig.store.ledger, Selection())) == 4


def test_a_volume_is_not_lost_until_its_gap_timeout_has_passed():
    rig, (one, _, three) = Rig(), scans(1, 2, 3)
    send(rig, one, three)
    rig.wait(59)
    assert lost(rig) == []
    rig.wait(1)
    assert lost(rig) == [(2, "23:50", "00:00")]


@pytest.mark.parametrize(
    ("numbers", "withheld", "expected"),
    [
        ([997, 998, 999, 1, 2], {2, 3}, [999, 1]),
        ([997, 998, 999, 1, 2], {2}, [999]),
        ([998, 999, 1, 2], set(), []),
        ([997, 998, 1, 2], set(), []),
        ([40, 41, 1, 2], set(), []),
        ([1, 2, 3, 1, 2, 3], {4}, [2]),
        ([*range(950, 1000), *range(1, 41)], set(range(1, 89)), [*range(951, 1000), *range(1, 40)]),
        (list(range(1, 500)), set(range(1, 498)), list(range(2, 499))),
    ],
    ids=["wrap", "999", "clean wrap", "restart at 998", "restart", "after a restart", "hours over the wrap", "days"],
)
def test_wraps_and_restarts_of_numbering(numbers, withheld, expected):
    rig = Rig()
    send(rig, *(scan for turn, scan in enumerate(scans(*numbers)) if turn not in withheld))
    rig.wait(60)
    assert [number for number, _, _ in lost(rig)] == expected


def test_a_radar_that_was_down_for_a_day_and_began_again_at_1_lost_nothing():
    assert numbers_between(VolumeId("KTLX", "20260101000000", 700), VolumeId("KTLX", "20260102000000", 1)) == []


@pytest.mark.parametrize("how", ["whole", "one record", "fetched"])
def test_one_that_comes_after_all_becomes_a_real_row_and_narrows_its_neighbours(how):
    rig, volumes = Rig(), scans(997, 998, 999, 1, 2, 3)
    send(rig, volumes[0], volumes[5])
    rig.wait(60)
    rig.restart()
    if how == "fetched":
        rig.fetch(volumes[3])
    else:
        rig.feed(*volumes[3].items[: None if how == "whole" else 1])
    rig.wait(60)
    assert lost(rig) == [(998, "23:50", "00:05"), (999, "23:50", "00:05"), (2, "00:05", "00:15")]
    outcomes = [entry["outcome"] for entry in timeline(rig.store.ledger, "KTLX", START)]
    assert outcomes == [
        "complete",
        "lost",
        "lost",
        "partial" if how == "one record" else "complete",
        "lost",
        "complete",
    ]


def test_what_was_fetched_of_the_past_opens_no_gap():
    rig, volumes = Rig(), scans(*range(1, 10))
    rig.fetch(volumes[0])
    rig.fetch(volumes[3])
    send(rig, *volumes[7:])
    rig.wait(60)
    assert (len(rig.files), lost(rig)) == (4, [])


def test_lost_volumes_are_chosen_by_the_times_between_which_they_lay():
    rig, (one, _, three) = Rig(), scans(1, 2, 3)
    send(rig, one, three)
    rig.wait(60)
    spans = [(8, 9), (1, 2), (11, 20), (-9, -1)]
    times = [[START + timedelta(minutes=minutes) for minutes in span] for span in spans]
    assert [len(lost_volumes(rig.store.ledger, Selection((), since, until))) for since, until in times] == [1, 1, 0, 0]


def volume_at(seconds, number):
    return VolumeId("KTLX", to_stamp(datetime.fromtimestamp(WALL + seconds, UTC)), number)


@pytest.mark.parametrize("error", [-1e9, -30 * 86_400, -7200, 30 * 86_400])
def test_the_newest_volume_moves_on_while_our_clock_is_wrong(error):
    radars = Radars()
    for turn, wall_error in enumerate([0, error, error, 0]):
        volume = volume_at(300 * turn, turn + 1)
        radars.note(volume, 0, WALL + 300 * turn + wall_error)
        assert radars.newest(volume) == volume


def test_a_volume_from_the_future_that_came_while_our_clock_was_ahead_does_not_stay_the_newest():
    rig, month = Rig(), 30 * 86_400
    rig.clock_error = month
    send(rig, Scan(stamp=volume_at(month, 1).stamp, number=1))
    rig.wait(60)
    rig.clock_error = 0
    rig.restart()
    two, three, _, five = scans(2, 3, 4, 5, start=datetime.fromtimestamp(WALL, UTC))
    send(rig, two)
    rig.wait(60)
    send(rig, three, five)
    rig.wait(60)
    assert [number for number, _, _ in lost(rig)] == [4]
