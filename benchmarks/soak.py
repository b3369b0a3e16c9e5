"""Every role at once at ten times the national feed: assembly, a large pqact table, eight downstreams and the page."""

import argparse
import contextlib
import http.client
import itertools
import json
import os
import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

from prometheus_client.parser import text_string_to_metric_families
from xxhash import xxh3_64_intdigest

from .compare import is_whole, wait_until_whole
from .downstreams import Sink, Sinks
from .goals import judge
from .group import Group, unwind_on_signals
from .receivers import OURS, running
from .tables import make_workload
from .workload import Item, Volume, model_volumes, scanning

_CONFIG = """
upstream = { address = "{upstream}", feed = "ANY" }
pqact = { file = "table.conf" }
server = { listen = "127.0.0.1:0", allow = ["127.0.0.0/8"] }
retention = { max_size = "4GB" }
"""
_BROWSER_FLAGS = [
    "--headless",
    "--remote-debugging-port=0",
    "--window-size=1400,1000",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def request(address: str, path: str) -> http.client.HTTPResponse:
    connection = http.client.HTTPConnection(address, timeout=30)
    connection.request("GET", path)
    return connection.getresponse()


class Watchers:
    """The page and Prometheus, each in a thread."""

    def __init__(self, address: str) -> None:
        self.updates = self.scrapes = 0
        self._address = address
        self._done = threading.Event()
        self._threads = [threading.Thread(target=work, daemon=True) for work in (self._page, self._prometheus)]
        for thread in self._threads:
            thread.start()

    def _page(self) -> None:
        events = request(self._address, "/events")
        while not self._done.is_set() and (line := events.readline()):
            if line == b"event: status\n":
                request(self._address, "/api/volumes?limit=25").read()
                self.updates += 1

    def _prometheus(self) -> None:
        while not self._done.wait(5):
            request(self._address, "/metrics").read()
            self.scrapes += 1

    def stop(self) -> None:
        self._done.set()
        for thread in self._threads:
            thread.join()

    def metric(self, name: str) -> float:
        families = text_string_to_metric_families(request(self._address, "/metrics").read().decode())
        return sum(s.value for family in families for s in family.samples if s.name == f"ldmingest_{name}")


class Checksums(dict[str, int]):
    """For the downstreams. It forgets the oldest, so that the benchmark itself stays small."""

    def note(self, item: Item) -> None:
        self[str(item.key)] = xxh3_64_intdigest(item.data)
        if len(self) > 50_000:
            del self[next(iter(self))]


@contextlib.contextmanager
def browser(program: str | None, page: str) -> Iterator[None]:
    """With the page open. It runs at a low priority, as if on another machine."""
    if program is None:
        yield
        return
    with tempfile.TemporaryDirectory() as profile:
        flags = [*_BROWSER_FLAGS, f"--user-data-dir={profile}", *(["--no-sandbox"] if os.geteuid() == 0 else [])]
        group = Group(["nice", "-n", "19", program, *flags, page], Path(profile), Path(profile, "log"), {})
        try:
            yield
        finally:
            group.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--volumes", type=Path, help="a folder of real Level II volumes (default: generated ones)")
    parser.add_argument("--folder", type=Path, default=Path(), help="where to write; it needs 12 GB (default: here)")
    parser.add_argument("--radars", type=int, default=2050)
    parser.add_argument("--rate", type=int, default=300, help="records a second; a bulletin follows every third")
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--browser", metavar="PROGRAM", help="a Chromium that keeps the page open as well")
    arguments = parser.parse_args()
    models = model_volumes(arguments.volumes)
    total = arguments.rate * arguments.seconds
    radars = itertools.cycle([scanning(n, models[n % len(models)]) for n in range(arguments.radars)])
    table = make_workload(600, total // 3)
    checksums = Checksums()
    bulletins = _calls(table.stream)
    ended: deque[Volume] = deque()
    heaps = []
    verified = 0

    files = {"config.toml": _CONFIG, "table.conf": table.conf}
    with running(OURS, arguments.folder, files=files) as (feed, group, data), contextlib.ExitStack() as stack:
        lines = list(map(json.loads, group.log.read_text().splitlines()))
        page = next(line["page"] for line in lines if "page" in line)
        port = next(int(line["address"].rpartition(":")[2]) for line in lines if "serving" in line["event"])
        downstreams = stack.enter_context(contextlib.closing(Sinks([Sink(port, n, ".*", checksums) for n in range(8)])))
        stack.enter_context(browser(arguments.browser, page))
        print(f"the page is at {page}\n{'seconds':>8} {'heap MB':>8} {'descriptors':>12} {'CPU %':>6}", flush=True)
        watchers = Watchers(urlsplit(page).netloc)
        began = time.monotonic()
        step = max(1, total // 10)
        cpu = group.cpu_seconds()
        for count in range(1, total + 1):
            item, volume = next(next(radars))
            time.sleep(max(0, began + count / arguments.rate - time.monotonic()))
            checksums.note(item)
            feed.send(feed.render([item]))
            if count % 3 == 0:
                feed.send_bytes(next(bulletins))
            if item.key.number == len(volume.records):
                ended.append(volume)
            while ended and (count == total or is_whole(data / ended[0].name, ended[0].size)):
                wait_until_whole(data / ended[0].name, ended[0].size, 0.01)
                ended[0].verify(data)
                ended.popleft()
                verified += 1
            if count % step == 0:
                before = cpu
                cpu = group.cpu_seconds()
                load = 100 * (cpu - before) / (step / arguments.rate)
                elapsed = time.monotonic() - began
                heaps.append(group.heap_bytes(leader_only=True) / 1e6)
                print(f"{elapsed:8.0f} {heaps[-1]:8.1f} {group.descriptors():12} {load:6.0f}", flush=True)
        downstreams.wait_for_products(total)
        time.sleep(2)
        watchers.stop()
        stored = watchers.metric("records_total")
        stall = watchers.metric("longest_stall_seconds")
        pictures = watchers.metric("pictures_total")
        if stored != total or any((data / name).read_bytes() != content for name, content in table.files.items()):
            raise SystemExit("products were lost")
    print(f"{total} records stored and relayed eight times, {total // 3} bulletins filed, {verified} volumes compared")
    print(f"{watchers.updates} updates of the page, {pictures:.0f} pictures, {watchers.scrapes} scrapes")
    judge("heap, MB", max(heaps), at_most=100)
    judge("heap at the end / at half time", heaps[-1] / heaps[len(heaps) // 2 - 1], at_most=1.1)
    judge("longest stall of the event loop, ms", stall * 1000, at_most=100)


def _calls(stream: bytes) -> Iterator[bytes]:
    start = 0
    while start < len(stream):
        end = start + 4 + (int.from_bytes(stream[start : start + 4]) & 0x7FFFFFFF)
        yield stream[start:end]
        start = end


if __name__ == "__main__":
    unwind_on_signals()
    main()
