"""pqact's programs: how soon a burst of slow decoders starts, and the heap under a backlog of EXEC."""

import argparse
import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from ldmingest.ldm.product import Info, Product

from . import unidata
from .group import unwind_on_signals
from .tables import FEED, LDM, OURS, Workload, hereis, running

_BURST = 60
_SLOW_DECODER = 'ANY\t^W\tPIPE\t-close sh -c "cat >>started; sleep 1"\n'
_STUCK_PROGRAM = "ANY\t^W(.*)\tEXEC\tsleep 20 0.\\1\nANY\t^LAST\tFILE\t-overwrite last\n"


def _stream(identifiers: Iterable[str], data: bytes = b"x") -> bytes:
    infos = (Info(int(time.time()), 0, os.urandom(16), "bench", FEED, 0, name, len(data)) for name in identifiers)
    return b"".join(hereis(Product(info, data)) for info in infos)


def _wait_for_size(file: Path, size: int) -> None:
    deadline = time.monotonic() + 300
    while not (file.exists() and file.stat().st_size >= size):
        if time.monotonic() > deadline:
            raise SystemExit(f"{file} never became whole")
        time.sleep(0.002)


def last_start(name: str, folder: Path) -> float:
    """Seconds until the last decoder of a burst has its product."""
    workload = Workload(_SLOW_DECODER, _BURST, _stream(f"W{n}" for n in range(_BURST)), {})
    with running(name, workload, folder) as (feed, _, data):
        began = time.perf_counter()
        feed.send_bytes(workload.stream)
        _wait_for_size(data / "started", _BURST)
        return time.perf_counter() - began


def heaps(steps: list[int], folder: Path) -> Iterator[tuple[int, float]]:
    with running(OURS, Workload(_STUCK_PROGRAM, 0, b"", {}), folder) as (feed, group, data):
        for number, (start, end) in enumerate(zip([0, *steps], steps, strict=False), 1):
            feed.send_bytes(_stream(f"W{n}" for n in range(start, end)) + _stream(["LAST"], bytes(number)))
            _wait_for_size(data / "last", number)
            yield end, group.heap_bytes() / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(), help="where to write (default: here)")
    parser.add_argument("--jobs", type=int, nargs="+", default=[20_000, 100_000, 200_000])
    arguments = parser.parse_args()
    for name in [LDM, OURS] if unidata.installed() else [OURS]:
        print(f"{name}: decoder {_BURST} of a burst started after {last_start(name, arguments.folder):.2f} s")
    for jobs, heap in heaps(arguments.jobs, arguments.folder):
        print(f"{OURS}: {heap:.0f} MB of heap with {jobs} EXEC jobs waiting")


if __name__ == "__main__":
    unwind_on_signals()
    main()
