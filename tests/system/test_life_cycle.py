"""Reloading, starting over and stopping."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from ldmingest.app.stop import LAST_RESORT_SECONDS
from tests.support.paths import ROOT
from tests.support.processes import COMMAND, ENVIRONMENT, eventually, files_in
from tests.support.radar import Item, Scan

SCAN, NEXT = Scan(), Scan(stamp="20260101154900", number=155)


def subscribing(*upstreams, more=""):
    return more + "".join(f'\n[[upstream]]\naddress = "{upstream.address}"\nfeed = "ANY"' for upstream in upstreams)


def bulletin(number):
    return Item(f"TEXT {number}", b"line %d\n" % number, feedtype=1)


def start_over(launch, daemon):
    lives = len(daemon.lines("started"))
    shutil.rmtree(launch.data / ".ldmingest", ignore_errors=True)
    eventually(lambda: len(daemon.lines("started")) > lives)


def cannot_start(daemon):
    try:
        return [problem for problem in daemon.problems("disk") if problem["subject"] == "start"]
    except ConnectionError:  # a request that is under way at a re-exec is cut off
        return []


def patched(launch, code, *flags, **options):
    """A daemon whose process runs `code` first."""
    daemon = launch.spawn(COMMAND[0], "-c", f"{code}\nfrom ldmingest.cli import main; main()", "run", *flags, **options)
    daemon.wait_for("started")
    return daemon


def test_a_reload_changes_upstreams_and_leaves_the_other_links_up(launch, upstreams):
    kept, dropped, added = upstreams(), upstreams(), upstreams()
    daemon = launch.daemon(config=subscribing(kept, dropped))
    eventually(lambda: kept.links and dropped.links)
    launch.config(subscribing(added, kept))
    reloaded = launch.run("reload", "-c", "config.toml")
    assert (reloaded.returncode, reloaded.stdout) == (0, "reloaded; changed: upstream\n")
    added.send(*SCAN.items)
    launch.wait_for_files({SCAN.name: SCAN.whole})
    assert (len(kept.requests), kept.links, dropped.links, len(daemon.lines("started"))) == (1, 1, 0, 1)
    assert {u["name"] for u in daemon.json("api/status")["upstreams"]} == {kept.address, added.address}


def test_a_reload_changes_the_sites(launch, upstream):
    other = Scan("KFWS")
    upstream.send(*SCAN.items, *other.items)
    daemon = launch.daemon(upstream, config='sites = ["KTLX"]')
    launch.wait_for_files({SCAN.name: SCAN.whole})
    launch.config('sites = ["KTLX", "KFWS"]')
    daemon.reload()
    launch.wait_for_files({SCAN.name: SCAN.whole, other.name: other.whole})
    launch.config('sites = ["KFWS"]')
    daemon.reload()
    watched = [s.labels["site"] for s in daemon.samples() if s.name == "ldmingest_last_record_timestamp_seconds"]
    assert watched == ["KFWS"], "the radar that was taken out would raise the alert for a silent one"


def test_what_cannot_change_in_place_goes_through_a_re_exec_and_loses_nothing(launch, upstream):
    upstream.send(*SCAN.items[:3])
    daemon = launch.daemon(upstream)
    eventually(lambda: daemon.metric("records_total") == 3)
    upstream.queue.clear()
    launch.config('[output]\nlayout = "gr"')
    assert daemon.reload()["page"] == daemon.lines("started")[0]["page"]
    upstream.send(*SCAN.items[3:], *NEXT.items)
    eventually(lambda: launch.files().get("KTLX/KTLX_20260101_154900.ar2v") == NEXT.whole)
    assert launch.files()[SCAN.name] == SCAN.whole
    assert daemon.stop() == 0


def test_a_bad_file_changes_nothing_and_stays_a_problem_until_mended(launch, upstream):
    daemon = launch.daemon(config=subscribing(upstream))
    launch.config("sites = [")
    refused = launch.run("reload", "-c", "config.toml", env={"MAINPID": str(daemon.popen.pid)})
    assert (refused.returncode, "config.toml:1" in refused.stderr) == (2, True)
    assert "config.toml:1" in eventually(lambda: daemon.problems("config"))[0]["cause"]
    start_over(launch, daemon)
    upstream.send(*SCAN.items)
    launch.wait_for_files({SCAN.name: SCAN.whole})
    assert daemon.problems("config")
    launch.config(subscribing(upstream))
    daemon.reload()
    assert not daemon.problems("config")


def test_a_configuration_that_cannot_start_is_taken_back(launch, upstream):
    daemon = launch.daemon(upstream)
    launch.config('data_dir = "config.toml/data"')
    daemon.reload()
    assert "a file is in the way" in daemon.problems("config")[0]["cause"]
    upstream.send(*SCAN.items)
    launch.wait_for_files({SCAN.name: SCAN.whole})


def test_starting_over_keeps_the_reloaded_pqact_file_and_leaks_nothing(launch, upstream):
    table = launch.folder / "pqact.conf"
    table.write_text("ANY\t^TEXT\tFILE\t-close\tfirst\n")
    daemon = launch.daemon(config=subscribing(upstream, more='[pqact]\nfile = "pqact.conf"'))
    table.write_text("ANY\t^TEXT\tFILE\t-close\tsecond\n")
    daemon.reload()
    table.write_text("this is no entry\n")
    assert "refused" in daemon.reload()["event"]
    descriptors = []
    for _ in range(2):
        start_over(launch, daemon)
        eventually(lambda: upstream.links == 1)
        descriptors.append(len(os.listdir(f"/proc/{daemon.popen.pid}/fd")))
    upstream.send(bulletin(1))
    launch.wait_for_files({"second": b"line 1\n"})
    assert descriptors[1] <= descriptors[0] + 5


def test_http_tells_why_the_state_cannot_be_opened_and_the_daemon_comes_back(launch, upstream):
    daemon = launch.daemon(upstream, config='state_dir = "disk/state"')
    (launch.folder / "disk").rename(launch.folder / "gone")
    (launch.folder / "disk").write_text("in the way")
    (problem,) = eventually(lambda: cannot_start(daemon), 60)
    assert "a file is in the way" in problem["cause"]
    (launch.folder / "disk").unlink()
    upstream.send(*SCAN.items)
    launch.wait_for_files({SCAN.name: SCAN.whole})


def test_a_stop_that_cannot_save_says_what_and_exits_1(launch, upstream, faults):
    code = "from ldmingest.app import stop; stop.STOP_SECONDS = 0.5"
    daemon = patched(launch, code, "--upstream", upstream.address, "--http", "127.0.0.1:0", env=faults.env)
    faults.set(sync_seconds=100)
    upstream.send(SCAN[1])
    eventually(lambda: daemon.metric("records_total") == 1)
    assert daemon.stop() == 1
    assert "stopped without saving the last records" in daemon.output


@pytest.mark.parametrize(
    ("file", "key"), [("systemd/ldmingest.service", "TimeoutStopSec="), ("docker-compose.yml", "stop_grace_period: ")]
)
def test_the_unit_and_the_compose_file_outlast_the_stop(file, key):
    assert int((ROOT / file).read_text().partition(key)[2].split()[0].rstrip("s")) >= LAST_RESORT_SECONDS + 5


def test_a_log_that_nobody_reads_does_not_block_ingest(launch, upstream):
    scans = [Scan(f"K{number:03d}", count=2) for number in range(80)]
    upstream.send(*(item for scan in scans for item in scan.items))
    command = [*COMMAND, "run", "--upstream", upstream.address, "--http", ""]
    with subprocess.Popen(command, cwd=launch.folder, env=ENVIRONMENT, stdout=subprocess.PIPE, pipesize=4096) as daemon:
        try:
            eventually(lambda: len(list(Path(launch.data).glob("K*/*.raw"))) == len(scans))
            daemon.send_signal(signal.SIGTERM)
            assert daemon.wait(40) == 0
        finally:
            daemon.kill()
        assert daemon.stdout.read().count(b"volume complete") < len(scans), "the pipe never filled"
    assert files_in(launch.data) == {scan.name: scan.whole for scan in scans}


def test_a_sighup_during_a_re_exec_is_not_lost(launch, upstream, faults):
    daemon = launch.daemon(upstream, env=faults.env)
    upstream.send(SCAN[1])
    faults.set(sync_seconds=0.3)
    eventually(lambda: daemon.metric("records_total") == 1)
    launch.config('[output]\nextras = "drop"')
    daemon.popen.send_signal(signal.SIGHUP)
    daemon.wait_for("starting over")
    launch.config('sites = ["KFWS"]\n[output]\nextras = "drop"')
    daemon.popen.send_signal(signal.SIGHUP)
    faults.set(sync_seconds=0)
    assert daemon.wait_for("reloaded")["changed"] == "sites"


def test_a_sigterm_just_before_the_exec_is_not_lost(launch, upstream):
    code = """
