"""Upgrades from the real releases, whose code comes from this repository's history."""

import contextlib
import fcntl
import signal
import subprocess
import sys
from functools import cache

import pytest

from tests.support.archive import Volume
from tests.support.downstream import Client
from tests.support.paths import ROOT
from tests.support.processes import ENVIRONMENT, eventually, resume_position
from tests.support.radar import Item, Scan, content

#: The last counts as released too, though it has no version of its own.
COMMITS = {"1.0.0": "0305416", "1.1.0": "89f76aa", "after-1.1.0": "07023c4"}


@pytest.fixture(scope="session")
def code_of(program, tmp_path_factory):
    """The environment in which Python runs that release."""

    @cache
    def export(release):
        commit = COMMITS[release]
        done = subprocess.run(
            [program("git"), "archive", commit, "ldmingest"], cwd=ROOT, capture_output=True, check=False
        )
        if done.returncode:
            pytest.skip(f"needs a git clone with its history, for commit {commit}")
        folder = tmp_path_factory.mktemp("release")
        subprocess.run(["tar", "-x"], input=done.stdout, cwd=folder, check=True)
        return {"PYTHONPATH": str(folder)}

    return export


WHOLE, PARTIAL, OPEN = (Scan(site) for site in ("KAAA", "KBBB", "KCCC"))
LINES = [Item(f"p{number}", b"%d\n" % number) for number in range(6)]
BEFORE = [*WHOLE.items, *PARTIAL.without(2), OPEN[1], OPEN[4], *LINES[:4]]
AFTER = [PARTIAL[2], *OPEN.without(1, 4), *LINES[4:]]
# The EXEC and the command stay behind for as long as the test holds its lock on `gate`.
PQACT = r"""ANY	^p	FILE	filed
ANY	^p(.)	EXEC	-wait sh -c "flock -s ../gate echo $0 >>executed" \1
ANY	^p	PIPE	sh -c "exec cat >>piped"
"""
CONFIG = """
pqact = {file = "pqact.conf", wait_limit = 0.1}
assembly.gap_timeout = 0.2
command = [{run = ["sh", "-c", "exec flock -s ../gate echo $0 >>commanded", "{site}"]}]
"""
RELAY = """
queue.max_size = "1MiB"
server = {listen = "127.0.0.1:0", allow = ["127.0.0.1"]}
"""


@pytest.mark.parametrize(
    ("release", "ending"),
    [("1.0.0", "stop"), ("1.0.0", "kill"), ("1.1.0", "stop"), ("1.1.0", "kill"), ("after-1.1.0", "kill")],
)
def test_the_unfinished_work_of_a_release_carries_on(launch, upstream, code_of, release, ending):
    has_queue = release != "1.0.0"
    config = CONFIG + RELAY * has_queue
    state = launch.data / ".ldmingest"
    (launch.folder / "pqact.conf").write_text(PQACT)
    upstream.send(*BEFORE)
    with (launch.folder / "gate").open("w") as gate:
        fcntl.flock(gate, fcntl.LOCK_EX)
        old = launch.daemon(upstream, config=config, env=code_of(release))
        old.wait_for("volume partial")
        eventually(lambda: launch.files().get("filed") == content(LINES[:4]))
        if ending == "kill" and not has_queue:  # 1.0.0 keeps no record of its last second's appends
            eventually(lambda: resume_position(state) == BEFORE[-1].signature)
        assert old.stop(signal.SIGTERM if ending == "stop" else signal.SIGKILL) in (0, -signal.SIGKILL)
    assert (state / "FORMAT").read_text() == ("2\n" if has_queue else "1\n")

    (launch.data / WHOLE.name).unlink()
    # The product at which the daemon resumes now comes first, so that all the others are sent again.
    upstream.queue[:] = [*reversed(BEFORE), *AFTER]
    daemon = launch.daemon(upstream, config=config)
    lines = content(LINES).split()
    given = {"executed": lines, "piped": lines, "commanded": [b"KAAA", b"KBBB", b"KCCC"]}
    eventually(lambda: all(set(launch.files().get(name, b"").split()) == set(given[name]) for name in given))
    if has_queue:
        with contextlib.closing(Client(daemon.wait_for("serving downstreams")["address"])) as downstream:
            relayed = downstream.subscribe().take(len(BEFORE + AFTER))
        assert [(got.identifier, got.data) for got in relayed] == [item[:2] for item in BEFORE + AFTER]
    eventually(lambda: not daemon.problems())
    assert daemon.stop() == 0
    files = launch.files()
    had = {name: sorted(files.pop(name).split()) for name in given}
    assert files == {PARTIAL.name: PARTIAL.whole, OPEN.name: OPEN.whole, "filed": content(LINES)}
    if ending == "stop":  # after a kill, a program may get a product twice
        assert had == given


