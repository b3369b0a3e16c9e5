"""What an LDM site asks of its daemon beside the feed: a very long product, and `pqinsert` for each short one."""

import argparse
import contextlib
import filecmp
import os
import resource
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from . import unidata
from .goals import judge
from .group import Group, free_port, unwind_on_signals

_TABLE = "EXP\t^long\tFILE\t-close long\n"
_OURS = [sys.executable, "-m", "ldmingest"]
_PATIENCE_SECONDS = 300


@contextlib.contextmanager
def _node(home: Path, queue_bytes: int, port: int, upstream: int | None) -> Iterator[Group]:
    """One of ours, with its stand-ins in `bin`. It files the long product, and feeds loopback."""
    home.mkdir()
    (home / "pqact.conf").write_text(_TABLE)
    settings = [
        f"queue.max_size = {queue_bytes}",
        'http.listen = ""',
        'pqact.file = "pqact.conf"',
        f'server = {{listen = "127.0.0.1:{port}", allow = ["127.0.0.1"]}}',
        f'upstream = [{{address = "127.0.0.1:{upstream}", feed = "EXP"}}]' if upstream else "",
    ]
    (home / "config.toml").write_text("\n".join(settings))
    subprocess.run([*_OURS, "ldm-tools", "bin", "-c", "config.toml"], cwd=home, capture_output=True, check=True)
    with _started(Group([*_OURS, "run", "-c", "config.toml"], home, home / "log", {}), port) as group:
        yield group


@contextlib.contextmanager
def _started(group: Group, port: int) -> Iterator[Group]:
    try:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            if time.monotonic() > deadline:
                raise SystemExit(f"it never started:\n{group.log.read_text()}")
            time.sleep(0.05)
        yield group
    finally:
        group.stop()


def _peer(
    home: Path, queue_bytes: int, port: int, upstream: int | None
) -> tuple[contextlib.AbstractContextManager[Group], Path, dict[str, str]]:
    """A real LDM if there is one, with its pqinsert and that program's variables."""
    if (prefix := unidata.installed()) is None:
        return _node(home, queue_bytes, port, upstream), home / "bin/pqinsert", {}
    ldm = unidata.Ldm(prefix, home, queue_bytes, slots=20_000)
    conf = f'REQUEST EXP ".*" 127.0.0.1:{upstream}\nEXEC "pqact"\n' if upstream else ""
    ldmd = ldm.start_ldmd(conf + "ALLOW ANY ^(localhost.*|127[.]0[.]0[.]1)$\n", _TABLE, port)
    return _started(ldmd, port), prefix / "bin/pqinsert", ldm.environment


def _cpu_ms(command: list[str | Path], environment: dict[str, str], runs: int) -> float:
    """The median, each time with new data on standard input."""
    spent = []
    for _ in range(runs):
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        variables = os.environ | environment
        subprocess.run(
            command, input=os.urandom(1000), env=variables, start_new_session=True, capture_output=True, check=True
        )
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        spent.append(after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)
    return sorted(spent)[runs // 2] * 1000


def measure(folder: Path, megabytes: int, runs: int) -> None:
    product = folder / "product"
    with product.open("wb") as file:
        file.writelines(os.urandom(1_000_000) for _ in range(megabytes))
    queue_bytes = megabytes * 1_500_000
    source_port, our_port, sink_port = free_port(), free_port(), free_port()
    with contextlib.ExitStack() as running:
        starting, pqinsert, variables = _peer(folder / "source", queue_bytes, source_port, None)
        source = running.enter_context(starting)
        ours = running.enter_context(_node(folder / "ours", queue_bytes, our_port, source_port))
        sink = running.enter_context(_peer(folder / "sink", queue_bytes, sink_port, our_port)[0])
        subprocess.run(
            [pqinsert, "-p", "long", product], env=os.environ | variables, start_new_session=True, check=True
        )
        copies = [folder / "ours/data/long", folder / "sink/data/long"]
        deadline = time.monotonic() + _PATIENCE_SECONDS
        heap = 0
        while not all(copy.exists() and copy.stat().st_size >= product.stat().st_size for copy in copies):
            if time.monotonic() > deadline:
                raise SystemExit(f"the product has not arrived:\n{ours.log.read_text()}")
            heap = max(heap, ours.heap_bytes(leader_only=True))
            source.wake()
            sink.wake()
            time.sleep(0.01)
        if not all(filecmp.cmp(product, copy, shallow=False) for copy in copies):
            raise SystemExit("a copy differs from the product")
        judge(f"heap with a product of {megabytes} MB, in MB", heap / 1e6, at_most=150)

        stand_in = _cpu_ms([folder / "ours/bin/pqinsert"], {}, runs)
        judge("CPU of the stand-in for pqinsert, in ms", stand_in, at_most=50)
        others = {"ldmingest insert": _cpu_ms([*_OURS, "insert", "-c", folder / "ours/config.toml"], {}, runs)}
        if variables:
            others["LDM's pqinsert"] = _cpu_ms([pqinsert], variables, runs)
        for name, spent in others.items():
            print(f"{name} takes {spent:.1f} ms, so the stand-in's ratio to it is {stand_in / spent:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(), help="where to write; it needs 3 GB (default: here)")
    parser.add_argument("--megabytes", type=int, default=330, help="the size of the long product")
    parser.add_argument("--runs", type=int, default=41, help="how many short products each program inserts")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="bench-", dir=arguments.folder) as folder:
        measure(Path(folder).absolute(), arguments.megabytes, arguments.runs)


if __name__ == "__main__":
    unwind_on_signals()
    main()
