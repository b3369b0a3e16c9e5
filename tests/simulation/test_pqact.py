import pytest

from tests.simulation.pqact import Machine, SimLedger, Simulation


def test_files_are_exact_and_programs_get_each_product_under_random_crashes():
    assert sum(Simulation(seed).run().crash_count for seed in [*range(20), 257, 671]) > 30


def test_the_same_holds_after_a_power_cut_at_operations_all_through_a_run():
    operations = Simulation(3, crash_at=10**9).run().machine.operations
    crashes = [Simulation(3, crash_at=operation).run().crash_count for operation in range(1, operations, 19)]
    assert set(crashes) == {1}


@pytest.mark.parametrize(
    ("sync", "below"), [("sync_files", "/data"), ("sync_directory", "/data"), ("sync_files", "/state")]
)
def test_removing_a_sync_trips_it(monkeypatch, sync, below):
    real = getattr(Machine, sync)
    monkeypatch.setattr(Machine, sync, lambda self, what, *_: below in str(what) or real(self, what))
    with pytest.raises(AssertionError, match="the files differ"):
        for seed in range(200):
            Simulation(seed).run()


def test_offsets_that_are_not_durable_trip_it(monkeypatch):
    real = SimLedger.write
    monkeypatch.setattr(SimLedger, "write", lambda self, durable=True: real(self, durable=False))
    with pytest.raises(AssertionError, match=r"the files differ|times"):
        for seed in range(200):
            Simulation(seed).run()