import os, time
from ldmingest.runtime import log
flush = log.flush
log.flush = lambda: (os.kill(os.getpid(), 15), time.sleep(0.1), flush())
"""
    daemon = patched(launch, code, *launch.config(subscribing(upstream)), "--http", "")
    launch.config(subscribing(upstream, more='[output]\nextras = "drop"'))
    daemon.popen.send_signal(signal.SIGHUP)
    assert daemon.popen.wait(30) == 0


def test_a_reload_that_breaks_is_told_and_never_left_half_done(launch, upstream):
    code = """
from ldmingest.app.watches import LogWatch
from ldmingest.errors import StateLost
async def fail():
    raise StateLost("it cannot be saved")
LogWatch.prepare_reload = lambda service, old, config: fail if config.sites else 1 / 0
"""
    daemon = patched(launch, code, *launch.config(subscribing(upstream)), "--http", "")
    assert "ZeroDivisionError" in daemon.reload()["detail"]
    launch.config(subscribing(upstream, more='sites = ["KFWS"]'))
    assert daemon.reload()["event"] == "started"
    eventually(lambda: b"/(KFWS)/" in upstream.requests[-1]["raw"])


def test_a_stop_waits_for_the_reload_that_is_being_applied(launch, upstream):
    code = """
import asyncio, os
from ldmingest.app.watches import LogWatch
LogWatch.prepare_reload = lambda *_: lambda: asyncio.sleep(0.3, os.kill(os.getpid(), 15))
"""
    daemon = patched(launch, code, "--upstream", upstream.address, "--http", "")
    daemon.popen.send_signal(signal.SIGHUP)
    assert daemon.popen.wait(30) == 0
    assert [line["event"] for line in daemon.lines()][-2:] == ["reloaded", "stopped"]


def test_a_reload_moves_a_daemon_off_a_disk_that_is_gone(launch, upstream):
    daemon = launch.daemon(upstream, config='state_dir = "disk/state"')
    (launch.folder / "disk").rename(launch.folder / "gone")
    (launch.folder / "disk").write_text("in the way")
    eventually(lambda: cannot_start(daemon), 60)
    launch.config('state_dir = "gone/state"')
    assert daemon.reload()["event"] == "started"
    assert daemon.problems() == []


def test_a_disk_that_hangs_after_the_last_save_does_not_hold_the_process(launch, upstream):
    code = """
