"""Full, read-only and slow disks, on real file systems."""

import asyncio
import contextlib
import ctypes
import gc
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import threading
import time

import pytest

from ldmingest.app.daemon import Daemon
from ldmingest.config.load import load
from ldmingest.errors import Error, StateLost
from ldmingest.ingest import publishing
from ldmingest.ldm.feedtypes import parse_feedtype
from ldmingest.store import syncing
from ldmingest.store.disk import Disk
from ldmingest.store.ledger.database import Database
from tests.support.paths import DATA
from tests.support.processes import eventually, fetch, files_in, free_port, resume_position
from tests.support.radar import Item, Scan

SCANS = [Scan(stamp=f"202601011{n}0000", number=n + 1, count=10, size=40_000) for n in range(4)]
ITEMS = [item for scan in SCANS for item in scan.items]
EXPECTED = {scan.name: scan.whole for scan in SCANS}


@pytest.fixture
def small_disk(launch, program):
    """`launch.data` as a 6 MB file system of its own."""
    launch.data.mkdir()
    mount = [program("mount"), "-t", "tmpfs", "-o", "size=6m", "tmpfs", launch.data]
    if subprocess.run(mount, capture_output=True, check=False).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield launch.data
    subprocess.run([program("umount"), "--lazy", launch.data], check=True)


def fill(disk, leave):
    with pytest.raises(OSError, match="No space"), (disk / "ballast").open("wb", buffering=0) as ballast:
        for _ in range(200):
            ballast.write(bytes(1 << 16))
    with (disk / "ballast").open("r+b") as ballast:
        ballast.truncate((disk / "ballast").stat().st_size - leave)


@pytest.mark.parametrize("state_elsewhere", [False, True])
@pytest.mark.parametrize("leave", [0, 600_000])
def test_a_full_disk_pauses_reading_until_there_is_room(launch, upstream, small_disk, leave, state_elsewhere):
    state = launch.folder / "state" if state_elsewhere else small_disk / ".ldmingest"
    daemon = launch.daemon(upstream, flags=["--state-dir", state])
    upstream.send(ITEMS[0])
    eventually(lambda: resume_position(state))
    fill(small_disk, leave)
    upstream.send(*ITEMS[1:])
    eventually(lambda: daemon.get("readyz")[0] == 503)
    time.sleep(1.5)
    assert (daemon.metric("disk_trouble"), daemon.get("healthz")[0]) == (1, 200)
    assert state_elsewhere or resume_position(state) != ITEMS[-1].signature
    assert [problem["pauses_reading"] for problem in daemon.problems("disk")][:1] == [True]
    assert all(EXPECTED[name] == data for name, data in launch.files().items() if name.endswith(".raw"))
    (small_disk / "ballast").unlink()
    launch.wait_for_files(EXPECTED)
    eventually(lambda: daemon.get("readyz")[0] == 200 and resume_position(state) == ITEMS[-1].signature)
    assert len(daemon.lines("reading is paused")) == 1
    assert daemon.counters_add_up()


def test_a_stop_on_a_full_disk_loses_nothing(launch, upstream, small_disk):
    daemon = launch.daemon(upstream)
    fill(small_disk, 300_000)
    upstream.send(*ITEMS)
    daemon.wait_for("reading is paused")
    assert daemon.stop() == ("stopped without saving" in daemon.output)
    (small_disk / "ballast").unlink()
    launch.daemon(upstream)
    launch.wait_for_files(EXPECTED)


def test_retention_can_cure_a_disk_that_is_full_at_the_start(launch, upstream, small_disk):
    upstream.send(*ITEMS)
    daemon = launch.daemon(upstream)
    eventually(lambda: daemon.metric("volumes_total") == len(SCANS))
    assert daemon.stop() == 0
    fill(small_disk, 0)
    launch.daemon(upstream, config="[retention]\nmax_size = 1")
    eventually(lambda: list(launch.files()) == ["ballast"])


@pytest.mark.parametrize("retention", ["[retention]\nmax_size = 1", ""])
def test_an_upgrade_on_a_full_disk_makes_room_or_waits_for_it(launch, upstream, small_disk, retention):
    shutil.unpack_archive(DATA / "stored/format-1.zip", small_disk)
    stored = launch.files()
    large = next(name for name in stored if name.endswith(".raw"))
    (small_disk / large).write_bytes(bytes(3_000_000))
    with contextlib.closing(sqlite3.connect(small_disk / ".ldmingest/ledger.db")) as ledger:
        ledger.executescript(f"UPDATE volumes SET size = 3000000 WHERE path = '{large}'")
        fill(small_disk, 0)  # while the files of its log are there, as a daemon leaves them
        port = free_port()
        flags = ["--upstream", upstream.address, "--http", f"127.0.0.1:{port}"]
        daemon = launch.start("run", *launch.config(retention), *flags)
        if not retention:
            daemon.wait_for("starting over")
            (problem,) = json.loads(fetch(f"http://127.0.0.1:{port}/api/status")[1])["problems"]
            assert ("full" in problem["cause"], launch.files().keys() - stored.keys()) == (True, {"ballast"})
            (small_disk / "ballast").unlink()
        daemon.wait_for("started")
    assert (small_disk / large).exists() == (not retention)


