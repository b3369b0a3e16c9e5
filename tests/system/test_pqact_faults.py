"""pqact under kills, broken file systems, backlogs, reloads and an upgrade."""

import ctypes
import fcntl
import os
import random
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.paths import DATA
from tests.support.processes import Launcher, eventually, files_in
from tests.support.radar import Item, Scan, content, pipe_stream
from tests.support.upstream import Upstream
from tests.system.test_pqact import pipe, table


def lines(numbers):
    return [Item(f"p{n}", b"line %d\n" % n) for n in numbers]


def rows(launch, name):
    with closing(sqlite3.connect(launch.data / ".ldmingest/ledger.db")) as ledger:
        return ledger.execute(f"SELECT count(*) FROM {name}").fetchone()[0]


def problem(daemon, words):
    return eventually(lambda: [p for p in daemon.problems("pqact") if words in p["what"] + p["cause"]])[0]


def test_files_are_exact_after_many_kills_and_another_programs_lines_stay(launch, upstream):
    chance, foreign = random.Random(1), []
    items = [Item(f"p{n % 7} {n}", chance.randbytes(chance.choice([30, 60_000]))) for n in range(240)]
    entries = [
        r"ANY | ^p(.) | FILE | by/\1",
        r"ANY | ^p. (.*) | STDIOFILE | -close each/\1",
        "ANY | ^p | FILE | -overwrite latest",
        "ANY | ^p0 | FILE | shared",
        r"ANY | ^p. (.*0)$ | FILE | -close spool",
        r"ANY | ^p. (.*0)$ | EXEC | -wait mv spool moved\1",
    ]
    config, upstream.pause = table(launch, *entries), 0.001
    for start in range(0, 240, 60):
        upstream.send(*items[start : start + 60])
        daemon = launch.daemon(upstream, config=config)
        eventually((launch.data / f"each/{start + chance.randrange(1, 40)}").exists)
        daemon.stop(signal.SIGKILL)
        foreign.append(b"another program's line %d\n" % start)
        with (launch.data / "shared").open("ab") as shared:
            shared.write(foreign[-1])
    daemon = launch.daemon(upstream, config=config)
    eventually((launch.data / "each/239").exists)
    assert daemon.stop() == 0
    files = launch.files()
    shared = files.pop("shared")
    assert [shared.count(piece) for piece in [*foreign, *(item.data for item in items[::7])]] == [1] * 39
    expected = {f"by/{n}": content(items[n::7]) for n in range(7)} | {"latest": items[-1].data}
    expected |= {f"each/{n}": item.data for n, item in enumerate(items)}
    assert files == expected | {f"moved{n}": items[n].data for n in range(0, 240, 10)}
    assert (rows(launch, "pqact_jobs"), rows(launch, "pqact_paths")) == (0, 0)


def test_waiting_jobs_survive_a_stop_and_then_a_kill_at_once(launch, upstream):
    script = r'sh -c "echo $1 >>ran; test -e ../go || sleep 1" sh \1'
    config = table(launch, f"ANY | ^p(.*) | EXEC | -wait {script}", settings="wait_limit = 0.1")
    upstream.send(*lines(range(20)))
    daemon = launch.daemon(upstream, config=config)
    eventually(lambda: daemon.metric("pqact_backlog_products") >= 18)
    assert daemon.stop() == 0
    launch.daemon(upstream, config=config).stop(signal.SIGKILL)
    (launch.folder / "go").touch()
    pipe(launch, config, [])
    ran = launch.files()["ran"].split()
    assert set(map(int, ran)) == set(range(20))
    assert len(ran) <= 21


@pytest.fixture
def other_disk(launch, program):
    """A folder to mount something on. Entries reach it through a link in the data directory."""
    folder = launch.folder / "other"
    folder.mkdir()
    launch.data.mkdir()
    (launch.data / "link").symlink_to(folder)
    yield folder
    subprocess.run([program("umount"), "--lazy", folder], capture_output=True, check=False)


def mount(folder, kind, options):
    if ctypes.CDLL(None).mount(b"test", bytes(folder), kind.encode(), 0, options.encode()):
        pytest.skip(f"needs the right to mount a {kind} file system")