import time
from ldmingest.app import stop
from ldmingest.store.ledger.database import Database
stop.LAST_RESORT_SECONDS = 1
Database.close = lambda database: time.sleep(100)
"""
    daemon = patched(launch, code, "--upstream", upstream.address, "--http", "")
    assert daemon.stop() == 1
    assert "is a disk hung?" in daemon.output


def test_a_relay_whose_last_upstream_is_removed_stays_ready(launch, upstream):
    server = '[server]\nlisten = "127.0.0.1:0"\nallow = ["127.0.0.1"]'
    daemon = launch.daemon(config=subscribing(upstream, more=server))
    launch.config(server)
    daemon.reload()
    assert daemon.get("readyz")[0] == 200


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2])
def test_ldms_signals_do_not_end_a_daemon_that_is_still_being_imported(launch, upstream, number):
    hook = f"""
import os, sys
def interrupt(event, what):
    if event == "import" and what[0] in ("argparse", "asyncio"):
        os.kill(os.getpid(), {number})
sys.addaudithook(interrupt)
from ldmingest.cli import main
main()
"""
    daemon = launch.spawn(sys.executable, "-c", hook, "run", "--upstream", upstream.address, "--http", "127.0.0.1:0")
    daemon.wait_for("upstream connected")
    assert daemon.stop() == 0


def test_what_a_new_upstream_brings_meets_the_table_of_the_same_reload(launch, upstreams):
    kept, added = upstreams(), upstreams()
    table = launch.folder / "pqact.conf"
    table.write_text("ANY\t^nothing\tNOOP\n")
    daemon = launch.daemon(config=subscribing(kept, more='pqact.file = "pqact.conf"'))
    table.write_text("ANY\t^TEXT (.*)\tFILE\t-close\t\\1\n")
    launch.config(subscribing(kept, added, more='pqact.file = "pqact.conf"'))
    added.send(*map(bulletin, range(20)))
    with closing(sqlite3.connect(launch.data / ".ldmingest/ledger.db")) as ledger:
        ledger.execute("BEGIN IMMEDIATE")  # as a slow commit does
        daemon.popen.send_signal(signal.SIGHUP)
        time.sleep(0.3)
    launch.wait_for_files({str(number): b"line %d\n" % number for number in range(20)})
