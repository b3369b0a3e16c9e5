"""Outputs and retention in a running daemon: with a clock that steps, a small disk, and reloads."""

import signal
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.clocks import DAY
from tests.support.processes import COMMAND, eventually, files_in
from tests.support.radar import Scan
from tests.support.services import Gateway

SCAN = Scan()
NEXT = Scan(stamp="20260101154900", number=155)
#: The daemon, with a wall clock that is ahead by as many seconds as the link `error` says.
WITH_OUR_CLOCK = """
import os, time
true_time = time.time
time.time = lambda: true_time() + float(os.readlink("error"))
from ldmingest.cli import main
main()
"""


def start(launch, upstream, config, program=COMMAND):
    daemon = launch.spawn(
        *program, "run", *launch.config(config), "--http", "127.0.0.1:0", "--upstream", upstream.address
    )
    daemon.wait_for("started")
    return daemon


def problems(daemon, area):
    return [problem for problem in daemon.json("api/status")["problems"] if problem["area"] == area]


def reconfigure(launch, daemon, config):
    launch.config(config)
    daemon.popen.send_signal(signal.SIGHUP)


@pytest.fixture
def gateway():
    with closing(Gateway()) as server:
        yield server


def test_a_clock_thirty_days_ahead_is_shown_and_removes_nothing_even_across_a_kill(launch, upstream):
    def set_clock(error):
        (launch.folder / "next").symlink_to(str(error))
        (launch.folder / "next").rename(launch.folder / "error")

    config, program = '[retention]\nmax_age = "7d"', [sys.executable, "-c", WITH_OUR_CLOCK]
    set_clock(0)
    upstream.send(*SCAN.items)
    daemon = start(launch, upstream, config, program)
    eventually(lambda: daemon.metric("volumes_total"))
    set_clock(30 * DAY + 1)
    assert "forward by 30 days" in eventually(lambda: problems(daemon, "clock"))[0]["what"]
    time.sleep(1.2)
    assert daemon.metric("clock_steps_total") == 1
    daemon.stop(signal.SIGKILL)
    set_clock(90 * DAY + 2)
    daemon = start(launch, upstream, config, program)
    eventually(lambda: daemon.json("api/status")["retention"]["kept_bytes"])
    assert "forward by 60 days" in problems(daemon, "clock")[0]["what"]
    assert launch.files() == {SCAN.name: SCAN.whole}


def test_a_plain_text_503_is_a_problem_and_the_message_follows_once_it_is_over(launch, upstream, gateway):
    gateway.answer = (503, b"upstream connect error")
    topic = '[[sns]]\ntopic = "arn:aws:sns:us-east-1:1:radar"\nbucket = "radar"\non = ["complete"]\n'
    topic += f'endpoint = "{gateway.endpoint}"'
    upstream.send(*SCAN.items)
    daemon = launch.daemon(upstream, config=f"[retention]\nmax_size = 1\n{topic}")
    assert "HTTP 503" in eventually(lambda: problems(daemon, "output"))[0]["cause"]
    eventually(lambda: daemon.metric("retention_removed_files_total") == 1)  # SNS reads no file, so it keeps none
    gateway.answer = None
    eventually(lambda: daemon.metric("output_delivered_total") == 1 and not problems(daemon, "output"))


@pytest.fixture
def on_a_small_disk(launch, program):
    """The daemon's command line with a data directory of 12 MB, mounted for it alone."""
    launch.data.mkdir()
    mounted = [program("unshare"), "-m", "sh", "-c", 'mount -t tmpfs -o size=12m tmpfs data && exec "$@"', "sh"]
    if subprocess.run([*mounted, "true"], cwd=launch.folder, capture_output=True, check=False).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    return [*mounted, *COMMAND]


def send_megabytes(daemon, upstream, count):
    for number in range(count):
        scan = Scan(stamp=f"2026010115{number:02d}00", number=number + 1, count=10, size=100_000)
        upstream.send(*scan.items)
        eventually(lambda number=number: len(daemon.lines("volume complete")) > number)
        time.sleep(0.1)
    return scan