def check_only_that_entry_waits(launch, upstream, other_disk, cause, mend):
    scan = Scan(count=8, size=50_000)
    entries = ["ANY | ^L2 | FILE | link/a/all", "ANY | ^L2 | FILE | here", "ANY | /E/ | EXEC | cp link/a/all copy"]
    config = table(launch, *entries, "ANY | ^p | EXEC | touch other-product").replace("enabled = false", "")
    daemon = launch.daemon(upstream, config=config)
    upstream.send(*scan.items, *lines([1]))
    assert "pqact.conf:1" in problem(daemon, cause)["what"]
    expected = {scan.name: scan.whole, "here": scan.whole, "other-product": b""}
    eventually(lambda: all((launch.data / name).exists() for name in expected))
    assert {name: (launch.data / name).read_bytes() for name in expected} == expected
    assert (daemon.get("readyz")[0], (launch.data / "copy").exists()) == (200, False)
    assert daemon.stop() == 0
    daemon = launch.daemon(upstream, config=config)
    problem(daemon, cause)
    mend()
    launch.wait_for_files(expected | {"copy": scan.whole})
    eventually(lambda: not daemon.problems("pqact"))
    assert (daemon.stop(), files_in(other_disk)) == (0, {"a/all": scan.whole})


def test_a_full_file_system_holds_up_only_its_own_entries(launch, upstream, other_disk):
    mount(other_disk, "tmpfs", "size=1m")
    (other_disk / "ballast").write_bytes(bytes(900_000))
    check_only_that_entry_waits(launch, upstream, other_disk, "No space left", (other_disk / "ballast").unlink)


def test_pipe_says_so_and_exits_1_if_it_leaves_files_unwritten(launch, other_disk):
    mount(other_disk, "tmpfs", "size=1m")
    (other_disk / "ballast").write_bytes(bytes(1 << 20))
    config = table(launch, "ANY | ^p | FILE | link/all")
    done = launch.run("pipe", *launch.config(config), stdin=pipe_stream(lines(range(3))))
    assert (done.returncode, f"could not finish its files on {other_disk}" in done.stderr) == (1, True)
    (other_disk / "ballast").unlink()
    pipe(launch, config, [])
    assert files_in(other_disk) == {"all": content(lines(range(3)))}


def test_no_file_is_written_to_the_bare_mount_point_of_the_data_directory(launch, upstream, other_disk):
    mount(other_disk, "tmpfs", "size=1m")
    flags = ["--data-dir", other_disk, "--state-dir", "state"]
    daemon = launch.daemon(upstream, config=table(launch, "ANY | ^p | FILE | all"), flags=flags)
    ctypes.CDLL(None).umount2(bytes(other_disk), 2)
    upstream.send(*lines(range(3)))
    problem(daemon, "not mounted")
    assert os.listdir(other_disk) == []
    mount(other_disk, "tmpfs", "size=1m")
    eventually(lambda: files_in(other_disk) == {"all": content(lines(range(3)))})


def test_a_hung_file_system_holds_up_only_its_own_entries(launch, upstream, other_disk):
    if not os.access("/dev/fuse", os.W_OK):
        pytest.skip("needs /dev/fuse")
    with open("/dev/fuse", "r+b", buffering=0) as server:  # which never answers

        def mend():
            ctypes.CDLL(None).umount2(bytes(other_disk), 2)
            server.close()

        mount(other_disk, "fuse", f"fd={server.fileno()},rootmode=40000,user_id={os.getuid()},group_id={os.getgid()}")
        check_only_that_entry_waits(launch, upstream, other_disk, "does not answer", mend)


def test_an_overrun_is_a_problem_with_its_count(launch, upstream):
    decoder = 'ANY | ^p | PIPE | sh -c "until test -e ../go; do sleep 0.05; done; cat >piped"'
    items = [Item(f"p{n}", bytes([n]) * 100_000) for n in range(60)]
    daemon = launch.daemon(
        upstream, config=table(launch, decoder, "ANY | ^p | FILE | filed") + "[queue]\nmax_size = 1000000"
    )
    upstream.send(*items)
    try:
        launch.wait_for_files({"filed": content(items)})
    finally:
        (launch.folder / "go").touch()
    eventually(lambda: launch.files().get("piped", b"").endswith(items[-1].data))
    missed = 60 - len(launch.files()["piped"]) // 100_000
    assert 45 < missed == daemon.metric("pqact_dropped_total", entry="pqact.conf:1")
    assert f"pqact.conf:1 has missed {missed} products" in problem(daemon, "the queue had dropped")["what"]


