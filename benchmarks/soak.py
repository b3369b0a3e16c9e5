"""Every role at once for an hour, while connections come and go. The heap, descriptors and ledger must level off.

The daemon's memories, which last from hours to days, are shortened to minutes, so that the run outlasts them.
"""

import argparse
import contextlib
import http.client
import itertools
import json
import os
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from prometheus_client.parser import text_string_to_metric_families
from xxhash import xxh3_64_intdigest

from ldmingest.store.ledger.database import Database

from .compare import is_whole, wait_until_whole
from .downstreams import Sink, Sinks
from .goals import judge
from .group import Group, unwind_on_signals
from .receivers import on_a_feed
from .tables import make_workload
from .workload import Item, Volume, model_volumes, scanning

_CONFIG = """
upstream = { address = "{upstream}", feed = "ANY", backlog = "5m" }
http = { listen = "127.0.0.1:0" }
pqact = { file = "table.conf" }
server = { listen = "127.0.0.1:0", allow = ["127.0.0.0/8"] }
queue = { max_size = "500MB" }
assembly = { repair_window = "5m" }
retention = { max_size = "2GB", ledger_age = "10m" }
command = [{ run = ["true", "{path}"] }]
"""
_FORGETFUL_DAEMON = """
from ldmingest import cli
from ldmingest.ingest import housekeeping, upkeep
from ldmingest.store import retention
from ldmingest.web import stream

assert retention.LEAST_AGE and upkeep._LEAST_MEMORY_SECONDS and housekeeping._PRUNE_SECONDS and stream._MAX_KEPT
retention.LEAST_AGE = upkeep._LEAST_MEMORY_SECONDS = 600
housekeeping._PRUNE_SECONDS = 60
stream._MAX_KEPT = 500
cli.main()
"""
#: One record in so many is never sent.
_LOSS_EVERY = 1009
_VISIT_SECONDS = 5
_SAMPLES = 12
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
    """The page, Prometheus and passing visitors, each in a thread."""

    def __init__(self, address: str, new_downstream: Callable[[], Sink]) -> None:
        self.updates = self.scrapes = self.visits = 0
        self._address = address
        self._new_downstream = new_downstream
        self._done = threading.Event()
        works = (self._page, self._prometheus, self._visitors)
        self._threads = [threading.Thread(target=work, daemon=True) for work in works]
        for thread in self._threads:
            thread.start()

    def _visitors(self) -> None:
        """A downstream and a listener that stay for a few seconds, and leave without a word."""
        while not self._done.is_set():
            with contextlib.closing(Sinks([self._new_downstream()])), request(self._address, "/events?status=0"):
                self._done.wait(_VISIT_SECONDS)
            self.visits += 1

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


class Sample(NamedTuple):
    heap_mb: float
    descriptors: int
    ledger_rows: int
    ledger_mb: float

    @classmethod
    def of(cls, group: Group, data: Path) -> "Sample":
        ledger = data / ".ldmingest/ledger.db"
        with contextlib.closing(Database.open_read_only(ledger)) as database:
            tables = database.read("SELECT name FROM sqlite_master WHERE type = 'table'")
            rows = sum(database.read(f"SELECT count(*) FROM {name}")[0][0] for (name,) in tables)
        return cls(group.heap_bytes(leader_only=True) / 1e6, group.descriptors(), rows, ledger.stat().st_size / 1e6)


def _start(home: Path, port: int, table: str) -> Group:
    (home / "config.toml").write_text(_CONFIG.replace("{upstream}", f"127.0.0.1:{port}"))
    (home / "table.conf").write_text(table)
    return Group([sys.executable, "-c", _FORGETFUL_DAEMON, "run", "-c", "config.toml"], home, home / "log", {})


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--volumes", type=Path, help="a folder of real Level II volumes (default: generated ones)")
    parser.add_argument("--folder", type=Path, default=Path(), help="where to write; it needs 5 GB (default: here)")
    parser.add_argument("--radars", type=int, default=205)
    parser.add_argument("--rate", type=int, default=30, help="records a second; a bulletin follows every third")
    parser.add_argument("--seconds", type=int, default=3600)
    parser.add_argument("--browser", metavar="PROGRAM", help="a Chromium that keeps the page open as well")
    return parser.parse_args()


