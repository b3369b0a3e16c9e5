"""Feeding downstream LDMs, beside `ldmd` if LDM_PREFIX names one."""

import argparse
import contextlib
import os
import re
import signal
import statistics
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from xxhash import xxh3_64_intdigest

from . import unidata
from .downstreams import Sink, Sinks
from .goals import judge
from .group import Group, free_port, unwind_on_signals
from .sender import Feed
from .workload import Item, model_volumes, scans, side_by_side

OURS = "ldmingest"
LDM = "ldmd"
_NATIONAL_BYTES_PER_SECOND = 4e6
_DOWNSTREAMS = 8
_CROWD = 200
_DELAY_SAMPLES = 200
_SETTLE_SECONDS = 2.5  # both nodes pause for a second after they grant a request


class Node:
    """A relay between our feed and our downstreams."""

    def __init__(self, name: str, home: Path, queue_bytes: int, *, assembles: bool) -> None:
        self.home = home
        self.feed = Feed()
        self.port = free_port()
        self._http_port = free_port()
        self._checksums: dict[str, int] = {}
        self._addresses = 0
        upstream = f"127.0.0.1:{self.feed.port}"
        if name == LDM and (prefix := unidata.installed()):
            conf = f'REQUEST NEXRAD2 ".*" {upstream}\nALLOW ANY ^127\\.\n'
            self.group = unidata.Ldm(prefix, home, queue_bytes, 100_000).start_ldmd(conf, port=self.port)
            return
        (home / "node.toml").write_text(
            f'[[upstream]]\naddress = "{upstream}"\n[http]\nlisten = "127.0.0.1:{self._http_port}"\n'
            f'[server]\nlisten = "127.0.0.1:{self.port}"\nallow = ["127.0.0.0/8"]\n'
            f"[queue]\nmax_size = {queue_bytes}\n[assembly]\nenabled = {str(assembles).lower()}\n"
        )
        self.group = Group([sys.executable, "-m", "ldmingest", "run", "-c", "node.toml"], home, home / "log", {})

    def send(self, items: Sequence[Item], bytes_per_second: float = float("inf")) -> None:
        began = time.monotonic()
        sent = 0
        for item in items:
            self._checksums[str(item.key)] = xxh3_64_intdigest(item.data)
            self.feed.send(self.feed.render([item]))
            sent += len(item.data)
            time.sleep(max(0.0, began + sent / bytes_per_second - time.monotonic()))

    def delay(self, item: Item, downstreams: Sinks) -> float:
        """From sending one product until the last downstream has it, in ms."""
        self._checksums[str(item.key)] = xxh3_64_intdigest(item.data)
        fragments = self.feed.render([item])
        count = downstreams.sinks[0].products + 1
        time.sleep(0.01)
        began = time.perf_counter()
        self.feed.send(fragments)
        downstreams.wait_for_products(count)
        return (max(sink.arrived for sink in downstreams.sinks) - began) * 1000

    def sink(self, pattern: str = ".*", since: float = 0) -> Sink:
        self._addresses += 1
        return Sink(self.port, self._addresses, pattern, self._checksums, since)

    def downstreams(self, count: int, since: float = 0) -> contextlib.closing[Sinks]:
        # Now and then `ldmd` misses its own signal that a product has come, and would sleep for 30 s.
        sinks = [self.sink(since=since) for _ in range(count)]
        return contextlib.closing(Sinks(sinks, lambda: self.group.signal(signal.SIGCONT)))

    def settled_cpu_seconds(self) -> float:
        time.sleep(_SETTLE_SECONDS)
        return self.group.cpu_seconds()

    def longest_stall_ms(self) -> float:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{self._http_port}/metrics") as page:
            return float(re.findall(r"^ldmingest_\w*stall\w* (.*)", page.read().decode(), re.MULTILINE)[0]) * 1000


@contextlib.contextmanager
def running(name: str, parent: Path, items: Sequence[Item], *, assembles: bool = False) -> Iterator[Node]:
    with tempfile.TemporaryDirectory(prefix="bench-", dir=parent) as home:
        node = Node(name, Path(home).absolute(), int(size_of(items) * 1.2) + 100_000_000, assembles=assembles)
        try:
            node.feed.accept()
            yield node
        except BaseException:
            print(node.group.log.read_text()[-2000:], file=sys.stderr)
            raise
        finally:
            node.group.stop()
            node.feed.close()


def size_of(items: Sequence[Item]) -> int:
    return sum(len(item.data) for item in items)


def backlog_cost(name: str, folder: Path, items: Sequence[Item], count: int) -> float:
    """CPU seconds for each GB sent, while downstreams catch up on what the queue holds."""
    with running(name, folder, items) as node:
        node.send(items)
        os.sync()
        before = node.settled_cpu_seconds()
        with node.downstreams(count) as downstreams:
            downstreams.wait_for_products(len(items))
            return (node.group.cpu_seconds() - before) / (count * size_of(items) / 1e9)


def live_cost(name: str, folder: Path, items: Sequence[Item]) -> float:
    """The same for products that go out as they come, at ten times the national feed, less the cost of receiving."""
    spent = []
    for count in (0, _DOWNSTREAMS):
        with running(name, folder, items) as node, node.downstreams(count) as downstreams:
            before = node.settled_cpu_seconds()
            node.send(items, 10 * _NATIONAL_BYTES_PER_SECOND)
            downstreams.wait_for_products(len(items))
            spent.append(node.group.cpu_seconds() - before)
    return (spent[1] - spent[0]) / (_DOWNSTREAMS * size_of(items) / 1e9)


