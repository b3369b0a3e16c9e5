from collections import Counter

import pytest

from ldmingest.sources.archive.planner import BackfillPlanner
from tests.simulation.backfill import Simulation


def test_after_any_outage_every_volume_of_the_archive_is_on_disk_once():
    counts = sum((Simulation(seed).run().counts for seed in range(12)), Counter())
    assert counts["backfilled"] > 250 and counts["crashes"] > 12


class AsksOnce(BackfillPlanner):
    def note_asked(self, question, now):
        super().note_asked(question, now + 1e9)


class KeepsNoGaps(BackfillPlanner):
    def _save(self, saved, gaps):
        pass


@pytest.mark.parametrize("planner", [AsksOnce, KeepsNoGaps])
def test_a_lesser_planner_trips_it(planner):
    with pytest.raises(AssertionError, match=r"not on disk|fetched again"):
        for seed in range(25):
            Simulation(seed, planner).run()