def test_a_read_only_disk_is_waited_out_and_is_reported_at_start(launch, upstream, small_disk):
    daemon = launch.daemon(upstream, flags=["--state-dir", "state"])
    subprocess.run(["mount", "-o", "remount,ro", small_disk], check=True)
    upstream.send(*ITEMS)
    assert "Read-only" in daemon.wait_for("reading is paused")["detail"]
    refused = launch.run("run", "--upstream", upstream.address)
    assert (refused.returncode, "cannot write to data_dir" in refused.stderr) == (1, True)
    subprocess.run(["mount", "-o", "remount,rw", small_disk], check=True)
    launch.wait_for_files(EXPECTED)


def test_pqact_waits_for_room_and_writes_no_half_product(launch, upstream, small_disk):
    (launch.folder / "pqact.conf").write_text("NEXRAD2\t^L2-\tFILE\tall\n")
    daemon = launch.daemon(
        upstream, config="[assembly]\nenabled = false", flags=["--pqact", "pqact.conf", "--state-dir", "state"]
    )
    fill(small_disk, 500_000)
    upstream.send(*ITEMS)
    eventually(lambda: daemon.problems("pqact"))
    (small_disk / "ballast").unlink()
    launch.wait_for_files({"all": b"".join(EXPECTED.values())})


async def run_in_process(folder, upstream, check):
    environment = {"DATA_DIR": str(folder), "UPSTREAM": upstream.address, "HTTP_LISTEN": ""}
    daemon, stop = Daemon(load(None, {f"LDMINGEST_{k}": v for k, v in environment.items()}).config), asyncio.Event()
    running = asyncio.create_task(daemon.run(stop))
    try:
        await asyncio.to_thread(check, daemon)
    finally:
        stop.set()
        await running


async def test_a_slow_sync_pauses_reading(tmp_path, upstream, monkeypatch):
    cured, sync = threading.Event(), Disk.sync_files
    monkeypatch.setattr(publishing, "_SLOW_SECONDS", 0.2)
    monkeypatch.setattr(
        Disk, "sync_files", lambda disk, paths, *_: ("spool" in str(paths) and cured.wait(30), sync(disk, paths))
    )

    def check(daemon):
        upstream.send(*ITEMS[:10])
        eventually(lambda: "slow" in str(daemon.problems.current()))
        upstream.send(*ITEMS[10:])
        time.sleep(0.5)
        assert (daemon.stats.source(upstream.address, "ldm").products, files_in(tmp_path)) == (10, {})
        cured.set()
        eventually(lambda: files_in(tmp_path) == EXPECTED and not daemon.problems.current())

    await run_in_process(tmp_path, upstream, check)


async def test_after_a_failed_sync_the_records_are_fetched_again(tmp_path, upstream, monkeypatch):
    failures, sync = [], Disk.sync_files

    def lose_the_pages(disk, paths, *_):
        if "spool" in str(paths) and not failures:
            failures.append(paths[0])
            with open(paths[0], "r+b") as file:
                file.write(bytes(5000))
            raise StateLost("Input/output error")
        sync(disk, paths)

    monkeypatch.setattr(Disk, "sync_files", lose_the_pages)
    upstream.send(*ITEMS)
    with pytest.raises(Error, match="Input/output error"):
        await run_in_process(tmp_path, upstream, lambda _: eventually(lambda: failures))
    await run_in_process(tmp_path, upstream, lambda _: eventually(lambda: files_in(tmp_path) == EXPECTED))
    assert (len(failures), len(upstream.requests)) == (1, 2)


@pytest.mark.parametrize(
    ("written", "kind", "status", "one_by_one"),
    [(1 << 30, "ext4", 0, False), (1 << 20, "ext4", 0, True), (1 << 30, "fuse", 0, True), (1 << 30, "xfs", -1, True)],
)
def test_one_flush_stands_for_many_only_where_it_can_be_trusted(
    tmp_path, monkeypatch, written, kind, status, one_by_one
):
    paths, synced = [tmp_path / str(n) for n in range(20)], []
    for path in paths:
        path.write_bytes(b"x")
    monkeypatch.setattr(syncing, "_file_system_type", lambda device: kind)
    monkeypatch.setattr(syncing._libc, "syncfs", lambda descriptor: status)
    monkeypatch.setattr(os, "fdatasync", synced.append)
    Disk().sync_files(list(map(str, paths)), written)
    assert len(synced) == 20 * one_by_one


def test_the_type_of_a_file_system_is_found(small_disk):
    assert syncing._file_system_type(small_disk.stat().st_dev) == "tmpfs"


