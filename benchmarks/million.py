"""The daemon's start and memory with a million products in its queue, beside an empty queue."""

import argparse
import hashlib
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from ldmingest.ldm.feedtypes import parse_feedtype
from ldmingest.ldm.product import Info, Product
from ldmingest.store.queue import FOLDER, ProductQueue, QueueDisk, QueueLimits

from .group import Group, unwind_on_signals

_MAX_SIZE = 4 << 30
_SYNC_EVERY = 20_000


class Result(NamedTuple):
    seconds: float
    cpu_seconds: float
    heap_mb: float


def fill(state: Path, count: int, size: int) -> float:
    """Return the CPU microseconds that an append took."""
    state.mkdir(parents=True)
    queue = ProductQueue.open(str(state / FOLDER), QueueLimits(_MAX_SIZE), QueueDisk(sync=False))
    data = os.urandom(size)
    feed = parse_feedtype("IDS|DDPLUS")
    now = int(time.time())
    spent = 0.0
    for first in range(0, count, _SYNC_EVERY):
        names = [f"SAUS70 KWBC 211200 /pMETAR {n}" for n in range(first, min(count, first + _SYNC_EVERY))]
        signatures = [hashlib.md5(name.encode(), usedforsecurity=False).digest() for name in names]
        infos = [Info(now, 0, s, "bench", feed, 0, name, size) for s, name in zip(signatures, names, strict=True)]
        began = time.process_time()
        for info in infos:
            queue.append(Product(info, data))
        queue.sync_now()
        spent += time.process_time() - began
    if queue.usage().products != count:
        raise SystemExit("the disk has too little room for that many products")
    queue.close()
    os.sync()
    return spent / max(count, 1) * 1e6


def start(home: Path) -> Result:
    (home / "log").unlink(missing_ok=True)
    settings = {"LDMINGEST_QUEUE_ALWAYS": "true", "LDMINGEST_QUEUE_MAX_SIZE": str(_MAX_SIZE)}
    settings |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(home / "compiled")}  # as once installed
    began = time.perf_counter()
    group = Group([sys.executable, "-m", "ldmingest", "run", "--http", "127.0.0.1:0"], home, home / "log", settings)
    try:
        while '"started"' not in group.log.read_text():
            if time.perf_counter() - began > 60:
                raise SystemExit(f"it never started:\n{group.log.read_text()}")
            time.sleep(0.005)
        seconds = time.perf_counter() - began
        cpu = group.cpu_seconds()
        time.sleep(2)
        return Result(seconds, cpu, group.heap_bytes() / 1e6)
    finally:
        group.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(), help="where to write; it needs 5 GB (default: here)")
    parser.add_argument("--products", type=int, default=1_000_000)
    parser.add_argument("--size", type=int, default=1000, help="bytes in each product")
    parser.add_argument("--runs", type=int, default=3, help="the best of this many is reported")
    arguments = parser.parse_args()
    print(f"{'products':>10} {'append µs':>10} {'start s':>8} {'its CPU s':>10} {'heap MB':>8}")
    for count in (0, arguments.products):
        with tempfile.TemporaryDirectory(prefix="bench-", dir=arguments.folder) as home:
            append = fill(Path(home, "data/.ldmingest").absolute(), count, arguments.size)
            seconds, cpus, heaps = zip(*(start(Path(home).absolute()) for _ in range(arguments.runs)), strict=True)
        print(f"{count:10,} {append:10.1f} {min(seconds):8.2f} {min(cpus):10.2f} {max(heaps):8.0f}", flush=True)
    for title, ratio in (("start / 2 s", min(seconds) / 2), ("heap / 100 MB", max(heaps) / 100)):
        print(f"{title:16} {ratio:5.2f}   goal: at most 1.0   {'met' if ratio <= 1 else 'MISSED'}")


if __name__ == "__main__":
    unwind_on_signals()
    main()
