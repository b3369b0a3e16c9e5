"""The stand-ins for LDM's programs, as scripts and cron run them. tests/interop compares them with the real ones."""

import contextlib
import re
import signal
import subprocess
import time

import pytest

from ldmingest.cli.standins.verbs import MEANINGLESS_VERBS, VERBS
from ldmingest.store.takeover import Takeover, TakeoverStage, change_mark, save_takeover
from tests.support.ldm_home import CRON_ENVIRONMENT, LdmHome, old_file, script
from tests.support.processes import eventually, files_in


@pytest.fixture
def site(launch):
    made = LdmHome(launch, table="EXP\t^[^_]\tFILE\t-close all\n")
    launch.data = made.data
    made.move_in()
    return made


def messages(done):
    """Each log line without the four words before it."""
    return [line.split(maxsplit=4)[4] for line in done.stderr.decode().splitlines()]


def test_pqinsert_is_silent_and_loses_nothing_while_the_daemon_is_down(launch, site):
    def insert(data, *flags):
        done = site.run("pqinsert", *flags, stdin=data)
        assert done.stdout == b"" and bool(done.stderr) == bool(done.returncode)
        return done.returncode

    lines = [b"%d\n" % number for number in range(12)]
    assert [insert(line) for line in (*lines[:8], lines[0])] == [0] * 8 + [4]
    daemon = site.start()
    assert [insert(line) for line in (lines[8], lines[1])] == [0, 4]
    daemon.stop(signal.SIGKILL)
    assert [insert(line) for line in (*lines[9:], lines[2])] == [0] * 4
    daemon = site.start()
    launch.wait_for_files({"all": b"".join(lines)})
    eventually(lambda: not files_in(site.data / ".ldmingest/inbox"))
    assert daemon.problems() == []


def test_pqinsert_loses_nothing_across_kills(launch, site):
    loop = "for n in $(seq 60); do echo $n | bin/pqinsert || [ $? = 4 ] || exit 1; done"
    with subprocess.Popen(["sh", "-c", loop], cwd=site.home, env=CRON_ENVIRONMENT) as inserting:
        for number in (signal.SIGKILL, signal.SIGTERM, signal.SIGKILL):
            daemon = site.start()
            time.sleep(0.3)
            daemon.stop(number)
        site.start()
    assert inserting.returncode == 0
    launch.wait_for_files({"all": b"".join(b"%d\n" % number for number in range(1, 61))})


def test_a_product_in_the_inbox_is_not_overtaken(launch, site):
    """One may be left there while the daemon is still starting."""
    assert site.run("pqinsert", stdin=b"second ").returncode == 0
    (waiting,) = (site.data / ".ldmingest/inbox").iterdir()
    aside = waiting.rename(site.home / "aside")
    site.start()
    assert site.run("pqinsert", stdin=b"first ").returncode == 0
    aside.rename(waiting)
    assert site.run("pqinsert", stdin=b"third").returncode == 0
    launch.wait_for_files({"all": b"first second third"})


def test_pqinsert_has_ldms_flags_and_statuses(launch, site):
    site.start()
    for name in ("a", "b", "c", "empty"):
        (site.home / name).write_text(name.upper() * (name != "empty"))
    cases = [
        ("-v a -fIDS -s 7", 0),
        ("-p name b nowhere c", 3),
        ("nowhere a", 4),
        ("a empty", 3),
        (f"-q {site.home}/ldm.pq -i -l log -r -n 5 a", 0),
        ("-q var/queues/pqsurf.pq -ip x a", 2),
        ("-z", 1),
        ("-f NOSUCH a", 1),
        ("-p", 1),
        (f"-i -p {'x' * 256} a", 1),
        ("-h", 0),
        ("", 0),
    ]
    assert [(words, site.run("pqinsert", *words.split()).returncode) for words, _ in cases] == cases
    done = site.run("pqcat", "-v")
    shown = [re.sub(r" [0-9.]{21}", "", line) for line in messages(done)[1:]]
    assert shown[:5] == ["1 IDS 007  a", "1 EXP 000  name.0", "1 EXP 002  name.2", "1 EXP 000  a", "0 EXP 000  STDIN"]
    assert (done.stdout, shown[5:]) == (b"ABCA", ["Exiting", "Number of products 5"])


