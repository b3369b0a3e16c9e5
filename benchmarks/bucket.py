"""Whether the follower keeps up with the whole network, from a bucket on loopback that answers as late as a far one."""

import argparse
import hashlib
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path
from typing import Any

from ldmingest.level2.keys import Key, Kind, VolumeId, chunk_name
from ldmingest.sources.archive.gaps import stamp_at

from .bucket_server import LoopbackBucket
from .group import unwind_on_signals
from .workload import noise_records

_RECORDS = 55
_VOLUME_BYTES = 5_280_000  # 96 kB a record
_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Network:
    """Radars that send in turn, each at its own place in a volume."""

    def __init__(self, bucket: LoopbackBucket, radars: int, rate: float) -> None:
        self.sites = [f"K{radar:03d}" for radar in range(radars)]
        self.records = noise_records(_RECORDS, _VOLUME_BYTES)
        #: When each volume's last record was put, by the name of its file.
        self.ended: dict[str, float] = {}
        self._bucket = bucket
        self._period = radars / rate
        self._start = time.time()
        self._turns = 0
        for radar, site in enumerate(self.sites):
            for number in range(1, 500):  # two days of folders, for the first search
                old = VolumeId(site, stamp_at(self._start - (501 - number) * 360), number)
                bucket.put(chunk_name(Key(old, 1, Kind.START, "")), b"", old.time.timestamp())
            for sent in range(radar % _RECORDS):
                self._send(radar, sent)

    def _send(self, radar: int, sent: int) -> None:
        later, place = divmod(sent, _RECORDS)
        began = self._start + (later * _RECORDS - radar % _RECORDS) * self._period
        volume = VolumeId(self.sites[radar], stamp_at(began), 500 + later)
        kind = Kind.START if place == 0 else Kind.END if place == _RECORDS - 1 else Kind.INTERMEDIATE
        self._bucket.put(chunk_name(Key(volume, place + 1, kind, "")), self.records[place])
        if kind is Kind.END:
            self.ended[f"{volume.site}/{volume.stamp}.raw"] = time.time()

    def send_what_is_due(self) -> None:
        while self._turns < (time.time() - self._start) / self._period * len(self.sites):
            rounds, radar = divmod(self._turns, len(self.sites))
            self._send(radar, radar % _RECORDS + rounds)
            self._turns += 1


def _status(log: Path) -> Any:
    page = next(line["page"] for line in map(json.loads, log.read_text().splitlines()) if "page" in line)
    with _HTTP.open(f"{page}api/status") as answer:
        return json.load(answer)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--radars", type=int, default=205)
    parser.add_argument("--rate", type=float, default=40, help="records a second (default: 40, the national peak)")
    parser.add_argument("--seconds", type=int, default=180)
    parser.add_argument("--delay", type=float, default=0.08, help="seconds for each answer (default: 0.08)")
    parser.add_argument("--setting", default="", help="a line for [bucket], such as max_requests_per_second=20")
    parser.add_argument("--folder", type=Path, default=Path(), help="where to write (default: here)")
    arguments = parser.parse_args()
    bucket = LoopbackBucket(delay=arguments.delay)
    network = Network(bucket, arguments.radars, arguments.rate)
    with tempfile.TemporaryDirectory(prefix="bench-", dir=arguments.folder) as folder:
        home = Path(folder).absolute()
        config = f'sites = {json.dumps(network.sites)}\n[bucket]\nendpoint = "{bucket.endpoint}"\n{arguments.setting}'
        (home / "config.toml").write_text(config)
        command = [sys.executable, "-m", "ldmingest", "run", "-c", str(home / "config.toml"), "--http", "127.0.0.1:0"]
        with (home / "log").open("w") as log:
            daemon = subprocess.Popen(command, stdout=log, env=os.environ | {"no_proxy": "*"})
        try:
            _watch(network, bucket, home, arguments.seconds)
        finally:
            daemon.terminate()
            daemon.wait()
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        whole = hashlib.sha256(b"".join(network.records)).digest()
        files = list(home.glob("data/*/*.raw"))
        sound = sum(hashlib.sha256(file.read_bytes()).digest() == whole for file in files)
        load = (used.ru_utime + used.ru_stime) / arguments.seconds
        print(f"{sound} of {len(files)} files are right; the daemon used {load:.0%} of a core")


def _watch(network: Network, bucket: LoopbackBucket, home: Path, seconds: int) -> None:
    print("second  requests/s  volumes ended  on disk  median delay  longest  problems")
    delays: dict[str, float] = {}
    began = time.monotonic()
    requests = 0
    period = 30
    for report in range(period, seconds + 1, period):
        fresh = []
        while time.monotonic() - began < report:
            network.send_what_is_due()
            for name in network.ended.keys() - delays.keys():
                if (home / "data" / name).exists():
                    delays[name] = time.time() - network.ended[name]
                    fresh.append(delays[name])
            time.sleep(0.05)
        before = requests
        requests = len(bucket.listings) + len(bucket.downloads)
        problems = ", ".join(problem["subject"] for problem in _status(home / "log")["problems"]) or "none"
        timing = f"{statistics.median(fresh):11.1f}s {max(fresh):7.1f}s" if fresh else " " * 21
        rate = (requests - before) / period
        print(f"{report:6} {rate:11.0f} {len(network.ended):14} {len(delays):8}  {timing}  {problems}", flush=True)


if __name__ == "__main__":
    unwind_on_signals()
    main()
