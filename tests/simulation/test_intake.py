from collections import Counter

from tests.simulation.intake import Simulation


def test_each_product_is_queued_once_and_assembled_whichever_source_brought_it():
    counts = Counter()
    for seed in range(40):
        simulation = Simulation(seed)
        simulation.run()
        counts += simulation.counts
    assert counts["caught up"]