PROGRAM_OF_1_0 = """
import asyncio, contextlib, sys
import ldmingest

async def first(stream):
    async with contextlib.aclosing(stream):
        async for item in stream:
            return item

async def main(upstream):
    volume = await first(ldmingest.volumes(upstream, sites=["KTLX"], data_dir="live", partial=True, backlog="10m"))
    print(volume.site, volume.time, volume.number, volume.outcome, volume.missing, volume.end_missing)
    print(volume.path.name, volume.path.stat().st_size)
    key, data = await first(ldmingest.records(upstream))
    print(key.volume.site, key.number, key.kind is ldmingest.Kind.START, len(data))
    info, data = await first(ldmingest.products(upstream, feed="ANY", pattern="KTLX"))
    print(info.identifier, info.feedtype, info.sequence, info.signature.hex(), info.size == len(data))
    try:
        await first(ldmingest.products(upstream, feed="NO SUCH FEED"))
    except ldmingest.Error as error:
        print("bad argument", isinstance(error, ldmingest.Refused))

asyncio.run(main(sys.argv[1]))
"""
PROGRAM_OF_1_1 = """
import sys
import ldmingest

upstream, archive = sys.argv[1:]
for volume in ldmingest.volumes([upstream], sites=["KTLX"]):
    print(volume.site, volume.time, volume.path.stat().st_size)
    break
print("removed", not volume.path.exists())
stream = ldmingest.sweeps(upstream, sites=["KTLX"])
for sweep in (next(stream), next(stream)):
    print(sweep.site, sweep.time, sweep.number, sweep.index, round(sweep.angle, 1))
stream.close()
for folder in (None, "past", "past"):
    for volume in ldmingest.fetch(["KTLX"], "2026-05-20 18:00", "2026-05-20 19:00", data_dir=folder, endpoint=archive):
        print(volume.site, volume.time, volume.number, volume.outcome, volume.path.name, volume.path.stat().st_size)
"""


@pytest.mark.parametrize(
    ("release", "source"), [("1.0.0", PROGRAM_OF_1_0), ("1.1.0", PROGRAM_OF_1_1)], ids=["1.0.0", "1.1.0"]
)
def test_a_program_prints_what_it_did_with_its_release(launch, upstream, archive, code_of, release, source):
    volume = Volume("20260520183000")
    upstream.send(*volume.items)
    archive.store(volume)
    printed = []
    for name, code in (("then", code_of(release)), ("now", {})):
        (launch.folder / name).mkdir()
        command = [sys.executable, "-c", source, upstream.address, archive.endpoint]
        environment = ENVIRONMENT | archive.guard | code
        done = subprocess.run(command, cwd=launch.folder / name, env=environment, capture_output=True, check=False)
        assert done.returncode == 0, done.stderr.decode()
        printed.append(done.stdout.decode())
    assert printed[0].startswith("KTLX 2026-05-20 18:30:00+00:00 ") and printed[1] == printed[0]
