"""Ten times the national feed, with the status page's requests and a scrape every five seconds."""

import argparse
import http.client
import itertools
import json
import threading
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

from prometheus_client.parser import text_string_to_metric_families

from .compare import is_whole, wait_until_whole
from .group import unwind_on_signals
from .receivers import OURS, running
from .workload import Item, Volume, model_volumes


def scanning(radar: int, model: list[bytes]) -> Iterator[tuple[Item, Volume]]:
    """The first volume is cut short, so that the radars end their volumes at different times."""
    for turn in itertools.count():
        volume = Volume.of(radar, turn, model if turn else model[: 2 + radar * 7 % len(model)])
        yield from ((item, volume) for item in volume.items())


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(), help="where to write; it needs 8 GB (default: here)")
    parser.add_argument("--radars", type=int, default=2050)
    parser.add_argument("--rate", type=int, default=300, help="products a second")
    parser.add_argument("--seconds", type=int, default=600)
    arguments = parser.parse_args()
    models, total = model_volumes(None), arguments.rate * arguments.seconds
    radars = itertools.cycle([scanning(n, models[n % len(models)]) for n in range(arguments.radars)])
    ended: deque[Volume] = deque()
    verified = 0

    with running(OURS, arguments.folder) as (feed, group, data):
        page = next(line["page"] for line in map(json.loads, group.log.read_text().splitlines()) if "page" in line)
        print(f"the page is at {page}\n{'seconds':>8} {'heap MB':>8} {'descriptors':>12} {'CPU %':>6}", flush=True)
        watchers, began = Watchers(urlsplit(page).netloc), time.monotonic()
        step, cpu = max(1, total // 10), group.cpu_seconds()
        for count in range(1, total + 1):
            item, volume = next(next(radars))
            time.sleep(max(0, began + count / arguments.rate - time.monotonic()))
            feed.send(feed.render([item]))
            if item.key.number == len(volume.records):
                ended.append(volume)
            while ended and (count == total or is_whole(data / ended[0].name, ended[0].size)):
                wait_until_whole(data / ended[0].name, ended[0].size, 0.01)
                ended[0].verify(data)
                (data / ended.popleft().name).unlink()
                verified += 1
            if count % step == 0:
                before, cpu = cpu, group.cpu_seconds()
                load, elapsed = 100 * (cpu - before) / (step / arguments.rate), time.monotonic() - began
                print(
                    f"{elapsed:8.0f} {group.heap_bytes() / 1e6:8.1f} {group.descriptors():12} {load:6.0f}", flush=True
                )
        time.sleep(2)
        watchers.stop()
        stored, stall = watchers.metric("records_total"), watchers.metric("longest_stall_seconds")
    print(f"{total} products sent, {stored:.0f} stored; {verified} volumes compared with what was sent")
    print(f"{watchers.updates} updates of the page, {watchers.scrapes} scrapes")
    print(f"longest stall of the event loop: {stall * 1000:.0f} ms; goal: at most 100")
    if stored != total:
        raise SystemExit("products were lost")


if __name__ == "__main__":
    unwind_on_signals()
    main()
