"""`python -m tests.simulation SEEDS [NAME...]` runs every simulation in this package, or the named ones.

A module is a simulation if it defines `simulate(seed)`, or a class `Simulation(seed)` with a method `run`. What
`simulate` returns, or the `counts` of the class, is added up and printed if it is a Counter.
"""

import argparse
import importlib
import pkgutil
import time
from collections import Counter

from ldmingest.runtime import log
from tests import simulation


def find_simulations():
    found = {}
    for entry in pkgutil.iter_modules(simulation.__path__):
        if entry.name == "__main__":
            continue
        module = importlib.import_module(f"{simulation.__name__}.{entry.name}")
        own = {
            name: value for name, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__
        }
        if "simulate" in own:
            found[entry.name.removeprefix("test_")] = own["simulate"]
        elif "Simulation" in own:
            found[entry.name.removeprefix("test_")] = lambda seed, kind=own["Simulation"]: run_class(kind, seed)
    return found


def run_class(kind, seed):
    made = kind(seed)
    made.run()
    return getattr(made, "counts", None)


def main():
    simulations = find_simulations()
    parser = argparse.ArgumentParser(prog="python -m tests.simulation")
    parser.add_argument("seeds", type=int)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(simulations)} (default: all)")
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="start at this seed")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(simulations):
        parser.error(f"there is no simulation {', '.join(unknown)}; there are {', '.join(simulations)}")
    log.configure("critical")
    for name in arguments.names or simulations:
        totals, began = Counter(), time.monotonic()
        for seed in range(arguments.first, arguments.first + arguments.seeds):
            try:
                counts = simulations[name](seed)
            except BaseException:
                print(f"{name}: seed {seed} failed")
                raise
            totals += counts if isinstance(counts, Counter) else Counter()
        took = time.monotonic() - began
        print(f"{name}: no promise was broken in {arguments.seeds} seeds ({took:.0f} s)", dict(totals), flush=True)


if __name__ == "__main__":
    main()
