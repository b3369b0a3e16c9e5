"""`fetch` beside six plain download threads, from a bucket on loopback. Each is a process of its own."""

import argparse
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ldmingest.cli.demo.simulator import DEMO_RADARS, FULL_SCAN, simulate_volume
from ldmingest.level2.records import HEADER_SIZE, build_header

from .bucket_server import LoopbackBucket
from .workload import Volume, model_volumes

_GOAL = 8.0
_PLAIN = """
import shutil, sys, urllib.request
from concurrent.futures import ThreadPoolExecutor

folder, *urls = sys.argv[1:]

def download(url):
    with urllib.request.urlopen(url) as answer, open(f"{folder}/{url.rpartition('/')[2]}", "wb") as file:
        shutil.copyfileobj(answer, file, 1 << 20)

with ThreadPoolExecutor(6) as pool:
    list(pool.map(download, urls))
"""


def fill(bucket: LoopbackBucket, models: list[list[bytes]], count: int) -> dict[str, bytes]:
    objects = {}
    for turn in range(count):
        volume = Volume.of(0, turn, models[turn % len(models)])
        key = f"{volume.id.time:%Y/%m/%d}/K000/K000{volume.id.time:%Y%m%d_%H%M%S}_V06"
        objects[key] = build_header(volume.id, "V06") + b"".join(volume.records)[HEADER_SIZE:]
        bucket.put(key, objects[key])
    return objects


def measure(command: list[str], endpoint: str, folder: Path, expected: list[bytes]) -> tuple[float, float]:
    """Seconds on the clock and of CPU, start-up included."""
    folder.mkdir()
    environment = os.environ | {"LDMINGEST_ARCHIVE_ENDPOINT": endpoint, "no_proxy": "127.0.0.1"}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    began = time.perf_counter()
    subprocess.run([sys.executable, *command], env=environment, stdout=subprocess.DEVNULL, check=True)
    seconds = time.perf_counter() - began
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    files = sorted([*folder.glob("K000/*"), *folder.glob("K000*_V06")])
    if len(files) != len(expected) or any(
        file.read_bytes() != data for file, data in zip(files, expected, strict=True)
    ):
        raise SystemExit(f"{folder} does not have what the bucket has")
    shutil.rmtree(folder)
    return seconds, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--volumes", type=Path, help="a folder of real volumes (default: a simulated one)")
    parser.add_argument("--count", type=int, default=120, help="how many volumes the bucket has")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--folder", type=Path, help="where the files go (default: a temporary folder)")
    arguments = parser.parse_args()
    if arguments.volumes:
        models = model_volumes(arguments.volumes)
    else:
        records = simulate_volume(DEMO_RADARS[0], Volume.of(0, 0, []).id, scan=FULL_SCAN)
        models = [[bytes(record.data) for record in records]]
    bucket = LoopbackBucket()
    objects = fill(bucket, models, arguments.count)
    size = sum(map(len, objects.values()))
    with tempfile.TemporaryDirectory(dir=arguments.folder) as temporary:
        folder = Path(temporary, "data")
        last = Volume.of(0, arguments.count - 1, []).id.iso_time
        fetch = ["-m", "ldmingest", "fetch", "--sites", "K000", "--since", "2026-01-01", "--until", last]
        commands = {
            "six plain threads": ["-c", _PLAIN, str(folder), *(f"{bucket.endpoint}/bucket/{key}" for key in objects)],
            "fetch": [*fetch, "--data-dir", str(folder)],
            "fetch --verify": [*fetch, "--data-dir", str(folder), "--verify"],
        }
        results: dict[str, list[tuple[float, float]]] = {name: [] for name in commands}
        for run in range(arguments.runs):
            for name, command in commands.items():
                if not (run and "--verify" in command):
                    results[name].append(measure(command, bucket.endpoint, folder, list(objects.values())))
    bucket.close()
    print(f"{len(objects)} volumes, {size / 1e6:.0f} MB; the goal for fetch is at most {_GOAL:g} times the CPU")
    plain = statistics.median(cpu for _, cpu in results["six plain threads"])
    for name, runs in results.items():
        seconds, cpu = map(statistics.median, zip(*runs, strict=True))
        print(f"{name:<18} {size / seconds / 1e6:5.0f} MB/s {cpu / size * 1e9:6.1f} CPU s/GB {cpu / plain:5.1f} times")


if __name__ == "__main__":
    main()
