import pytest

from ldmingest.runtime.clock import LONGEST_REBOOT
from tests.support.clocks import DAY, Machine

STEPS = [30 * DAY, -30 * DAY, 3600, -3600, -1_800_000_000]


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("restart", [False, True])
def test_no_age_jumps_with_a_step_or_with_its_correction(step, restart):
    machine = Machine()
    clock = machine.clock()
    stamps = [(machine.wall() - 3 * DAY, machine.true_time - 3 * DAY)]
    for error in (0, step, 0, step):
        saved, machine.error = clock.to_json(), error
        clock = machine.clock(saved) if restart else clock
        clock.check()
        machine.wait(10)
        stamps.append((machine.wall(), machine.true_time))
        machine.wait(10)
        assert [clock.age(stamp) for stamp, _ in stamps] == [machine.true_time - taken for _, taken in stamps]
        assert clock.now() == machine.true_time
    in_order = [stamp for span in clock.spans() for stamp, _ in sorted(stamps) if span.start <= stamp < span.end]
    assert in_order == [stamp for stamp, _ in stamps]


def test_each_step_is_told_once_and_slow_drift_adds_up():
    machine, told = Machine(), []
    clock = machine.clock()
    clock.listeners.append(told.append)
    for machine.error in (1, 3, 3, 3 - DAY):
        clock.age(0)
        clock.check()
    assert ([step.seconds for step in told], clock.step_count) == ([3, -DAY], 2)


def test_time_without_the_daemon_counts_while_the_machine_runs():
    machine = Machine()
    stamp, saved = machine.wall(), machine.clock().to_json()
    machine.wait(8 * DAY)
    clock = machine.clock(saved)
    assert (clock.age(stamp), clock.check()) == (8 * DAY, [])


@pytest.mark.parametrize(("error", "age"), [(0, 60), (30 * DAY, LONGEST_REBOOT), (-30 * DAY, 0)])
def test_a_reboot_counts_for_a_few_minutes_at_most(error, age):
    machine = Machine()
    stamp, saved = machine.wall(), machine.clock().to_json()
    machine.reboot(off_for=60)
    machine.error = error
    clock = machine.clock(saved)
    assert clock.age(stamp) == age
    machine.wait(DAY)
    machine.error = 0
    assert clock.age(stamp) == age + DAY


def test_older_files_grow_old_after_a_first_start_in_1970():
    machine = Machine()
    stamp, machine.error = machine.wall() - DAY, -machine.true_time
    clock = machine.clock()
    machine.error = 0
    clock.check()
    machine.wait(DAY)
    assert clock.age(stamp) == DAY


def test_a_time_that_the_clock_passed_twice_is_taken_for_the_later():
    machine = Machine()
    clock = machine.clock()
    machine.wait(DAY)
    clock.check()
    machine.error = -3600
    clock.check()
    machine.wait(60)
    assert clock.age(machine.wall()) == 0


def test_a_clock_that_keeps_stepping_takes_bounded_room():
    machine = Machine()
    clock = machine.clock()
    for machine.error in range(0, 10_000, 10):
        machine.wait(60)
        clock.check()
    assert len(clock.to_json()) < 10_000


@pytest.mark.parametrize("text", ["", "[]", "{}", '{"boot": 1, "origin": 1, "eras": []}', '{"eras": [[1]]}'])
def test_a_damaged_record_is_refused(text):
    with pytest.raises(ValueError, match=r"not a saved clock|Expecting"):
        Machine().clock().restore(text)


def test_what_was_stamped_after_the_last_save_is_no_older_for_a_crash():
    machine = Machine()
    clock, machine.error = machine.clock(), -30 * DAY
    saved = clock.to_json()
    machine.wait(50)
    stamp = machine.wall()
    machine.reboot(off_for=60)
    machine.error = -60 * DAY
    assert machine.clock(saved).age(stamp) <= 60


@pytest.mark.parametrize("unsaved", [50, 4 * 3600])
@pytest.mark.parametrize("later_error", [-30 * DAY, -60 * DAY, 30 * DAY])
def test_what_was_stamped_after_the_last_save_ages_from_the_reboot(unsaved, later_error):
    machine = Machine()
    saved = machine.clock().to_json()
    machine.wait(unsaved)
    stamp = machine.wall()
    machine.reboot(off_for=60)
    machine.error = -30 * DAY
    clock = machine.clock(saved)
    assert clock.age(stamp) == 0
    machine.wait(3600)
    clock.check()
    machine.error = later_error
    for each in (clock, machine.clock(clock.to_json())):
        assert each.age(stamp) == 3600
        assert any(start <= stamp < end for start, end in each.older_than(3600))
        assert not any(start <= stamp < end for start, end in each.older_than(3601))


def test_a_stamp_that_may_be_from_before_either_of_two_reboots_ages_from_the_later():
    machine = Machine()
    saved = machine.clock().to_json()
    machine.reboot(off_for=60)
    machine.error = -30 * DAY
    clock = machine.clock(saved)
    machine.wait(3600)
    saved, machine.error = clock.to_json(), 0
    stamp = machine.wall()
    machine.reboot(off_for=60)
    machine.error = -60 * DAY
    assert machine.clock(saved).age(stamp) == 0


def test_a_stamp_in_the_future_is_no_older_for_a_reboot():
    machine = Machine()
    stamp, saved = machine.wall() + 3600, machine.clock().to_json()
    machine.reboot(off_for=60)
    clock = machine.clock(saved)
    machine.wait(60)
    assert clock.age(stamp) == 120 - 3600


@pytest.mark.parametrize("set_back", [5000, 1020])
def test_what_was_stamped_after_the_last_save_is_not_taken_for_an_earlier_pass(set_back):
    machine = Machine()
    clock = machine.clock()
    machine.wait(5000)
    clock.check()
    machine.error = -set_back
    clock.check()
    machine.wait(1000)
    saved = clock.to_json()
    machine.wait(50)
    stamp = machine.wall()
    machine.reboot(off_for=60)
    machine.error = -30 * DAY
    clock = machine.clock(saved)
    machine.wait(3600)
    assert clock.age(stamp) == machine.clock(clock.to_json()).age(stamp) == 3600
    assert not any(start <= stamp < end for start, end in clock.older_than(3601))