def test_pipe_exits_1_if_the_queue_overran_an_entry(launch):
    decoder = 'ANY | ^p | PIPE | sh -c "until test -e last; do sleep 0.05; done; cat >piped"'
    config = table(launch, decoder, "ANY | ^p29 | FILE | last") + "[queue]\nmax_size = 500000"
    stream = pipe_stream(Item(f"p{n}", bytes([n]) * 100_000) for n in range(30))
    done = launch.run("pipe", *launch.config(config), stdin=stream)
    missed = 30 - len(launch.files()["piped"]) // 100_000
    assert (done.returncode, f"pqact missed {missed} products" in done.stderr) == (1, True)


def test_a_decoder_that_cannot_start_is_a_failure_and_a_loss(launch, upstream):
    daemon = launch.daemon(upstream, config=table(launch, "ANY | ^p | PIPE | ./missing"))
    upstream.send(*lines(range(4)))
    eventually(lambda: daemon.metric("pqact_dropped_total") == 4)
    assert [found["what"] for found in daemon.problems("pqact")] == [
        "The pqact entry at pqact.conf:1 has failed 4 times in a row, and for 4 products"
    ]


def test_a_lost_state_directory_is_said(launch):
    config = table(launch, "ANY | ^p | FILE | all")
    assert all("appends to files" not in pipe(launch, config, lines([n])).stderr for n in range(2))
    shutil.rmtree(launch.data / ".ldmingest/queue")
    assert "the product queue was lost" in pipe(launch, config, lines([2])).stderr
    shutil.rmtree(launch.data / ".ldmingest")
    assert "appends to files that were there before" in pipe(launch, config, lines([3])).stderr
    assert launch.files() == {"all": content(lines(range(4)))}


def test_status_lists_the_entries_and_one_that_keeps_failing_is_a_problem(launch, upstream):
    daemon = launch.daemon(upstream, config=table(launch, "ANY | ^p | EXEC | -wait test -e ../go", "ANY | ^q | NOOP"))
    upstream.send(*lines(range(3)))
    assert problem(daemon, "3 times in a row")["cause"] == "test exited with status 1"
    first, second = eventually(
        lambda: (s := daemon.json("api/status")["pqact"][0]["entries"])[0]["failures"] == 3 and s
    )
    assert [first[name] for name in ("entry", "matches", "last_error")] == [
        "pqact.conf:1",
        3,
        "test exited with status 1",
    ]
    assert [second[name] for name in ("matches", "backlog", "last_error")] == [0, 0, None]
    (launch.folder / "go").touch()
    upstream.send(*lines([3]))
    eventually(lambda: "in a row" not in daemon.problems("pqact")[0]["what"])


def test_adding_renaming_and_removing_a_file_loses_and_repeats_nothing(launch, upstream):
    script = r'sh -c "until test -e ../go; do sleep 0.05; done; echo line $1 >>ran" sh \1'
    (launch.folder / "a.conf").write_text(f"ANY\t^p\tFILE\ta\nANY\t^p(.*)\tEXEC\t-wait {script}\n")
    (launch.folder / "b.conf").write_text("ANY\t^p\tFILE\tb\n")

    def config(*names):
        # The long wait keeps the first table behind, so that products come after its removal and before its end.
        return "assembly.enabled = false\n" + "".join(f'[[pqact]]\nfile = "{n}.conf"\nwait_limit = 10\n' for n in names)

    def reload_and_send(names, numbers):
        launch.config(config(*names))
        assert daemon.reload()["event"] == "reloaded"
        upstream.send(*lines(numbers))
        eventually(lambda: daemon.metric("products_received_total") == numbers[-1] + 1)

    def descriptors():
        return [os.readlink(link) for link in Path(f"/proc/{daemon.popen.pid}/fd").iterdir() if link.is_file()]

    daemon = launch.daemon(upstream, config=config("a"))
    try:
        reload_and_send("a", range(5))
        eventually(lambda: "a" in launch.files())
        reload_and_send("ba", range(5, 10))
        (launch.folder / "a.conf").rename(launch.folder / "c.conf")
        reload_and_send("cb", range(10, 15))
        reload_and_send("b", range(15, 20))
    finally:
        (launch.folder / "go").touch()
    expected = {"a": content(lines(range(15))), "ran": content(lines(range(15))), "b": content(lines(range(5, 20)))}
    launch.wait_for_files(expected)
    eventually(lambda: rows(launch, "pqact_tables") == 1)
    assert str(launch.data / "a") not in descriptors()
    assert (daemon.stop(), len(daemon.lines("started")), launch.files()) == (0, 1, expected)


