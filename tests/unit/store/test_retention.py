import errno
import random

import pytest

from ldmingest.ingest.diskwatch import Forecast, Sample, seconds_left
from ldmingest.store import retention
from ldmingest.store.retention import RetentionLimits
from tests.support.clocks import DAY
from tests.support.simdisk import SimDisk
from tests.support.site import FakeOutput, Site

GB = 10**9


@pytest.mark.parametrize("step", [30 * DAY, -30 * DAY])
@pytest.mark.parametrize("restart", [False, True])
def test_a_step_of_the_clock_makes_no_file_older_or_younger(step, restart):
    site = Site(max_age=7 * DAY)
    before = site.publish()
    site.wait(DAY)
    site.save_clock()
    site.machine.error = step
    if restart:
        site.restart()
    during = site.publish()
    assert site.purge().files == 0
    site.machine.error = 0
    for wait, left in [(5.9 * DAY, {before.name, during.name}), (0.2 * DAY, {during.name}), (DAY, set())]:
        site.wait(wait)
        site.purge()
        assert site.files == left


def test_max_size_takes_the_truly_oldest_after_a_step_back():
    site = Site(max_size=500)
    site.publish()
    site.machine.error = -DAY
    newer = site.publish()
    site.purge()
    assert site.files == {newer.name}


def test_an_unmounted_data_directory_changes_nothing_however_long():
    site = Site(max_age=DAY, disk=SimDisk(random.Random(0), two_file_systems=True))
    site.publish()
    site.disk.mounted = False
    site.wait(100 * DAY)
    site.purge()
    site.prune()
    assert site.count_rows("volumes", "custody = 'ours' AND absent_since IS NULL") == 1
    site.disk.mounted = True
    assert (site.purge().files, site.files) == (1, set())


def test_a_file_that_was_away_for_a_while_is_removed_once_it_is_back():
    site = Site(max_age=DAY)
    path = f"/data/{site.publish().name}"
    file = site.disk.live.pop(path)
    site.wait(3 * DAY)
    site.purge()
    site.prune()
    assert site.count_rows("volumes", "custody = 'ours'") == 1
    site.disk.live[path] = file
    assert site.purge().files == 1


def test_moved_files_do_not_count_even_when_the_ledger_cannot_be_written():
    site = Site(max_size=500)
    kept, moved = site.publish(), site.publish()
    site.rig.move_away(moved.name)
    site.disk.failure_rate = 1
    site.retainer.take_census()
    site.disk.failure_rate = 0
    site.retainer.purge(site.limits)
    assert site.files == {kept.name}


@pytest.mark.parametrize(("kind", "left"), [("mqtt", 0), ("s3", 1), ("command", 1)])
def test_only_an_output_that_reads_a_file_keeps_it(kind, left):
    site = Site(FakeOutput(kind, "dead"), max_size=1)
    site.publish()
    site.purge()
    assert len(site.files) == left


def test_a_reader_keeps_only_the_files_of_events_that_it_wants():
    site = Site(FakeOutput("command", "dead", {"partial"}), FakeOutput("mqtt", "dead too"), max_size=1)
    site.publish()
    assert site.purge().files == 1


def test_pins_give_way_oldest_first_and_only_as_far_as_the_disk_needs():
    site = Site(FakeOutput("s3", "dead"), max_size=1)
    names = [site.publish().name for _ in range(10)]
    site.fill_disk()
    result = site.purge()
    assert (result.files, result.unread, site.files) == (3, 3, set(names[3:]))


@pytest.mark.parametrize("limits", [{}, {"max_age": DAY}, {"max_size": GB}])
def test_a_full_disk_removes_nothing_that_is_within_the_limits(limits):
    site = Site(FakeOutput("s3", "dead"), **limits)
    site.publish()
    site.fill_disk()
    assert site.purge().files == 0


@pytest.mark.parametrize(("spool", "files", "excess"), [(0, 10, 0), (1000, 8, 0), (9000, 5, 6800)])
def test_working_files_count_toward_max_size_and_may_take_half_of_it(spool, files, excess):
    site = Site(max_size=4000)
    for _ in range(10):
        site.publish()
    result = site.purge(spool)
    assert (len(site.files), result.spool_excess) == (files, pytest.approx(excess, abs=40))


def test_working_files_on_another_disk_do_not_count():
    site = Site(max_size=500, disk=SimDisk(random.Random(0), two_file_systems=True))
    site.publish()
    result = site.purge(9000)
    assert (result.files, result.spool_excess) == (0, 0)


@pytest.mark.parametrize(
    ("limits", "others", "days"),
    [
        (RetentionLimits(None, None), 0, 10),
        (RetentionLimits(None, None), 10, 5),
        (RetentionLimits(7 * DAY, None), 0, None),
        (RetentionLimits(30 * DAY, None), 0, 10),
        (RetentionLimits(30 * DAY, 50 * GB), 0, None),
        (RetentionLimits(None, 500 * GB), 0, 10),
        (RetentionLimits(None, 50 * GB), 1, 70),
    ],
)
def test_the_days_left_allow_for_retention(limits, others, days):
    left = seconds_left(100 * GB, 10 * GB / DAY, others * GB / DAY, limits, kept=20 * GB)
    assert left / DAY == pytest.approx(days or float("inf"))


@pytest.mark.parametrize(
    ("used", "removed", "rates"), [(10, 0, (10, 0)), (0, 10, (10, 0)), (0, 0, (0, 0)), (3, 10, (10, 3))]
)
def test_the_rates_tell_our_files_from_the_rest_and_see_a_consumer(used, removed, rates):
    forecast = Forecast()
    for seconds in range(0, 3 * int(DAY), 300):
        forecast.add(Sample(seconds, GB + used * seconds, 10 * seconds, removed * seconds))
    assert forecast.rates() == pytest.approx(rates)


def test_an_hour_of_backlog_that_comes_in_a_minute_is_not_the_rate():
    forecast = Forecast()
    forecast.add(Sample(0, 0))
    forecast.add(Sample(60, 3660, 3660))
    assert forecast.rates(head_start=3600) == (1, 0)


def test_a_ledger_that_cannot_be_written_does_not_stop_retention_from_making_room(monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    site = Site(max_size=500)
    scans = [site.publish() for _ in range(4)]
    site.rig.move_away(scans[0].name)
    monkeypatch.setattr(retention, "_STEP", 1)
    monkeypatch.setattr(site.database, "write", refuse)
    assert [site.purge().files, site.purge().files] == [2, 0]
    assert site.files == {scans[3].name}
