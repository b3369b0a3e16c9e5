from datetime import UTC, datetime

import pytest

from ldmingest.config import values
from ldmingest.runtime.units import parse_duration, parse_size, parse_time, say_duration, say_size

NOW = datetime(2026, 5, 21, 6, 30, tzinfo=UTC)


@pytest.mark.parametrize(
    "text",
    [
        "2026-05-20 18:00",
        "2026-05-20T18:00:00Z",
        "2026-05-20 18:00 UTC",
        "2026-05-20T13:00:00,000000000-05:00",  # from `date -Ins`
        "2026-05-20 18:00:00 +0000 UTC",
        "20260520-1300-0500",
        "2026-05-20T13:00-05:00",
        "2026/05/20 18:00",
        "2026-5-20 18:00",
        "20260520_1800",
        "20260520-180000",
        "202605201800",
        "Yesterday 18:00",
        "12.5h",
        "12h30m",
        "750 minutes ago",
    ],
)
def test_times_as_people_write_them(text):
    assert parse_time(text, NOW) == datetime(2026, 5, 20, 18, tzinfo=UTC)


def test_a_day_begins_at_midnight_utc():
    assert parse_time("yesterday", NOW) == parse_time("20260520", NOW) == datetime(2026, 5, 20, tzinfo=UTC)


@pytest.mark.parametrize(
    "text", ["", "soon", "05/06/2026", "2026-13-01", "3 months", "9" * 30 + "d", "2026-05-20T18:00+01:00 CDT"]
)
def test_what_is_no_time_is_refused(text):
    with pytest.raises(ValueError, match="neither a time"):
        parse_time(text, NOW)


def test_durations_and_sizes_are_said_as_people_say_them():
    durations = [say_duration(seconds) for seconds in (0.5, 1, 90, 5400, 7 * 86_400)]
    assert durations == ["0.5 seconds", "1 second", "1 minute 30 seconds", "1 hour 30 minutes", "7 days"]
    assert [say_size(size) for size in (311, 999_900, 1_762_747, 5e11)] == ["311 bytes", "1 MB", "1.76 MB", "500 GB"]


def test_settings_take_them_as_people_write_them():
    assert [parse_size(text) for text in ("50G", "50 GB", "1Gi")] == [50 * 10**9, 50 * 10**9, 1 << 30]
    assert parse_duration("7 days") == 7 * 86_400
    assert values.short_name("Université Laval") == "Université Laval"
    with pytest.raises(ValueError, match="did you mean KTLX"):
        values.site("tlx")
