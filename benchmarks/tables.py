"""pqact tables on a backlog of bulletins, beside `ldmd` + `pqact`: from 60 entries to 6,000, and in 15 tables."""

import argparse
import contextlib
import hashlib
import itertools
import random
import re
import statistics
import string
import sys
import time
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from ldmingest.ldm import rpc
from ldmingest.ldm.feedtypes import parse_feedtype
from ldmingest.ldm.marking import frame
from ldmingest.ldm.messages import PROGRAM, VERSION, Procedure, write_product
from ldmingest.ldm.product import Info, Product

from . import unidata
from .goals import judge
from .group import Group, unwind_on_signals
from .receivers import Running, on_a_feed

OURS = "ldmingest"
LDM = "ldmd + pqact"
FEED = parse_feedtype("IDS")
_KINDS_OF_PRODUCT = 340
_SIZES = (1000, 12_000)
_PAIRS = ["".join(pair) for pair in itertools.product(string.ascii_uppercase, repeat=2)]
_TRIPLES = ["".join(triple) for triple in itertools.product(string.ascii_uppercase, repeat=3)]
_REGIONS = ("US|CN", "MX|AK", "HW|PA", "EU|AF")
_CONFIG = '[assembly]\nenabled = false\n[[upstream]]\naddress = "{}"\nfeed = "ANY"\n'
_USUAL_ENTRIES = 600
_MANY_TABLES = 15


class Workload(NamedTuple):
    conf: str
    products: int
    stream: bytes
    #: What each file must hold, from the one that is finished first to the one that is finished last.
    files: dict[str, bytes]
    #: The entries are dealt to so many tables.
    tables: int = 1


class Result(NamedTuple):
    products_per_second: float
    cpu_microseconds: float
    heap_mb: float