def test_a_burst_of_slow_closed_decoders_starts_at_once(launch):
    # None ends before all sixty have started.
    script = 'sh -c "cat >>all; flock -s ../gate true"'
    (launch.folder / "gate").touch()
    (launch.folder / "input").write_bytes(pipe_stream(lines(range(60))))
    with (launch.folder / "gate").open() as gate, (launch.folder / "input").open() as stream:
        fcntl.flock(gate, fcntl.LOCK_EX)
        launch.start("pipe", *launch.config(table(launch, f"ANY | ^p | PIPE | -close {script}")), stdin=stream)
        eventually(launch.files)
        eventually(lambda: launch.files()["all"].count(b"\n") == 60, 12)


OLD_ARCHIVE, SCAN = DATA / "pqact-format-1.zip", Scan()
OLD_ENTRIES = [
    "ANY | ^p | FILE | filed",
    'ANY | ^p | PIPE | sh -c "test -e ../go || exec sleep 5; cat >>piped"',
    r'ANY | ^p(.) | EXEC | -wait sh -c "test -e ../go || exec sleep 5; echo $0 >>ran" \1',
    "ANY | ^hold | FILE | ran",
    "ANY | ^L2 | FILE | volume",
]
OLD_SETTINGS = 'order = "record"\nwait_limit = 0.1'
OLD_PRODUCTS = [Item(f"p{n}", bytes([n]) * 100_000) for n in range(5)]
# The table comes to wait for the first EXEC -wait, which leaves the last of these in the inbox.
OLD_ITEMS = [SCAN[1], SCAN[3], *OLD_PRODUCTS[:3], Item("hold", b"hold\n"), *OLD_PRODUCTS[3:], SCAN[5]]


def old_config(launch):
    return table(launch, *OLD_ENTRIES, settings=OLD_SETTINGS).replace("gap_timeout = 1", "")


def test_the_jobs_inbox_early_records_and_memory_of_release_1_0_carry_on(launch):
    shutil.unpack_archive(OLD_ARCHIVE, launch.data)
    assert {path.name for path in launch.data.glob(".ldmingest/pqact/*/*")} == {"early", "inbox", "lanes"}
    (launch.folder / "go").touch()
    pipe(launch, old_config(launch), OLD_ITEMS[:4])
    done = pipe(launch, old_config(launch), [*OLD_ITEMS, SCAN[4], SCAN[2]])
    everything = content(OLD_PRODUCTS)
    # The program of the first product was running at the stop.
    assert launch.files() == {
        "filed": everything,
        "piped": everything,
        "ran": b"1\n2\nhold\n3\n4\n",
        "volume": SCAN.whole,
    }
    assert (files_in(launch.data / ".ldmingest/pqact"), "problem" in done.stderr) == ({}, False)


def write_old_archive(launch, old_source):
    """`python -m tests.system.test_pqact_faults FOLDER`, where the folder holds the source of release 1.0.0."""
    upstream = Upstream()
    upstream.send(*OLD_ITEMS)
    daemon = launch.daemon(upstream, config=old_config(launch), env={"PYTHONPATH": old_source})
    eventually(lambda: daemon.metric("products_received_total") == len(OLD_ITEMS))
    time.sleep(2)
    assert (daemon.stop(), (launch.data / ".ldmingest/FORMAT").read_text()) == (0, "1\n")
    shutil.make_archive(OLD_ARCHIVE.with_suffix(""), "zip", launch.data)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        write_old_archive(Launcher(Path(temporary)), sys.argv[1])


