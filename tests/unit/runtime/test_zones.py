from datetime import UTC, datetime

import pytest

from ldmingest.runtime.units import parse_span, parse_time, say_time

NOW = datetime(2026, 5, 21, 2, tzinfo=UTC)


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("2013-05-20 15:10 CDT", "2013-05-20 20:10:00"),
        ("2013-05-20T15:10cdt", "2013-05-20 20:10:00"),
        ("2013-05-20 3:10 pm Central", "2013-05-20 20:10:00"),
        ("2013-05-20 12 am", "2013-05-20 00:00:00"),
        ("20130120_1510 america/chicago", "2013-01-20 21:10:00"),
        ("2013-05-20 America/Indiana/Knox", "2013-05-20 05:00:00"),
        ("2013-05-20 15:10 -05:00", "2013-05-20 20:10:00"),
        ("May 20, 2013 3:15 pm Central Time", "2013-05-20 20:15:00"),
        ("20 Sept 2013 15:15 UTC-5", "2013-09-20 20:15:00"),
        ("20130520T151000-0500", "2013-05-20 20:10:00"),
        ("18:10 CDT", "2026-05-20 23:10:00"),
        ("1:30", "2026-05-21 01:30:00"),
        ("yesterday 18:10 CDT", "2026-05-19 23:10:00"),
        ("today ChST", "2026-05-20 14:00:00"),
        ("2025-11-02 01:30 CST", "2025-11-02 07:30:00"),
    ],
)
def test_a_time_may_name_its_zone(text, time):
    assert say_time(parse_time(text, NOW)) == time


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("2025-11-02 01:30 America/Chicago", "ambiguous.*2025-11-02T01:30-05:00 or 2025-11-02T01:30-06:00"),
        ("2026-03-08 02:30 CT", "does not exist"),
        ("18:10 IST", "several meanings"),
        ("18:10 America/Norman", "no time zone"),
        ("18:10 America/../../etc/passwd", "neither a time|no time zone"),
        ("2026-05-20 18:00Z CDT", "neither a time|not known"),
        ("3 fortnights", "neither a time"),
        ("25:00 CDT", "neither a time"),
    ],
)
def test_a_time_that_is_ambiguous_or_does_not_exist_is_refused(text, words):
    with pytest.raises(ValueError, match=words):
        parse_time(text, NOW)


@pytest.mark.parametrize(
    ("since", "until"),
    [
        ("2013-05-20 19:30 CDT", "21:00 CDT"),
        ("2013-05-20 19:30 CDT", "21:00"),
        ("2013-05-20T19:30-05:00", "21:00-05:00"),
        ("2013-05-20 19:30 CDT", "2:00Z"),
        ("2013-05-20 23:00", "2:00"),
    ],
)
def test_a_time_alone_ends_a_span_the_next_time_that_it_comes(since, until):
    assert say_time(parse_span(since, until)[1]) == "2013-05-21 02:00:00"
