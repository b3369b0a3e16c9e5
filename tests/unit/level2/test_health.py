"""What a radar says of itself, as MetPy reads it."""

import pytest

import ldmingest
from ldmingest.level2.health import STATUS_FIELDS, read_health
from ldmingest.level2.records import split_records
from tests.support.radar import REPEATING, content, repeating


def assert_as_in_metpy(path):
    from metpy.io import Level2File

    theirs = Level2File(str(path)).rda_status[0]
    (report,) = ldmingest.inspect(path)
    ours = report.health
    alarms = theirs.rda_alarm_status or []
    assert (ours.state, theirs.rda_status) == ("operating", "Operate")
    assert ours.operability == theirs.op_status.lower()
    assert list(ours.alarms) == [alarm.lower() for alarm in ([alarms] if isinstance(alarms, str) else alarms)]
    assert (ours.build or "0.0") == theirs.rda_build
    assert (ours.transmitter_power or 0) == theirs.avg_tx_pwr
    assert (ours.calibration_correction or 0) == pytest.approx(theirs.ref_calib_cor)
    return ours


def test_every_field_of_the_real_volumes(real_volumes, tmp_path):
    for path in real_volumes:  # MetPy takes seconds for all the radials, and the first records have the status
        data = path.read_bytes()
        (tmp_path / path.name).write_bytes(data[: list(split_records(data))[1][1]])
    found = {path.name[:8]: assert_as_in_metpy(tmp_path / path.name) for path in real_volumes}
    assert {name: health.concern for name, health in found.items() if health.concern} == {
        "KLOT2021": "maintenance action mandatory, tower/utilities alarm",
        "KLOT2026": "maintenance action mandatory, receiver alarm",
    }
    assert found["TORD2026"].describe() == "on-line, operating, no alarms; build 2.0"


def test_old_builds():
    from pyart.testing import NEXRAD_ARCHIVE_MSG1_FILE, NEXRAD_ARCHIVE_MSG31_COMPRESSED_FILE

    assert assert_as_in_metpy(NEXRAD_ARCHIVE_MSG1_FILE).describe() == "on-line, operating, no alarms; transmitter 368 W"
    assert assert_as_in_metpy(NEXRAD_ARCHIVE_MSG31_COMPRESSED_FILE).build == "13.2"


def test_a_radar_that_is_down_has_a_power_of_0():
    health = read_health(STATUS_FIELDS.pack(4, 32, 0, 0, 2310, 4))
    assert (health.concern, health.urgency, health.transmitter_power) == ("inoperable, standby, pedestal alarm", 4, 0)


def test_a_message_that_says_nothing_does_not_harm_its_volume(tmp_path):
    assert read_health(b"\0\x10") is None
    (tmp_path / "volume").write_bytes(content(repeating(cuts=REPEATING[:1], status=b"")))
    (report,) = ldmingest.inspect(tmp_path / "volume")
    assert (report.ok, report.health) == (True, None)
