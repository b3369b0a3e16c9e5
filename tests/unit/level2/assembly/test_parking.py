"""Folders that cannot be written, and a disk that runs out of room, on a simulated disk."""

import contextlib
import errno
import random

import pytest

from ldmingest.ingest.health import DiskHealth
from ldmingest.runtime.gate import Gate
from ldmingest.runtime.problems import Problems
from ldmingest.store.ledger.volumes import ResumePoint
from tests.support.radar import Scan
from tests.support.rig import Rig, record_of
from tests.support.simdisk import Crash, Fault, SimDisk

SCAN, OTHER = Scan(), Scan("KFWS")


@pytest.mark.parametrize("fault", Fault)
def test_a_partial_volume_outwaits_its_repair_window_in_a_broken_folder(fault):
    rig = Rig()
    rig.disk.break_folder("/data/KTLX", fault)
    rig.feed(*SCAN.without(2), *OTHER.items)
    for _ in range(3):
        rig.wait(7200)
        rig.restart()
    assert rig.files == {OTHER.name: OTHER.whole}
    rig.disk.faults.clear()
    rig.wait(5)
    assert rig.files[f"{SCAN.name}.partial"] == SCAN.joined(1, 3, 4, 5)
    assert (rig.outcomes, rig.disk.names("/state/spool")) == (["complete", "partial"], [])


def test_an_extra_waits_for_the_volume_that_it_is_to_be_appended_to():
    rig = Rig(append=True)
    rig.disk.break_folder("/data/KTLX", Fault.READ_ONLY)
    rig.feed(*SCAN.items)
    rig.disk.faults.clear()
    rig.feed(SCAN.model)
    rig.wait(5)
    assert rig.files == {SCAN.name: SCAN.whole + SCAN.model.data}


@pytest.mark.parametrize("operation", range(1, 12))
def test_a_copy_whose_folder_could_not_be_synced_survives_a_power_cut_during_the_retry(operation):
    class Flaky(SimDisk):
        fails = True

        def sync_directory(self, path):
            if self.fails and path.startswith("/data"):
                raise OSError(errno.EIO, "Input/output error")
            super().sync_directory(path)

    disk = Flaky(random.Random(0), two_file_systems=True)
    disk.chance.random = lambda: 1.0  # a power cut keeps no name that was not synced
    rig = Rig(disk=disk)
    rig.feed(*SCAN.items)
    assert len(rig.engine.parking) == 1
    disk.fails, disk.crash_at = False, disk.operations + operation
    with contextlib.suppress(Crash):
        rig.wait(5)
    disk.crash_at = None
    disk.cut_power()
    rig.restart()
    rig.wait(5)
    assert rig.files == {SCAN.name: SCAN.whole}


def test_many_radars_below_one_broken_folder_are_one_problem_that_pauses_nothing():
    rig, gate, problems = Rig("aws"), Gate(), Problems()
    health = DiskHealth(gate, problems, "/state")
    rig.disk.break_folder("/data/2026", Fault.READ_ONLY)
    rig.feed(*(item for n in range(205) for item in Scan(f"K{n:03d}", count=2).items))
    health.report_parked(rig.engine.parking)
    (problem,) = problems.current()
    assert (problem.subject, "205 files" in problem.what, gate.is_open) == ("/data/2026", True, True)
    rig.disk.faults.clear()
    rig.wait(5)
    health.report_parked(rig.engine.parking)
    assert (len(rig.files), problems.current()) == (205, [])


def test_a_parked_volume_whose_working_file_is_damaged_is_asked_for_again():
    rig = Rig()
    rig.disk.break_folder("/data/KTLX", Fault.READ_ONLY)
    rig.feed(*SCAN.items)
    rig.disk.truncate("/state/spool/KTLX_20260101154351_154_0", 500)
    rig.disk.faults.clear()
    rig.restart()
    rig.wait(5)
    assert rig.files == {}
    rig.feed(*SCAN.items)
    assert rig.files == {SCAN.name: SCAN.whole}


def test_the_oldest_repair_windows_close_first_even_if_the_ledger_never_hears_of_it():
    rig, scans = Rig(), [Scan(stamp=f"20260101150{n}00", number=n + 1) for n in range(3)]
    for scan in scans:
        rig.feed(*scan.without(2))
        rig.wait(60)
    before = rig.engine.spool_bytes
    assert rig.engine.close_repair_windows(1) == before - rig.engine.spool_bytes == len(scans[0].joined(1, 3, 4, 5))
    rig.restart()
    rig.feed(*(scan[2] for scan in scans))
    assert sorted(rig.files) == [f"{scans[0].name}.partial", scans[1].name, scans[2].name]
    assert +rig.stats.rejected == {"too_late": 1}


def test_a_pause_for_room_gives_up_volumes_with_holes_but_none_that_is_sound():
    rig = Rig()
    rig.feed(*SCAN.without(2), *OTHER.without(4, 5))
    rig.engine.assembler.postpone_sound_volumes(5000, rig.now + 5000)
    rig.wait(5000)
    assert list(rig.files) == [f"{SCAN.name}.partial"]


def test_the_spool_leaves_room_for_the_ledger():
    rig = Rig(disk=SimDisk(random.Random(0), capacity=1_000_000))
    with pytest.raises(OSError, match="No space"):
        rig.feed(*Scan(count=100, size=10_000).items)
    assert 150_000 < rig.disk.space("/state").free < 350_000


def test_the_queue_is_synced_before_the_resume_point_is_saved():
    rig, steps = Rig(), []

    def sync_queue():
        steps.append(rig.store.ledger.resume_point("feed"))
        if len(steps) == 1:
            raise OSError("not yet")

    rig.engine.accept(record_of(SCAN[1]), 0, rig.wall)
    batch = rig.engine.take_checkpoint({"feed": ResumePoint(b"1", 0)}, sync_queue)
    with pytest.raises(OSError, match="not yet"):
        rig.engine.committer.commit(batch, rig.wall)
    rig.engine.committer.commit(batch, rig.wall)
    rig.engine.apply_commit(batch, rig.wall)
    assert (steps, rig.store.ledger.resume_point("feed")) == ([None, None], (b"1", 0))
