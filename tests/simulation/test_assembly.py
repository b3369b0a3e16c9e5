import pytest

from tests.simulation import spool
from tests.simulation.assembly import Simulation
from tests.support.simdisk import SimDisk


def test_the_promises_hold_under_random_crashes():
    runs = [Simulation(seed).run() for seed in range(100)]
    assert sum(run.counts["crashes"] for run in runs) > 100
    assert all(sum(run.counts[what] for run in runs) > 5 for what in ("parked", "lost", "fetched"))


def test_ingest_gets_going_again_whenever_the_spool_has_filled_its_disk():
    runs = [spool.Simulation(seed).run() for seed in range(25)]
    assert all(sum(run.counts[what] for run in runs) > 10 for what in ("pauses", "windows closed", "crashes"))


@pytest.mark.parametrize(
    ("seed", "has_its_case"),
    [
        (4, lambda run: run.append and run.disk.two_file_systems),
        (10, lambda run: run.counts["parked"] and run.counts["lost"]),
        (19, lambda run: run.counts["parked"] and run.counts["fetched"]),
        (21, lambda run: run.counts["parked"] and run.append),
    ],
)
def test_the_promises_hold_after_a_power_cut_at_every_operation(seed, has_its_case):
    undisturbed = Simulation(seed, crash_at=10**9, radars=1).run()
    assert has_its_case(undisturbed), "the seeds have shifted; pick another"
    operations = undisturbed.counts["operations"]
    for operation in range(1, operations + 1):
        assert Simulation(seed, crash_at=operation, radars=1).run().counts["crashes"] == 1


class NoFileSync(SimDisk):
    def sync_files(self, paths, written=0):
        self.step()


class NoDataFolderSync(SimDisk):
    def sync_directory(self, path):
        if path.startswith("/state"):
            super().sync_directory(path)


class NoSpoolSync(SimDisk):
    def sync_directory(self, path):
        if path.startswith("/data"):
            super().sync_directory(path)


@pytest.mark.parametrize("disk", [NoFileSync, NoDataFolderSync, NoSpoolSync])
def test_removing_a_sync_trips_it(disk):
    with pytest.raises(AssertionError, match=r"not a whole volume|the files differ|not one event"):
        for seed in range(200):
            Simulation(seed, disk).run()
