"""Catching up on a backlog, and the delay from a last record to its file, beside the baselines."""

import argparse
import contextlib
import os
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from . import unidata
from .goals import judge
from .group import unwind_on_signals
from .receivers import BARE, LDM, OUR_PQACT, OURS, QUEUED, SENDER, SYNCING, UNSYNCED, running
from .workload import Volume, model_volumes, scans, side_by_side

_LATENCY_SAMPLES = 60
_LONGER = ", 10 x the backlog"


class Result(NamedTuple):
    mb_per_second: float
    cpu_per_gb: float
    heap_mb: float


def is_whole(file: Path, size: int) -> bool:
    return file.exists() and file.stat().st_size == size


def wait_until_whole(file: Path, size: int, pause: float) -> None:
    deadline = time.monotonic() + 120
    while not is_whole(file, size):
        if time.monotonic() > deadline:
            raise SystemExit(f"{file} never became whole")
        time.sleep(pause)


def catch_up(name: str, turns: list[list[Volume]], folder: Path) -> Result:
    volumes = [volume for turn in turns for volume in turn]
    total = sum(volume.size for volume in volumes)
    expected = [] if name == SENDER else [(volume.name, volume.size) for volume in volumes]
    with running(name, folder, total) as (feed, group, data), ThreadPoolExecutor(1) as thread:
        fragments = feed.render(item for turn in turns for item in side_by_side(turn))

        def transfer() -> float:
            began = time.perf_counter()
            feed.send(fragments)
            for file, size in expected:
                wait_until_whole(data / file, size, 0.002)
            return time.perf_counter() - began

        cpu = group.cpu_seconds()
        heap = 0
        seconds = thread.submit(transfer)
        while not seconds.done():
            time.sleep(0.05)
            heap = max(heap, group.heap_bytes())
        time.sleep(1.5)  # work that a receiver has put off counts too
        cpu = group.cpu_seconds() - cpu
        for volume in volumes if expected else ():
            volume.verify(data)
        return Result(total / 1e6 / seconds.result(), cpu / total * 1e9, heap / 1e6)


def latencies(names: list[str], turns: list[list[Volume]], folder: Path) -> dict[str, float]:
    """Medians, in ms, sampled in turn. As on a live feed, all before the last records is on disk already."""
    earlier, volumes = (turn[:_LATENCY_SAMPLES] for turn in turns[:2])
    delays: dict[str, list[float]] = {name: [] for name in names}
    with contextlib.ExitStack() as stack:
        size = sum(volume.size for volume in earlier + volumes)
        receivers = {name: stack.enter_context(running(name, folder, size)) for name in names}
        for feed, _, _ in receivers.values():
            feed.send(feed.render(side_by_side(earlier)))
            feed.send(feed.render(item for volume in volumes for item in volume.items()[:-1]))
        time.sleep(3)
        os.sync()
        for volume in volumes:
            for name, (feed, _, data) in receivers.items():
                last = feed.render(volume.items()[-1:])
                whole = (data / volume.name, volume.size)
                time.sleep(0.03)
                began = time.perf_counter()
                feed.send(last)
                wait_until_whole(*whole, 0.0001)
                delays[name].append(time.perf_counter() - began)
        for _, _, data in receivers.values():
            for volume in volumes:
                volume.verify(data)
    return {name: statistics.median(samples) * 1000 for name, samples in delays.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--volumes", type=Path, help="a folder of real Level II volumes (default: generated ones)")
    parser.add_argument("--folder", type=Path, default=Path(), help="where to write; it needs 10 GB (default: here)")
    parser.add_argument("--radars", type=int, default=205)
    parser.add_argument("--runs", type=int, default=5, help="the median of this many is reported")
    arguments = parser.parse_args()
    folder = arguments.folder
    turns = scans(model_volumes(arguments.volumes), arguments.radars, 10)
    volumes = turns[0]
    ldm = [LDM] if unidata.installed() else []
    products = sum(len(v.records) for v in volumes)
    size = sum(v.size for v in volumes)
    print(f"{len(volumes)} radars, {products} products, {size / 1e6:.0f} MB; median of {arguments.runs}", flush=True)

    runs: dict[str, list[Result]] = {
        name: [] for name in (SENDER, BARE, SYNCING, *ldm, OURS, QUEUED, UNSYNCED, OUR_PQACT)
    }
    for _ in range(arguments.runs):  # in turn, so that a slow spell of the machine hits all alike
        for name, results in runs.items():
            results.append(catch_up(name, turns[:1], folder))
    typical = {}
    for name, results in runs.items():
        speeds, cpus, heaps = zip(*results, strict=True)
        typical[name] = Result(statistics.median(speeds), statistics.median(cpus), max(heaps))
    delays = latencies([BARE, SYNCING, *ldm, OURS, UNSYNCED], turns, folder)
    typical[OURS + _LONGER] = catch_up(OURS, turns, folder)
    report(typical, delays)


def report(typical: dict[str, Result], delays: dict[str, float]) -> None:
    print(f"\n{'receiver':30} {'MB/s':>6} {'CPU s/GB':>9} {'heap MB':>8} {'last record to file':>20}")
    for name, (speed, cpu, heap) in typical.items():
        delay = f"{delays[name]:.2f} ms" if name in delays else ""
        print(f"{name:30} {speed:6.0f} {cpu:9.2f} {heap:8.0f} {delay:>20}".rstrip())
    print()
    judge("heap, MB", max(typical[OURS].heap_mb, typical[OURS + _LONGER].heap_mb), at_most=100)
    ours = typical[OURS]
    judge("throughput / the syncing bare receiver's", ours.mb_per_second / typical[SYNCING].mb_per_second, at_least=0.8)
    if theirs := typical.get(LDM):
        for name, throughput, cpu in ((OURS, 1.5, 0.55), (QUEUED, 1.0, 1.0)):
            result = typical[name]
            judge(f"{name}: throughput / LDM's", result.mb_per_second / theirs.mb_per_second, at_least=throughput)
            judge(f"{name}: CPU / LDM's", result.cpu_per_gb / theirs.cpu_per_gb, at_most=cpu)
    print("every file was compared with what was sent")


if __name__ == "__main__":
    unwind_on_signals()
    main()
