"""A burst of model fields that `FILE` appends to a few large files, beside `ldmd` + `pqact` and the bare disk."""

import argparse
import contextlib
import hashlib
import os
import random
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from ldmingest.ldm.feedtypes import parse_feedtype
from ldmingest.ldm.product import Info, Product

from . import unidata
from .goals import judge
from .group import unwind_on_signals
from .tables import LDM, OURS, Result, Workload, catch_up, hereis, median_of

DISK = "the disk alone"
_FEED = parse_feedtype("CONDUIT")
_CONF = "CONDUIT\t^gfs\\.(f[0-9]{3}) \tFILE\tgfs/\\1.grib2\n"


def make_workload(count: int, size: int, file_count: int) -> Workload:
    chance = random.Random(1)
    calls = []
    files: defaultdict[str, list[bytes]] = defaultdict(list)
    for number in range(count):
        hour = f"f{number % file_count:03}"
        data = chance.randbytes(size)
        signature = hashlib.md5(data, usedforsecurity=False).digest()
        info = Info(int(time.time()), 0, signature, "bench", _FEED, number, f"gfs.{hour} !grib2/{number}", size)
        calls.append(hereis(Product(info, data)))
        files[f"gfs/{hour}.grib2"].append(data)
    return Workload(_CONF, count, b"".join(calls), {path: b"".join(parts) for path, parts in files.items()})


def write_and_sync(workload: Workload, folder: Path) -> Result:
    """The same bytes, from memory: once as a queue holds them, and once in their files."""
    with tempfile.TemporaryDirectory(prefix="bench-", dir=folder) as home, contextlib.ExitStack() as stack:
        os.sync()
        began = time.perf_counter()
        cpu = time.process_time()
        contents = [workload.stream, *workload.files.values()]
        files = [stack.enter_context(Path(home, str(number)).open("wb")) for number in range(len(contents))]
        for file, content in zip(files, contents, strict=True):
            file.write(content)
            file.flush()
        for file in files:
            os.fdatasync(file.fileno())
        seconds = time.perf_counter() - began
        return Result(workload.products / seconds, (time.process_time() - cpu) / workload.products * 1e6, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(), help="where to write; it needs 2 GB (default: here)")
    parser.add_argument("--products", type=int, default=3000)
    parser.add_argument("--size", type=int, default=160_000, help="of each, in bytes")
    parser.add_argument("--files", type=int, default=40)
    parser.add_argument("--runs", type=int, default=5, help="the median of this many is reported")
    arguments = parser.parse_args()
    workload = make_workload(arguments.products, arguments.size, arguments.files)
    runs: dict[str, list[Result]] = {name: [] for name in (DISK, *([LDM] if unidata.installed() else []), OURS)}
    for _ in range(arguments.runs):  # in turn, so that a slow spell of the machine hits all alike
        for name, results in runs.items():
            folder = arguments.folder
            results.append(write_and_sync(workload, folder) if name == DISK else catch_up(name, workload, folder))
    medians = {name: median_of(results) for name, results in runs.items()}
    print(f"{arguments.products} products of {arguments.size} bytes; median of {arguments.runs}")
    print(f"{'receiver':14} {'products/s':>11} {'CPU µs each':>12} {'heap MB':>8}")
    for name, (speed, cpu, heap) in medians.items():
        print(f"{name:14} {speed:11.0f} {cpu:12.0f} {heap:8.0f}")
    ours = medians[OURS]
    judge("throughput / the disk's", ours.products_per_second / medians[DISK].products_per_second, at_least=0.8)
    if theirs := medians.get(LDM):
        judge("throughput / LDM's", ours.products_per_second / theirs.products_per_second, at_least=1)
        judge("CPU / LDM's", ours.cpu_microseconds / theirs.cpu_microseconds, at_most=1)
    print("every file was compared with what was sent")


if __name__ == "__main__":
    unwind_on_signals()
    main()