def test_a_ledger_that_cannot_be_opened_is_one_error_and_no_traceback(tmp_path, monkeypatch):
    printed = []
    monkeypatch.setattr(sys, "unraisablehook", lambda unraisable: printed.append(unraisable.exc_value))
    with pytest.raises(OSError, match="unable to open"):
        Database.open(tmp_path / "unmounted" / "ledger.db").read("SELECT 1")
    gc.collect()
    assert not [error for error in printed if isinstance(error, sqlite3.Error)]


@contextlib.contextmanager
def hanging(folder):
    """Every path below the folder leads into a file system that never answers."""
    if not os.access("/dev/fuse", os.W_OK):
        pytest.skip("needs /dev/fuse")
    libc = ctypes.CDLL(None)
    with open("/dev/fuse", "r+b", buffering=0) as server:
        options = f"fd={server.fileno()},rootmode=40000,user_id={os.getuid()},group_id={os.getgid()}"
        if libc.mount(b"hung", bytes(folder), b"fuse", 0, options.encode()):
            pytest.skip("needs the right to mount")
        try:
            yield
        finally:
            libc.umount2(bytes(folder), 2)


@pytest.mark.parametrize("is_fed_meanwhile", [False, True])
@pytest.mark.parametrize("config", ["", 'queue.always = true\n[[command]]\nrun = ["true"]'], ids=["plain", "queue"])
def test_the_status_answers_and_names_a_hung_disk(launch, upstream, config, is_fed_meanwhile):
    def named():
        return [problem for problem in daemon.problems("disk") if str(launch.data) in problem["what"]]

    daemon = launch.daemon(upstream, config=config)
    eventually(lambda: daemon.get("readyz")[0] == 200)
    with hanging(launch.data):
        upstream.send(*ITEMS if is_fed_meanwhile else ())
        daemon.wait_for("problem")  # a request that the daemon takes just as it gets stuck is not answered
        assert eventually(lambda: [problem for problem in named() if problem["pauses_reading"]])
        shown = launch.run("status", "--http", daemon.http_address, "--data-dir", "elsewhere")
        assert (shown.returncode, daemon.get("readyz")[0]) == (1, 503) and "NOT READY" in shown.stdout
    upstream.send(*ITEMS)
    launch.wait_for_files(EXPECTED)
    eventually(lambda: not named())


@pytest.mark.parametrize("has_run", [False, True])
def test_scour_frees_inodes_for_the_start(launch, upstream, small_disk, program, has_run):
    subprocess.run([program("mount"), "-o", "remount,nr_inodes=200", small_disk], check=True)
    if has_run:
        assert launch.daemon(upstream).stop() == 0
    (small_disk / "old").mkdir()
    with pytest.raises(OSError, match="No space"):
        for number in range(200):
            (small_disk / f"old/{number}").touch()
            os.utime(small_disk / f"old/{number}", (1, 1))
    (launch.folder / "scour.conf").write_text(f"{small_disk}/old 1\n")
    upstream.send(*ITEMS)
    launch.daemon(upstream, config='scour.file = "scour.conf"')
    launch.wait_for_files(EXPECTED)


def test_a_start_with_no_inodes_says_so_and_waits(launch, upstream, small_disk, program):
    subprocess.run([program("mount"), "-o", "remount,nr_inodes=50", small_disk], check=True)
    with pytest.raises(OSError, match="No space"):
        for number in range(50):
            (small_disk / str(number)).touch()
    daemon = launch.start("run", "--upstream", upstream.address, "--http", "127.0.0.1:0")
    assert "no free inodes" in daemon.wait_for("starting over")["detail"]
    for file in small_disk.iterdir():
        file.unlink()
    daemon.wait_for("started")


def test_a_long_product_takes_the_room_of_the_last_and_of_its_own_copies(launch, upstreams, small_disk, program):
    subprocess.run([program("mount"), "-o", "remount,size=150m", small_disk], check=True)
    (launch.folder / "p.conf").write_text(f'ANY\t^(long|next)\tPIPE\t-close sh -c "wc -c >>{launch.folder}/sizes"\n')
    sources, feed = [upstreams(), upstreams()], parse_feedtype("EXP")
    requests = ", ".join(f'{{address = "{source.address}", feed = "ANY"}}' for source in sources)
    daemon = launch.daemon(config=f'pqact.file = "p.conf"\nqueue.max_size = "100MB"\nupstream = [{requests}]')
    sizes = launch.folder / "sizes"
    for count in (1, 2):
        for source in sources[:count]:
            source.send(Item("long", bytes([1]) * 90_000_000, feed), Item("next", b"%d" % count, feed))
        eventually(lambda count=count: sizes.exists() and len(sizes.read_text().split()) == count + 1)
    sources[0].send(Item("long", bytes([2]) * 90_000_000, feed))
    eventually(lambda: sorted(sizes.read_text().split()) == ["1", "1", "90000000", "90000000"])
    eventually(lambda: not any(problem["pauses_reading"] for problem in daemon.problems()))