def delays(names: Sequence[str], folder: Path, items: Sequence[Item], count: int) -> dict[str, float]:
    """Medians, sampled in turn."""
    with contextlib.ExitStack() as stack:
        nodes = {name: stack.enter_context(running(name, folder, items)) for name in names}
        fed = {name: stack.enter_context(node.downstreams(count)) for name, node in nodes.items()}
        time.sleep(_SETTLE_SECONDS)
        samples = [[node.delay(item, fed[name]) for name, node in nodes.items()] for item in items]
    return {name: statistics.median(row[place] for row in samples) for place, name in enumerate(names)}


def crowd(folder: Path, items: Sequence[Item]) -> tuple[float, float]:
    """The heap in MB and the share of a core, with 200 downstreams of three radars each and assembly on."""
    sites = sorted({item.key.volume.site for item in items})
    choices = [{sites[(3 * n + k) % len(sites)] for k in range(3)} for n in range(_CROWD)]
    with running(OURS, folder, items, assembles=True) as node:
        expected = {
            node.sink(f"/({'|'.join(chosen)})/"): sum(item.key.volume.site in chosen for item in items)
            for chosen in choices
        }
        with contextlib.closing(Sinks(list(expected))) as downstreams:
            before = node.settled_cpu_seconds()
            began = time.monotonic()
            heap = 0
            for at in range(0, len(items), 50):
                node.send(items[at : at + 50], _NATIONAL_BYTES_PER_SECOND)
                heap = max(heap, node.group.heap_bytes())
            downstreams.wait_until(lambda sink: sink.products == expected[sink])
            return heap / 1e6, (node.group.cpu_seconds() - before) / (time.monotonic() - began)


def with_laggards(folder: Path, backlog: Sequence[Item], live: Sequence[Item]) -> tuple[float, float]:
    """The longest stall of the event loop and the longest delay of a live product, both in ms.

    Meanwhile two downstreams catch up from a queue that is not in the page cache, and a third reads nothing.
    """
    with running(OURS, folder, [*backlog, *live]) as node:
        node.send(backlog, 50 * _NATIONAL_BYTES_PER_SECOND)
        time.sleep(_SETTLE_SECONDS)
        os.sync()
        for path in filter(Path.is_file, (node.home / "data/.ldmingest/queue").iterdir()):
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        with node.downstreams(1, since=time.time()) as current:
            time.sleep(10)  # after which the node no longer takes anything to be in the page cache
            with contextlib.closing(node.sink().link), node.downstreams(2) as laggards:
                longest = max(node.delay(item, current) for item in live)
                laggards.wait_for_products(len(backlog) + len(live))
        return node.longest_stall_ms(), longest


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--volumes", type=Path, help="a folder of real Level II volumes (default: generated ones)")
    parser.add_argument("--folder", type=Path, default=Path(), help="where to write; it needs 3 GB (default: here)")
    parser.add_argument("--radars", type=int, default=205, help="how many volumes make the backlog")
    parser.add_argument("--runs", type=int, default=3, help="the best of this many is reported")
    parser.add_argument("--crowd-seconds", type=float, default=60, help="how long to feed 200 downstreams")
    parser.add_argument("--only", choices=["cpu", "delay", "crowd", "stall"], action="append")
    arguments = parser.parse_args()
    folder = arguments.folder
    models = model_volumes(arguments.volumes)
    parts = arguments.only
    backlog = list(side_by_side(scans(models, arguments.radars)[0]))
    later = [item for volume in scans(models, 205, 2)[1] for item in volume.items()]
    singles = later[:_DELAY_SAMPLES]
    names = [OURS, LDM] if unidata.installed() else [OURS]
    print(f"{len(backlog)} products, {size_of(backlog) / 1e6:.0f} MB; best of {arguments.runs}\n", flush=True)

    if not parts or "cpu" in parts:
        costs: list[tuple[str, float | None, Callable[[str], float]]] = [
            ("8 downstreams catch up", 0.7, lambda name: backlog_cost(name, folder, backlog, _DOWNSTREAMS)),
            ("1 downstream catches up", None, lambda name: backlog_cost(name, folder, backlog, 1)),
            ("8 downstreams keep up", 0.7, lambda name: live_cost(name, folder, backlog)),
        ]
        for title, goal, measure in costs:
            runs = [{name: measure(name) for name in names} for _ in range(arguments.runs)]
            compare(f"CPU s/GB, {title}", {name: min(run[name] for run in runs) for name in names}, goal)
    if not parts or "delay" in parts:
        compare("delay in ms, to 1 downstream", delays(names, folder, singles, 1), 1.0)
        compare("delay in ms, to the last of 8", delays(names, folder, singles, _DOWNSTREAMS), 1.0)
    if not parts or "crowd" in parts:
        national = list(side_by_side(scans(models, 205)[0]))
        count = int(len(national) * arguments.crowd_seconds * _NATIONAL_BYTES_PER_SECOND / size_of(national))
        heap, core = crowd(folder, national[:count])
        judge(f"heap in MB, 200 downstreams, at {core:.0%} of a core", heap, at_most=100)
    if not parts or "stall" in parts:
        stall, delay = with_laggards(folder, backlog, later[: 2 * _DELAY_SAMPLES])
        judge("longest stall in ms, with laggards", stall, at_most=100)
        print(f"the slowest live product took {delay:.0f} ms")
    print("\nevery product was compared with what was sent")


def compare(title: str, figures: dict[str, float], goal: float | None) -> None:
    print(f"{title:44}" + "".join(f"  {name} {value:5.2f}" for name, value in figures.items()), flush=True)
    if LDM in figures and goal:
        judge("  ratio", figures[OURS] / figures[LDM], at_most=goal)


if __name__ == "__main__":
    unwind_on_signals()
    main()
