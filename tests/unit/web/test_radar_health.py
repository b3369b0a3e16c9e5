"""A radar's state, and the problems that radars give."""

from datetime import UTC, datetime

import pytest

from ldmingest.store.flaws import Flaw, fetch_flags, in_spells
from ldmingest.web.radar_health import Signs, judge, loss_trouble, silence_troubles

HOUR = 3600.0


@pytest.mark.parametrize(
    ("signs", "verdict"),
    [
        (Signs("KTLX", 5, HOUR), ("ok", "")),
        (Signs("KTLX", None, 5), ("waiting", "not heard yet")),
        (Signs("KTLX", None, None), ("waiting", "not heard yet")),
        (Signs("KTLX", None, 61), ("silent", "never heard")),
        (Signs("KTXL", None, 5), ("silent", "never heard")),
        (Signs("KTLX", 1234, None), ("silent", "silent for 20 minutes")),
        (Signs("KTLX", 5, HOUR, lost_volumes=1, missing_records=3), ("missing", "1 volume lost")),
        (Signs("KTLX", 5, HOUR, missing_records=7, awaited_records=1), ("missing", "7 records missing")),
        (Signs("KTLX", 5, HOUR, awaited_records=1), ("waiting", "1 record awaited")),
    ],
)
def test_the_worst_sign_decides(signs, verdict):
    assert judge(signs) == verdict


@pytest.mark.parametrize("fed_for", [None, 1.0])
def test_no_radar_is_blamed_until_a_source_has_been_up_for_a_while(fed_for):
    listed = [Signs("KTLX", None, fed_for), Signs("KTXL", None, fed_for), Signs("KFWS", HOUR, fed_for)]
    assert list(silence_troubles(listed, str)) == []


def test_each_kind_of_silence_has_its_own_words():
    listed = [Signs("KTXL", None, HOUR), Signs("KDMX", None, HOUR), Signs("KFWS", HOUR, HOUR), Signs("XYZ9", 1, HOUR)]
    mistyped, unheard, silent = silence_troubles(listed, str)
    assert mistyped.cure.startswith("Did you mean KTLX (Oklahoma City, OK)?")
    assert unheard.what == "KDMX (Des Moines, IA) has never been heard"
    assert silent.cause.endswith("KFWS for 60 minutes.")


def test_many_radars_make_one_problem():
    (silent,) = silence_troubles([Signs(f"K{n:03d}", HOUR, HOUR) for n in range(200)], str)
    assert (silent.what, "K007 and 192 more" in silent.cause) == ("200 radars have gone silent", True)
    flaws = [Flaw(f"K{n % 20:03d}", n < 40, None, None) for n in range(41)]
    assert loss_trouble(flaws, "").what == "20 radars have lost 40 volumes and part of 1 more between them"


def test_a_missing_end_is_not_called_one_record():
    assert judge(Signs("KTLX", 1, HOUR, lacks_end=True, sweeps_hit=15)).remark == "end missing (15 sweeps)"
    assert judge(Signs("KTLX", 1, HOUR, missing_records=2, lacks_end=True)).remark == "2 records and end missing"


def test_volumes_that_lie_far_apart_get_a_fetch_each():
    def flaw(site, hour, minute):
        return Flaw(site, False, *[datetime(2026, 1, 1, hour, minute, tzinfo=UTC)] * 2)

    spells = in_spells([flaw("KTLX", 1, 0), flaw("KFWS", 12, 10), flaw("KINX", 12, 0)])
    assert [" ".join(fetch_flags(spell)) for spell in spells] == [
        "--sites KFWS,KINX --since 2026-01-01T12:00:00 --until 2026-01-01T12:10:00",
        "--sites KTLX --since 2026-01-01T01:00:00 --until 2026-01-01T01:00:00",
    ]
