"""How long a picture takes, and whether a page that asks for every radar's thumbnail holds up ingest."""

import argparse
import hashlib
import json
import statistics
import struct
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from ldmingest.cli.demo.simulator import DEMO_RADARS, FULL_SCAN, simulate_volume

from .group import unwind_on_signals
from .workload import Item, Volume, model_volumes, scans, side_by_side

_BROWSER_CONNECTIONS = 6
#: The metadata and the lowest sweep, and then some.
_RECORDS_AT_START = 8
#: What the national feed brings at its peak.
_RECORDS_PER_SECOND = 40
_PAGE_PERIOD_SECONDS = 2
_PQACT_ENTRIES = 600
_NEXRAD2 = 1 << 28
_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def seconds_to_get(url: str) -> float:
    began = time.perf_counter()
    with _HTTP.open(url, timeout=120) as response:
        response.read()
    return time.perf_counter() - began


def metric(page: str, name: str) -> float:
    with _HTTP.open(f"{page}metrics") as response:
        lines = response.read().decode().splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"ldmingest_{name}"))


def pipe_into(daemon: IO[bytes], item: Item) -> None:
    """As LDM's `PIPE -metadata` writes a product."""
    name = str(item.key).encode()
    origin = b"benchmark"
    signature = hashlib.md5(name, usedforsecurity=False).digest()
    fields = (52 + len(name) + len(origin), signature, len(item.data), int(time.time()), 0, _NEXRAD2, 0, len(name))
    daemon.write(struct.pack("=I16sIQiIII", *fields) + name + struct.pack("=I", len(origin)) + origin + item.data)
    daemon.flush()


def response_times(daemon: IO[bytes], page: str, items: list[Item], stop: threading.Event) -> list[float]:
    """Feed at the national rate, and after each record time a request that only the event loop can answer."""
    times = []
    while items and not stop.wait(1 / _RECORDS_PER_SECOND):
        pipe_into(daemon, items.pop())
        times.append(seconds_to_get(f"{page}healthz"))
    return times


def ask_as_the_page_does(page: str, stop: threading.Event) -> None:
    while not stop.wait(_PAGE_PERIOD_SECONDS):
        seconds_to_get(f"{page}api/status")
        seconds_to_get(f"{page}api/volumes?limit=12")


def summary(times: list[float]) -> str:
    ordered = sorted(times)
    figures = statistics.median(ordered), ordered[int(0.99 * len(ordered))], ordered[-1]
    return "median {:.1f} ms, 99th percentile {:.1f} ms, longest {:.1f} ms".format(*(1000 * t for t in figures))


def measure(daemon: IO[bytes], page: str, volumes: list[Volume], models: int) -> None:
    items = list(side_by_side(volumes))
    start = _RECORDS_AT_START * len(volumes)
    for item in items[:start]:
        pipe_into(daemon, item)
    while metric(page, "records_total") < start:
        time.sleep(0.1)
    later = items[: start - 1 : -1]

    print(
        f"first picture, with the worker's start: {seconds_to_get(f'{page}quicklook/{volumes[-1].id.site}.png'):.2f} s"
    )
    for volume in volumes[:models]:
        first, again = (seconds_to_get(f"{page}quicklook/{volume.id.site}.png") for _ in range(2))
        print(f"volume of {volume.size / 1e6:4.1f} MB: {first:.2f} s; from the cache {1000 * again:.1f} ms")

    stop = threading.Event()
    threading.Timer(10, stop.set).start()
    print(f"event loop with nobody looking: {summary(response_times(daemon, page, later, stop))}")
    print(f"longest stall so far: {1000 * metric(page, 'longest_stall_seconds'):.0f} ms")
    stop.clear()
    thumbnails = [f"{page}quicklook/{volume.id.site}.png?size=thumbnail" for volume in volumes]
    with ThreadPoolExecutor(2) as feeder, ThreadPoolExecutor(_BROWSER_CONNECTIONS) as browser:
        feeding = feeder.submit(response_times, daemon, page, later, stop)
        asking = feeder.submit(ask_as_the_page_does, page, stop)
        try:
            for visit in ("first", "second"):
                began = time.perf_counter()
                list(browser.map(seconds_to_get, thumbnails))
                print(f"{len(thumbnails)} thumbnails, {visit} time: {time.perf_counter() - began:.1f} s")
        finally:
            stop.set()
        print(f"event loop meanwhile: {summary(feeding.result())}")
        asking.result()
    print(f"longest stall in all: {1000 * metric(page, 'longest_stall_seconds'):.0f} ms")


@contextmanager
def home_with_pqact_table() -> Iterator[str]:
    with tempfile.TemporaryDirectory(prefix="bench-") as home:
        entries = (f"NEXRAD2\t^L2-BZIP2/K{n:03d}/\tNOOP\n" for n in range(_PQACT_ENTRIES))
        Path(home, "pqact.conf").write_text("".join(entries))
        yield home


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--volumes", type=Path, help="a folder of real volumes (default: simulated ones, which are small)"
    )
    parser.add_argument("--radars", type=int, default=205)
    arguments = parser.parse_args()
    unwind_on_signals()
    if arguments.volumes:
        models = model_volumes(arguments.volumes)
    else:
        made = simulate_volume(DEMO_RADARS[0], Volume.of(0, 0, []).id, scan=FULL_SCAN)
        models = [[bytes(record.data) for record in made]]
    command = [sys.executable, "-m", "ldmingest", "pipe", "--http", "127.0.0.1:0", "--pqact", "pqact.conf"]
    with (
        home_with_pqact_table() as home,
        subprocess.Popen(command, cwd=home, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as daemon,
    ):
        assert daemon.stdin and daemon.stderr
        try:
            page = next(line["page"] for line in map(json.loads, daemon.stderr) if line["event"] == "started")
            threading.Thread(target=daemon.stderr.read, daemon=True).start()
            measure(daemon.stdin, page, scans(models, arguments.radars)[0], len(models))
        finally:
            daemon.kill()


if __name__ == "__main__":
    main()