def _feed_with_losses(models: list[list[bytes]], radars: int) -> Iterator[tuple[Item, Volume | None]]:
    """Each record, and the volume that it makes whole."""
    scans = itertools.cycle([scanning(n, models[n % len(models)]) for n in range(radars)])
    holed = set()
    for count, (item, volume) in enumerate(map(next, scans), 1):
        if count % _LOSS_EVERY == 0:
            holed.add(volume.id)
        else:
            is_whole_now = item.key.number == len(volume.records) and volume.id not in holed
            yield item, volume if is_whole_now else None


def main() -> None:
    arguments = _arguments()
    total = arguments.rate * arguments.seconds
    records = itertools.islice(_feed_with_losses(model_volumes(arguments.volumes), arguments.radars), total)
    table = make_workload(600, total // 3)
    checksums = Checksums()
    bulletins = _calls(table.stream)
    ended: deque[Volume] = deque()
    samples = []
    verified = 0

    with contextlib.ExitStack() as stack:
        feed, group, data = stack.enter_context(on_a_feed(partial(_start, table=table.conf), arguments.folder))
        lines = list(map(json.loads, group.log.read_text().splitlines()))
        page = next(line["page"] for line in lines if "page" in line)
        port = next(int(line["address"].rpartition(":")[2]) for line in lines if "serving" in line["event"])
        downstreams = stack.enter_context(contextlib.closing(Sinks([Sink(port, n, ".*", checksums) for n in range(8)])))
        stack.enter_context(browser(arguments.browser, page))
        visitors = (Sink(port, 8 + n % 100, ".*", checksums, time.time()) for n in itertools.count())
        watchers = Watchers(urlsplit(page).netloc, partial(next, visitors))
        print(f"the page is at {page}\nseconds  heap MB  descriptors  ledger rows  ledger MB  CPU %", flush=True)
        began = sampled = time.monotonic()
        cpu = group.cpu_seconds()
        for count, (item, volume) in enumerate(records, 1):
            time.sleep(max(0, began + count / arguments.rate - time.monotonic()))
            checksums.note(item)
            feed.send(feed.render([item]))
            if count % 3 == 0:
                feed.send_bytes(next(bulletins))
            if volume:
                ended.append(volume)
            while ended and (count == total or is_whole(data / ended[0].name, ended[0].size)):
                wait_until_whole(data / ended[0].name, ended[0].size, 0.01)
                ended.popleft().verify(data)
                verified += 1
            if count % max(1, total // _SAMPLES) == 0:
                samples.append(now := Sample.of(group, data))
                load = 100 * (group.cpu_seconds() - cpu) / (time.monotonic() - sampled)
                cpu, sampled = group.cpu_seconds(), time.monotonic()
                figures = f"{now.heap_mb:8.1f} {now.descriptors:12} {now.ledger_rows:12} {now.ledger_mb:10.2f}"
                print(f"{sampled - began:7.0f} {figures} {load:6.1f}", flush=True)
                downstreams.wait_for_products(count)
                feed.break_link()
        watchers.stop()
        stall = watchers.metric("longest_stall_seconds")
        is_filed = all((data / name).read_bytes() == content for name, content in table.files.items())
        if watchers.metric("records_total") != total or not is_filed:
            raise SystemExit("products were lost")
    print(f"{total} records stored and relayed eight times, {total // 3} bulletins filed, {verified} volumes compared")
    print(f"{watchers.updates} updates of the page, {watchers.scrapes} scrapes, {watchers.visits} visits")
    judge("heap, MB", max(sample.heap_mb for sample in samples), at_most=100)
    for name, last, earlier in zip(Sample._fields, samples[-1], samples[len(samples) * 2 // 3 - 1], strict=True):
        judge(f"{name} at the end / at two thirds", last / earlier, at_most=1.05)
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