def test_pqinsert_imports_nothing_heavy(site):
    code = (site.home / "bin/pqinsert").read_text().replace(" -EPS ", " -EPS -Ximporttime ")
    done = subprocess.run(["sh", "-c", code, "sh"], input=b"x", capture_output=True, check=True)
    imported = set(re.findall(r"(?m)\| +([\w.]+)$", done.stderr.decode()))
    assert "ldmingest.sources.inserting" in imported
    assert not imported & {"asyncio", "pathlib", "dataclasses", "argparse", "tomllib", "logging", "site"}


def test_pqinsert_follows_a_state_directory_that_has_moved(launch, site):
    site.config = f'state_dir = "elsewhere"\n{site.config}'
    launch.config(site.config)
    assert site.run("pqinsert", stdin=b"one").returncode == 0
    site.start()
    assert site.run("pqinsert", stdin=b"two").returncode == 0
    launch.wait_for_files({"all": b"onetwo"})


def test_what_the_daemon_cannot_take_from_its_inbox_stays_and_is_a_problem(launch, site):
    for data in (bytes(2000), b"small"):
        assert site.run("pqinsert", stdin=data).returncode == 0
    (site.data / ".ldmingest/inbox/junk").write_text("junk")
    daemon = launch.daemon(config=f"{site.config}[limits]\nmax_product_size = 1000")
    assert "2 inserted products cannot" in eventually(lambda: daemon.problems("insert"))[0]["what"]
    assert site.run("pqinsert", stdin=bytes(2001)).returncode == 3
    assert daemon.stop() == 0
    site.start()
    launch.wait_for_files({"all": b"small" + bytes(2000)})


@contextlib.contextmanager
def following(site, launch, *command):
    process = launch.spawn(site.home / "bin" / command[0], *command[1:])
    yield process
    process.stop()


def test_pqcat_pqmon_and_watch_read_the_queue(launch, site):
    assert [site.run(name).returncode for name in ("pqcat", "pqmon")] == [1, 1]
    site.start()
    with following(site, launch, "ldmadmin", "watch", "-f", "IDS") as watch:
        with following(site, launch, "pqcat", "-i", "1", "-p", "^SA", launch.folder / "out") as pqcat:
            for number in range(100):
                site.run("pqinsert", "-f", "IDS", "-p", f"SA{number}", stdin=b"%d," % number)
                if "IDS 000  SA" in watch.output:
                    break
            site.run("pqinsert", "-i", stdin=b"other")
            expected = b"".join(b"%d," % each for each in range(number + 1))
            eventually(lambda: (launch.folder / "out").exists() and (launch.folder / "out").read_bytes() == expected)
        assert (pqcat.popen.returncode, number < 99, "STDIN" in watch.output) == (0, True, False)
    assert site.run("pqcat", "-f", "EXP", "-o", "100").stdout == b"other"
    assert (site.run("pqcat", "-s").returncode, site.run("pqcat", "-o", "-5").stdout) == (0, b"")
    assert sum("signature mismatch" in line for line in messages(site.run("pqcat", "-c"))) == 1
    sizes = site.run("pqmon", "-S").stdout.split()
    assert (len(sizes), int(sizes[0]), int(sizes[6])) == (12, 0, number + 2)
    _, heads, row, _ = messages(site.run("pqmon"))
    assert dict(zip(heads.split(), row.split(), strict=True))["nprods"] == str(number + 2)


