import pytest

from tests.simulation.assembly import Simulation
from tests.support.simdisk import SimDisk


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_the_promises_hold_under_random_crashes(first):
    runs = [Simulation(seed).run() for seed in range(first, first + 100)]
    assert sum(run.crash_count for run in runs) > 100


@pytest.mark.parametrize("seed", range(8))
def test_the_promises_hold_after_a_power_cut_at_every_operation(seed):
    operations = Simulation(seed, crash_at=10**9, radars=2).run().disk.operations
    for operation in range(1, operations + 1):
        assert Simulation(seed, crash_at=operation, radars=2).run().crash_count == 1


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