def test_pins_give_way_before_the_disk_fills_and_each_is_counted(launch, upstream, gateway, on_a_small_disk):
    gateway.answer = (503, b"down")
    config = f'[retention]\nmax_size = "4MB"\n[[s3]]\nbucket = "radar"\nendpoint = "{gateway.endpoint}"'
    daemon = start(launch, upstream, config, on_a_small_disk)
    last = send_megabytes(daemon, upstream, 14)
    assert "that an output had not read" in eventually(lambda: problems(daemon, "retention"))[0]["what"]
    files = files_in(Path(f"/proc/{daemon.popen.pid}/root{launch.data}"))
    assert (len(files) > 4, files[last.name]) == (True, last.whole)
    gateway.answer = None
    eventually(lambda: daemon.metric("output_delivered_total") + daemon.metric("output_dropped_total") == 14)
    assert daemon.metric("output_dropped_total") == daemon.metric("retention_removed_unread_files_total") >= 5


def test_a_disk_that_will_be_full_soon_is_a_problem_until_retention_is_set(launch, upstream, on_a_small_disk):
    daemon = start(launch, upstream, "", on_a_small_disk)
    send_megabytes(daemon, upstream, 3)
    (problem,) = eventually(lambda: problems(daemon, "disk"))
    assert ("will be full in about" in problem["what"], "set max_size" in problem["cure"]) == (True, True)
    (disk,) = daemon.json("api/status")["disks"]
    assert (disk["holds"], disk["size"], 0 < disk["days_left"] < 1) == (["data_dir", "state_dir"], 12 << 20, True)
    assert 0 < daemon.metric("disk_time_left_seconds", disk="data_dir") < DAY
    reconfigure(launch, daemon, '[retention]\nmax_size = "2.5MB"')
    eventually(lambda: daemon.metric("retention_removed_files_total") == 1 and not problems(daemon, "disk"))
    assert len(daemon.lines("started")) == 1


def test_a_reload_mends_one_output_and_adds_another_in_place(launch, upstream, gateway):
    def bucket(endpoint):
        return f'[[s3]]\nbucket = "radar"\nendpoint = "{endpoint}"\n'

    with closing(Gateway()) as wrong:
        wrong.answer = (404, b"no such thing")
        daemon = launch.daemon(upstream, config=bucket(wrong.endpoint))
        upstream.send(*SCAN.items)
        eventually(lambda: problems(daemon, "output"))
        hook = '[[command]]\nrun = ["sh", "-c", "echo $0 $1 >>../notes", "{event}", "{number}"]\n'
        reconfigure(launch, daemon, bucket(gateway.endpoint) + hook)
        eventually(lambda: gateway.requests and not problems(daemon, "output"))
    upstream.send(*NEXT.items)
    eventually(lambda: daemon.metric("output_delivered_total") == 3)
    assert daemon.stop() == 0
    assert [request.body for request in gateway.requests] == [SCAN.whole, NEXT.whole]
    assert (launch.folder / "notes").read_text() == "complete 155\n"
    assert (len(daemon.lines("started")), len(daemon.lines("upstream connected"))) == (1, 1)


def test_a_lossy_spell_closes_old_repair_windows_and_stays_within_max_size(launch, upstream, on_a_small_disk):
    daemon = start(launch, upstream, '[assembly]\ngap_timeout = 0.1\n[retention]\nmax_size = "4MB"', on_a_small_disk)
    for number in range(4):
        upstream.send(*Scan(f"K00{number}", count=10, size=100_000).without(2))
    eventually(lambda: daemon.metric("volumes_total") == 4)
    data = Path(f"/proc/{daemon.popen.pid}/root{launch.data}")
    eventually(lambda: sorted(name[:4] for name in files_in(data / ".ldmingest/spool")) == ["K002", "K003"])
    eventually(lambda: sorted(name[:4] for name in files_in(data)) == ["K002", "K003"])


def test_a_reload_can_add_a_command_for_lost_volumes(launch, upstream):
    quick = "[assembly]\ngap_timeout = 0.2\n"
    daemon = launch.daemon(upstream, config=quick)
    hook = '[[command]]\non = ["lost"]\nrun = ["sh", "-c", "echo $0 $1 $2 >>../notes", "{event}", "{number}", "{path}"]'
    reconfigure(launch, daemon, quick + hook)
    eventually(lambda: daemon.json("api/status")["outputs"])
    upstream.send(*SCAN.items, *Scan(stamp="20260101155400", number=156).items)
    eventually(lambda: daemon.metric("output_delivered_total"))
    assert (launch.folder / "notes").read_text() == "lost 155\n"