def test_ldmadmin_starts_checks_rotates_and_stops(launch, site):
    def status(*words):
        return site.run("ldmadmin", *words).returncode

    log = site.home / "var/logs/ldmd.log"
    assert [status(verb) for verb in ("isrunning", "check", "stop", "clean", "watch")] == [1, 2, 1, 0, 1]
    assert (status("start", "-o", "30"), status("isrunning")) == (1, 1)
    try:
        assert [status(verb) for verb in ("start", "start", "isrunning", "clean", "check")] == [0, 1, 0, 1, 0]
        assert (status("newlog", "-n", "2"), log.read_text()) == (0, "")
        (site.etc / "pqact.conf").write_text("EXP\t^[^_]\tFILE\t-close new\n")
        assert (status("pqactcheck"), status("pqactHUP"), site.run("pqinsert", stdin=b"1").returncode) == (0, 0, 0)
        launch.wait_for_files({"new": b"1"})
        assert "reloaded" in log.read_text() and "started" in log.with_suffix(".log.1").read_text()
        (site.etc / "registry.xml").write_text(
            "<registry><insertion-check-interval>1</insertion-check-interval></registry>"
        )
        eventually(lambda: status("check") == 4)
        assert [status(verb) for verb in ("restart", "addmetrics", "newmetrics")] == [0, 0, 0]
        fields = (site.home / "var/logs/metrics.txt.1").read_text().split()
        assert (len(fields), fields[7]) == (18, "1") and all(float(field) >= 0 for field in fields)
    finally:
        stopped = status("stop")
    assert (stopped, status("isrunning"), status("queuecheck"), status("config")) == (0, 1, 0, 0)
    (site.etc / "pqact.conf").write_text("broken\n")
    assert (status("pqactcheck"), status("start")) == (1, 1)


def test_ldmadmin_scours_and_a_verb_without_meaning_fails(site):
    old = old_file(site.data / "text/day/1")
    (site.etc / "scour.conf").write_text(f"{site.data}/text 1\n")
    done = site.run("ldmadmin", "scour")
    assert (done.returncode, done.stdout + done.stderr, old.exists()) == (0, b"", False)
    for verb in (*MEANINGLESS_VERBS, "nonsense"):
        done = site.run("ldmadmin", verb)
        assert (done.returncode, verb.encode() in done.stderr) == (1, True)
    assert all(f"  {verb} ".encode() in site.run("ldmadmin").stdout for verb in list(VERBS)[::10])


def test_pqactcheck_takes_another_ldmd_conf(site):
    (site.etc / "next.conf").write_text('EXEC "pqact etc/broken.conf"\n')
    (site.etc / "broken.conf").write_text("NOSUCH\t.\tFILE\tx\n")
    assert [site.run("ldmadmin", "pqactcheck", *more).returncode for more in ([], ["etc/next.conf"])] == [0, 1]


def test_ldmadmin_does_not_start_the_daemon_before_the_take_over(site):
    (site.home / "ldm.pq").touch()
    done = site.run("ldmadmin", "start")
    assert (done.returncode, b"take-over" in done.stderr) == (1, True)


def test_ldms_own_programs_are_replaced_only_if_asked_and_come_back(launch, site):
    folder = launch.folder / "a b'c"
    own = script(folder / "pqinsert", "exit 9")
    before = files_in(folder)
    done = launch.run("ldm-tools", folder, *site.flags)
    assert (done.returncode, "--replace" in done.stderr, files_in(folder)) == (1, True, before)
    for _ in range(2):
        assert launch.run("ldm-tools", folder, "--replace", *site.flags).returncode == 0
    assert subprocess.run([own], input=b"x", check=False).returncode == 0
    assert (launch.run("ldm-tools", folder, "--restore").returncode, files_in(folder)) == (0, before)


def test_a_change_of_the_old_queue_is_a_problem_and_half_a_take_over_starts_no_daemon(launch, site):
    queue, state = site.home / "ldm.pq", site.data / ".ldmingest"
    queue.touch()
    record = Takeover(
        TakeoverStage.COPYING, str(site.conf), str(queue), "ldmingest take-over -c x", queue_mark=change_mark(queue)
    )
    save_takeover(state, record)
    done = launch.run("run", *site.flags)
    assert (done.returncode, "cut short" in done.stderr) == (2, True)
    save_takeover(state, record._replace(stage=TakeoverStage.DONE))
    daemon = site.start()
    assert daemon.problems() == []
    queue.write_text("a product")
    assert "ldmingest take-over -c x" in eventually(lambda: daemon.problems("insert"))[0]["cure"]
    queue.unlink()
    eventually(lambda: not daemon.problems())