@pytest.mark.parametrize(
    ("tables", "labels"),
    [
        ('[{file = "a/pqact.conf"}, {file = "b/pqact.conf"}]', ["a/pqact.conf:1", "b/pqact.conf:1"]),
        ('[{file = "a/pqact.conf"}, {file = "a/pqact.conf", directory = "b"}]', ["pqact.conf:1", "pqact.conf#2:1"]),
    ],
)
def test_a_healthy_entry_does_not_hide_its_twin_in_another_table(launch, upstream, tables, labels):
    for folder, test in (("a", "test ! -e pqact.conf"), ("b", "false")):
        (launch.folder / folder).mkdir()
        (launch.folder / folder / "pqact.conf").write_text(f"ANY\t^p\tEXEC\t-wait {test}\n")
    daemon = launch.daemon(upstream, config=f"pqact = {tables}")
    upstream.send(*lines(range(5)))
    eventually(lambda: daemon.metric("pqact_failures_total", entry=labels[1]) == 5, 10)
    entries = [table["entries"][0] for table in daemon.json("api/status")["pqact"]]
    assert [(entry["entry"], entry["matches"], entry["failures"]) for entry in entries] == [
        (labels[0], 5, 0),
        (labels[1], 5, 5),
    ]
    assert [problem["subject"] for problem in daemon.problems("pqact")] == [labels[1]]


@pytest.mark.parametrize(("option", "descriptors", "count"), [("", 1024, 500), ("", 128, 150), ("-close", 64, 150)])
def test_decoders_wait_for_descriptors(launch, upstream, option, descriptors, count):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (descriptors, descriptors))

    entries = [f'ANY | ^p{n}$ | PIPE | {option} sh -c "exec cat >>out{n}"' for n in range(count)]
    upstream.send(*lines(range(count)))
    daemon = launch.daemon(upstream, config=table(launch, *entries), preexec_fn=limit)
    launch.wait_for_files({f"out{n}": b"line %d\n" % n for n in range(count)})
    assert daemon.metric("pqact_dropped_total") == daemon.metric("pqact_failures_total") == 0


@pytest.mark.parametrize(("descriptors", "count"), [(1024, 390), (256, 150)])
def test_no_decoder_is_closed_while_there_are_descriptors_for_all(launch, upstream, descriptors, count):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (descriptors, descriptors))

    entries = [f'ANY | ^p{n}$ | PIPE | sh -c "exec cat >out{n}"' for n in range(count)]
    upstream.send(*lines(range(count)))
    launch.daemon(upstream, config=table(launch, *entries), preexec_fn=limit)
    launch.wait_for_files({f"out{n}": b"line %d\n" % n for n in range(count)})
    upstream.send(*(item._replace(data=b"more " + item.data) for item in lines(range(count))))
    launch.wait_for_files({f"out{n}": b"line %d\nmore line %d\n" % (n, n) for n in range(count)})


def test_waiting_jobs_take_the_new_name_of_their_table(launch, upstream):
    for folder in "ab":
        (launch.folder / folder).mkdir()
    (launch.folder / "a/pqact.conf").write_text("ANY\t^p\tEXEC\t-wait sleep 3\n")
    (launch.folder / "b/pqact.conf").write_text("ANY\t^nothing\tNOOP\n")
    upstream.send(*lines(range(9)))
    daemon = launch.daemon(upstream, config='pqact = [{file = "a/pqact.conf", wait_limit = 0.1}]')
    eventually(lambda: daemon.metric("pqact_matches_total") == 9)
    assert daemon.stop() == 0
    daemon = launch.daemon(upstream, config='pqact = [{file = "a/pqact.conf"}, {file = "b/pqact.conf"}]')
    eventually(lambda: daemon.json("api/status")["pqact"][0]["entries"][0]["backlog"], 10)
    assert {s.labels["entry"] for s in daemon.samples() if "entry" in s.labels and s.value} == {"a/pqact.conf:1"}


def test_a_loss_stays_a_problem_after_the_decoder_is_mended(launch, upstream):
    daemon = launch.daemon(upstream, config=table(launch, f"ANY | ^p | PIPE | -close {launch.folder}/decoder"))
    upstream.send(*lines(range(5)))
    eventually(lambda: daemon.metric("pqact_dropped_total") == 5)
    (launch.folder / "decoder").write_text("#!/bin/sh\ncat >decoded\n")
    (launch.folder / "decoder").chmod(0o755)
    upstream.send(*lines([5]))
    eventually(lambda: not daemon.json("api/status")["pqact"][0]["entries"][0]["failures_in_a_row"])
    assert [problem["what"] for problem in daemon.problems("pqact")] == [
        "The pqact entry at pqact.conf:1 has failed for 5 products"
    ]