def _entries(count: int) -> list[tuple[str, str]]:
    """Patterns and paths: a third by heading, a third by product code, a third by station."""
    entries = []
    for n in range(count // 3):
        heading = _PAIRS[n % 600]
        region = _REGIONS[n // 600 % 4]
        entries += [
            (f"^{heading}({region}).. (....) ([0-3][0-9])", rf"wmo/{n}/(\3:yyyy)(\3:mm)\3_\2.wmo"),
            (f"/p({_TRIPLES[7 * n]})(...)", r"text/\1/%Y%m%d_\2.txt"),
            (f"^(ZA|ZB)[A-Z]{{2}}[0-9][0-9] (K{_TRIPLES[5 * n]})", r"station/\2/%Y%m%d%H.\1"),
        ]
    return entries


def _identifiers(entries: int, now: time.struct_time, chance: random.Random) -> list[str]:
    """Each matches an entry by heading or by station, and every other pair also one by product code."""
    found = []
    for kind in range(_KINDS_OF_PRODUCT):
        n = chance.randrange(entries // 3)
        office = _TRIPLES[kind]
        by_heading = f"{_PAIRS[n % 600]}{_REGIONS[n // 600 % 4][:2]}41 K{office}"
        heading = by_heading if kind % 4 else f"ZAUS41 K{_TRIPLES[5 * n]}"
        code = f" /p{_TRIPLES[7 * n]}{office}" if kind % 8 < 4 else ""
        found.append(f"{heading} {now.tm_mday:02}hhmm{code}")
    return found


def hereis(product: Product) -> bytes:
    return frame(write_product(rpc.call(1, PROGRAM, VERSION, Procedure.HEREIS), product).done())


def make_workload(entry_count: int, product_count: int) -> Workload:
    """The expected files are worked out here with Python's own patterns, and owe nothing to either contender."""
    chance = random.Random(1)
    created = int(time.time())
    entries = _entries(entry_count)
    now = time.gmtime(created)
    patterns = [(re.compile(pattern), path.replace(r"(\3:yyyy)(\3:mm)", "%Y%m")) for pattern, path in entries]
    paths = {
        name: [time.strftime(found.expand(path), now) for pattern, path in patterns if (found := pattern.search(name))]
        for name in _identifiers(entry_count, now, chance)
    }
    names = list(paths)
    calls = []
    files: defaultdict[str, list[bytes]] = defaultdict(list)
    for number in range(product_count):
        name = chance.choice(names)
        data = chance.randbytes(_SIZES[number % 2])
        identifier = name.replace("hhmm", f"{chance.randrange(24):02}{chance.randrange(60):02}")  # few are alike
        info = Info(
            created, 0, hashlib.md5(data, usedforsecurity=False).digest(), "bench", FEED, number, identifier, len(data)
        )
        calls.append(hereis(Product(info, data)))
        for path in paths[name]:
            files[path] = [*files.pop(path, []), data]
    conf = "".join(f"IDS|DDPLUS\t{pattern}\tFILE\t{path}\n" for pattern, path in entries)
    return Workload(conf, product_count, b"".join(calls), {path: b"".join(parts) for path, parts in files.items()})


def _start(name: str, home: Path, port: int, workload: Workload) -> Group:
    entries = workload.conf.splitlines(keepends=True)
    tables = [home / f"pqact-{number}.conf" for number in range(workload.tables)]
    for number, table in enumerate(tables):
        table.write_text("".join(entries[number :: len(tables)]))
    if name == LDM and (prefix := unidata.installed()):
        # The queue must hold the whole backlog, or products are overwritten before pqact has seen them.
        ldm = unidata.Ldm(prefix, home, int(len(workload.stream) * 1.2) + 50_000_000, 2 * workload.products)
        programs = "".join(f'EXEC "pqact -l - {table}"\n' for table in tables)
        return ldm.start_ldmd(f'REQUEST ANY ".*" 127.0.0.1:{port}\n{programs}')
    sections = "".join(f'[[pqact]]\nfile = "{table.name}"\n' for table in tables)
    (home / "config.toml").write_text(_CONFIG.format(f"127.0.0.1:{port}") + sections)
    return Group(
        [sys.executable, "-m", "ldmingest", "run", "-c", "config.toml", "--http", "127.0.0.1:0"], home, home / "log", {}
    )


def _wait_for_files(data: Path, files: dict[str, bytes], group: Group) -> None:
    deadline = time.monotonic() + 300
    woken = time.monotonic()
    for name, content in reversed(files.items()):
        while not ((data / name).exists() and (data / name).stat().st_size >= len(content)):
            if time.monotonic() > deadline:
                raise SystemExit(f"{data / name} never became whole")
            if time.monotonic() - woken > 0.25:  # now and then LDM's pqact misses the signal of the last product
                woken = time.monotonic()
                group.wake()
            time.sleep(0.005)


def running(name: str, workload: Workload, folder: Path) -> contextlib.AbstractContextManager[Running]:
    return on_a_feed(lambda home, port: _start(name, home, port, workload), folder)


def catch_up(name: str, workload: Workload, folder: Path) -> Result:
    with running(name, workload, folder) as (feed, group, data):
        cpu = group.cpu_seconds()
        began = time.perf_counter()
        feed.send_bytes(workload.stream)
        _wait_for_files(data, workload.files, group)
        seconds = time.perf_counter() - began
        heap = group.heap_bytes()
        time.sleep(2.5)  # the syncs that a receiver has put off count too
        cpu = group.cpu_seconds() - cpu
        written = (file for file in data.rglob("*") if file.is_file() and ".ldmingest" not in file.parts)
        if {str(file.relative_to(data)): file.read_bytes() for file in written} != workload.files:
            raise SystemExit(f"the files of {name} are not what was sent")
        return Result(workload.products / seconds, cpu / workload.products * 1e6, heap / 1e6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(), help="where to write (default: here)")
    parser.add_argument("--products", type=int, default=8000)
    parser.add_argument("--entries", type=int, nargs="+", default=[60, 600, 6000], help="LDM runs the 600 only")
    parser.add_argument("--runs", type=int, default=5, help="the median of this many is reported")
    arguments = parser.parse_args()
    workloads = {(count, 1): make_workload(count, arguments.products) for count in arguments.entries}
    if usual := workloads.get((_USUAL_ENTRIES, 1)):
        workloads[_USUAL_ENTRIES, _MANY_TABLES] = usual._replace(tables=_MANY_TABLES)
    contenders = {(OURS, *shape): workload for shape, workload in workloads.items()}
    if unidata.installed():
        contenders |= {(LDM, *shape): each for shape, each in workloads.items() if shape[0] == _USUAL_ENTRIES}
    runs: dict[tuple[str, int, int], list[Result]] = {key: [] for key in contenders}
    for _ in range(arguments.runs):  # in turn, so that a slow spell of the machine hits all alike
        for key, workload in contenders.items():
            runs[key].append(catch_up(key[0], workload, arguments.folder))
    medians = {key: median_of(results) for key, results in runs.items()}
    print(f"{arguments.products} products; median of {arguments.runs}")
    print(f"{'receiver':14} {'entries':>8} {'tables':>6} {'products/s':>11} {'CPU µs each':>12} {'heap MB':>8}")
    for (name, entries, tables), (speed, cpu, heap) in medians.items():
        print(f"{name:14} {entries:8} {tables:6} {speed:11.0f} {cpu:12.0f} {heap:8.0f}")
    _judge(medians)
    print("every file was compared with what was sent")


def median_of(results: list[Result]) -> Result:
    return Result(*map(statistics.median, zip(*results, strict=True)))


def _judge(medians: dict[tuple[str, int, int], Result]) -> None:
    for (name, entries, tables), theirs in medians.items():
        if name == LDM:
            ours = medians[OURS, entries, tables]
            title = "one table" if tables == 1 else f"{tables} tables"
            if tables == 1:
                judge(f"{title}: throughput / LDM's", ours.products_per_second / theirs.products_per_second, at_least=2)
            judge(f"{title}: CPU / LDM's", ours.cpu_microseconds / theirs.cpu_microseconds, at_most=0.7)
    if (OURS, 60, 1) in medians and (OURS, 6000, 1) in medians:
        growth = medians[OURS, 6000, 1].cpu_microseconds / medians[OURS, 60, 1].cpu_microseconds
        judge("CPU at 6,000 entries / at 60", growth, at_most=2.0)


if __name__ == "__main__":
    unwind_on_signals()
    main()
