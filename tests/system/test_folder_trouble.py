"""One folder that cannot be written, a data directory that is not mounted, and a spool that fills its disk."""

import json
import os
import subprocess
import threading

import pytest

from ldmingest.store import disk
from tests.support.processes import COMMAND, eventually, files_in
from tests.support.radar import Scan, pipe_stream

NOBODY = 65534
KTLX = [Scan("KTLX", f"2026010115{5 * n:02d}00", n + 1) for n in range(3)]
KFWS = [Scan("KFWS", f"2026010115{5 * n:02d}00", n + 1) for n in range(3)]


def items_of(*scans):
    return [item for scan in scans for item in scan.items]


def files_of(*scans):
    return {scan.name: scan.whole for scan in scans}


@pytest.fixture
def as_user(launch, program):
    """Starts a daemon that, like a service, may not write just anywhere."""
    prefix = []
    launch.data.mkdir()
    if os.geteuid() == 0:
        # It must still read the interpreter and the sources, wherever root keeps them.
        reading = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
        prefix = [program("setpriv"), f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups", *reading]
        if subprocess.run([*prefix, "true"], capture_output=True, check=False).returncode:
            pytest.skip("needs the right to run a program as another user")
        os.chown(launch.data, NOBODY, NOBODY)

    def start(upstream):
        daemon = launch.spawn(*prefix, *COMMAND, "run", "--http", "127.0.0.1:0", "--upstream", upstream.address)
        daemon.wait_for("started")
        return daemon

    return start


@pytest.fixture
def mount(program):
    mounted = []

    def mount_tmpfs(folder, size):
        folder.mkdir(exist_ok=True)
        command = [program("mount"), "-t", "tmpfs", "-o", f"size={size}", "tmpfs", folder]
        if subprocess.run(command, capture_output=True, check=False).returncode:
            pytest.skip("needs the right to mount a tmpfs")
        mounted.append(folder)

    yield mount_tmpfs
    for folder in mounted:
        subprocess.run([program("umount"), "--lazy", folder], capture_output=True, check=False)


def test_broken_folders_hold_up_only_their_own_radars_also_across_a_restart(launch, upstream, as_user):
    user = NOBODY if os.geteuid() == 0 else os.geteuid()
    others = [Scan(site) for site in ("KAMA", "KDYX")]
    (launch.data / "KTLX").mkdir(0o555)
    (launch.data / "KAMA").symlink_to(launch.folder / "disk")
    (launch.data / "KDYX").write_text("in the way")
    daemon = as_user(upstream)
    upstream.send(*items_of(*KTLX[:2], *others, KFWS[0]))
    eventually(lambda: len(daemon.problems("folder")) == 3 and (launch.data / KFWS[0].name).exists())
    daemon.popen.kill()
    daemon.popen.wait()

    daemon = as_user(upstream)
    upstream.send(*items_of(KTLX[2], *KFWS[1:]))
    eventually(lambda: daemon.metric("parked_files") == 5 and len(daemon.problems("folder")) == 3)
    launch.wait_for_files(files_of(*KFWS) | {"KDYX": b"in the way"})
    assert daemon.get("readyz")[0] == 200
    problems = {os.path.basename(problem["subject"]): problem for problem in daemon.problems("folder")}
    assert "3 files" in problems["KTLX"]["what"]
    assert ("chown -R 65534" if user == NOBODY else "chmod") in problems["KTLX"]["cure"]
    assert f"link to {launch.folder / 'disk'}" in problems["KAMA"]["cause"]
    assert "Move that file" in problems["KDYX"]["cure"]
    assert launch.run("volumes").stdout.count("its folder cannot be written") == 5

    (launch.data / "KDYX").unlink()
    (launch.folder / "disk").mkdir()
    os.chown(launch.folder / "disk", user, -1)
    launch.follow(problems["KTLX"]["cure"])
    if user == NOBODY:
        launch.follow(eventually(lambda: [p["cure"] for p in daemon.problems("folder") if "chmod" in p["cure"]])[0])
    eventually(lambda: not daemon.problems("folder") and not daemon.metric("parked_files"))
    launch.wait_for_files(files_of(*KTLX, *KFWS, others[1]))
    assert list(files_in(launch.folder / "disk").values()) == [others[0].whole]
    assert not os.listdir(launch.data / ".ldmingest" / "spool")


def test_a_full_disk_behind_one_radars_link_pauses_nothing(launch, upstream, mount):
    mount(launch.folder / "disk", "64k")
    launch.data.mkdir()
    (launch.data / "KTLX").symlink_to(launch.folder / "disk")
    large, daemon = Scan(size=20_000), launch.daemon(upstream)
    upstream.send(*items_of(large, KFWS[0]))
    (problem,) = eventually(lambda: daemon.problems("folder"))
    upstream.send(*KFWS[1].items)
    launch.wait_for_files(files_of(*KFWS[:2]))
    assert ("No space" in problem["cause"], daemon.lines("reading is paused")) == (True, [])
    subprocess.run(["mount", "-o", "remount,size=1m", launch.folder / "disk"], check=True)
    eventually(lambda: files_in(launch.folder / "disk") == {"20260101154351.raw": large.whole})


def test_a_link_to_a_disk_that_hangs_is_given_up_and_not_asked_twice(tmp_path, monkeypatch):
    cured, asked = threading.Event(), []
    monkeypatch.setattr(disk, "_LINK_PATIENCE_SECONDS", 0.05)
    monkeypatch.setattr(os, "statvfs", lambda path: asked.append(path) or cured.wait(30))
    real = disk.Disk()
    for _ in range(3):
        with pytest.raises(TimeoutError, match="does not answer"):
            real.follow_link("link")
    assert eventually(lambda: asked) == ["link"]
    cured.set()
    eventually(lambda: not any(thread.name == "link" for thread in threading.enumerate()))
    real._links.patience = 30
    real.follow_link("link")


def test_nothing_is_written_to_the_bare_mount_point_even_after_a_restart(launch, upstream, mount):
    mount(launch.data, "6m")
    flags = ["--state-dir", "state", "--layout", "gr"]
    daemon = launch.daemon(upstream, flags=flags)
    eventually(lambda: len(launch.files()) == 2)  # the polling files
    subprocess.run(["umount", "--lazy", launch.data], check=True)
    upstream.send(*KTLX[0].items)

    def causes():
        return [problem["cause"] for problem in daemon.problems("disk") if problem["pauses_reading"]]

    for restart in (True, False):
        assert eventually(causes) == [f"No disk is mounted on {launch.data}"]
        assert (daemon.get("readyz")[0], os.listdir(launch.data)) == (503, [])
        if restart:
            assert daemon.stop() == 0
            daemon = launch.daemon(upstream, flags=flags)
    upstream.send(*KTLX[1].items)
    mount(launch.data, "6m")
    eventually(lambda: {scan.whole for scan in KTLX[:2]} <= set(launch.files().values()))
    eventually(lambda: daemon.get("readyz")[0] == 200)


@pytest.mark.parametrize("queue", ["false", "true"])
def test_a_lossy_spell_does_not_fill_a_small_disk_for_good(launch, upstream, mount, queue):
    mount(launch.data, "12m")
    lossy = [Scan(stamp=f"20260101{n:02d}0000", number=n + 1, count=8, size=100_000) for n in range(22)]
    last = Scan(stamp="20260101220000", number=23, count=8, size=100_000)
    daemon = launch.daemon(
        upstream, config=f'queue.always = {queue}\nretention.max_size = "6MB"\nassembly.gap_timeout = 1'
    )
    upstream.send(*(item for scan in lossy for item in scan.without(3)), *last.items)
    eventually(lambda: daemon.metric("volumes_total") == 23, 60)
    assert daemon.metric("volumes_total", outcome="complete") == 1
    assert daemon.metric("repair_windows_closed_early_total") > 0
    eventually(lambda: daemon.get("readyz")[0] == 200)
    eventually(lambda: sum(map(len, launch.files().values())) + daemon.metric("spool_bytes") <= 6e6)
    # A volume that waits for room keeps its working file, so the ones left are not always the newest.
    working_files = " ".join(os.listdir(launch.data / ".ldmingest" / "spool"))
    repairable = [scan for scan in lossy if scan.stamp in working_files]
    closed = [scan for scan in lossy if scan not in repairable]
    upstream.send(repairable[-1][3], closed[0][3])
    eventually(lambda: daemon.metric("products_rejected_total", reason="too_late") == 1)
    eventually(lambda: daemon.metric("volumes_total", outcome="repaired") == 1)


def test_the_room_that_the_queue_reserves_is_not_taken_for_a_disk_that_fills(launch, upstream, mount):
    mount(launch.data, "200m")
    daemon = launch.daemon(upstream, config='[queue]\nalways = true\nmax_size = "130MB"')

    def disk_once_reserved():
        return next((disk for disk in daemon.json("api/status")["disks"] if disk["used"] > 125e6), None)

    eventually(disk_once_reserved)
    eventually(lambda: disk_once_reserved()["other_bytes_per_day"] < 5e6 and not daemon.problems())
    (launch.data / "another program's").write_bytes(bytes(50_000_000))
    (problem,) = eventually(daemon.problems)
    assert "will be full" in problem["what"]


def test_a_lost_volume_shows_everywhere_until_it_comes(launch, upstream):
    scans = [Scan(stamp=f"2026010114{5 * n:02d}00", number=n + 1) for n in range(6)]
    config = '[assembly]\ngap_timeout = 0.2\n[[command]]\non = ["lost"]\nrun = ["touch", "{number}"]'
    daemon = launch.daemon(upstream, config=config)
    upstream.send(*items_of(*scans[:2], scans[3]), *scans[4].without(2), scans[5][1])
    assert eventually(lambda: daemon.json("api/status")["lost"]["by_site"]) == {"KTLX": 1}
    line = daemon.wait_for("volume partial")
    assert (line["lacks"], line["missing"], line["end_missing"]) == ("record #2", "2", False)
    eventually(lambda: list(launch.folder.rglob("3")))
    (launch.data / scans[0].name).unlink()

    def listed(*flags):
        return json.loads(launch.run("volumes", "--json", *flags).stdout)

    rows = [(row["number"], row["outcome"], row.get("absent")) for row in listed("--all", "--sites", "KTLX,KFWS")]
    assert sorted(rows) == [
        (1, "complete", True),
        (2, "complete", False),
        (3, "lost", None),
        (4, "complete", False),
        (5, "partial", False),
        (6, "open", None),
    ]
    assert [row["number"] for row in listed("--until", "2026-01-01 14:15")] == [1, 2, 4]
    table = launch.run("volumes").stdout
    for words in ("(absent)", "between 2026-01-01T14:05:00Z and 2026-01-01T14:15:00Z", "record #2", "open"):
        assert words in table
    launch.config(config.replace("0.2", "0.2\nidle_timeout = 0.2"))
    daemon.reload()
    eventually(lambda: daemon.metric("volumes_total", outcome="partial") == 2)
    assert len(daemon.lines("started")) == 1
    upstream.send(*scans[2].items)
    eventually(lambda: daemon.json("api/status")["lost"]["count"] == 0)
    assert listed("--lost") == []


def test_pipe_names_its_losses_when_its_input_ends(launch):
    assert launch.run("pipe", stdin=pipe_stream(items_of(KTLX[0], KTLX[2]))).returncode == 0
    assert [(v["site"], v["number"]) for v in json.loads(launch.run("volumes", "--lost", "--json").stdout)] == [
        ("KTLX", 2)
    ]
