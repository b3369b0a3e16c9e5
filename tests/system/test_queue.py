"""The queue in a running daemon, and the commands `insert` and `queue`."""

import contextlib
import json
import signal
import subprocess
import time

import pytest

from tests.support.downstream import EXP, Client
from tests.support.processes import eventually, free_port
from tests.support.queued import queued
from tests.support.radar import Item, Scan, content, pipe_stream

SCAN = Scan()
ALWAYS = "queue.always = true\n"


def insert(launch, item, *flags):
    return launch.run("insert", "-f", "NEXRAD2", "-p", item.identifier, *flags, stdin=item.data)


def listed(launch, *flags):
    done = launch.run("queue", "--list", "--json", *flags)
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def table(launch, text):
    (launch.folder / "pqact.conf").write_text(text)
    return 'pqact.file = "pqact.conf"\n'


@contextlib.contextmanager
def small_disk(folder, program):
    folder.mkdir()
    mount = [program("mount"), "-t", "tmpfs", "-o", "size=4m", "tmpfs", folder]
    if subprocess.run(mount, capture_output=True, check=False).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    try:
        yield
    finally:
        subprocess.run([program("umount"), "--lazy", folder], check=True)


def test_a_plain_subscriber_has_no_queue_and_takes_only_records_by_insert(launch, upstream):
    upstream.send(*SCAN.without(3))
    daemon = launch.daemon(upstream)
    refused = launch.run("insert", stdin=b"text")
    assert refused.returncode == 1 and "no use for it" in refused.stderr
    assert insert(launch, SCAN[3]).returncode == 0
    launch.wait_for_files({SCAN.name: SCAN.whole})
    assert daemon.json("api/status")["queue"] is None and daemon.counters_add_up()
    assert not (launch.data / ".ldmingest/queue").exists()
    assert "there is no product queue" in launch.run("queue").stderr


def test_insert_follows_pqinsert_and_queue_follows_pqmon_and_pqcat(launch):
    assert "no ldmingest is running" in launch.run("insert", stdin=b"x").stderr
    daemon = launch.daemon(config=table(launch, "EXP\t^([^_].*)\tFILE\tgot/\\1\n"))
    for name, data in {"a": b"1", "b": b"22", "same": b"1", "empty": b"", "c": b"333"}.items():
        (launch.folder / name).write_bytes(data)
    done = launch.run("insert", "a", "missing", "same", "empty", "b")
    assert done.returncode == 3 and done.stdout == "inserted 2 products (3 bytes)\n"
    assert [line.split(": ")[1] for line in done.stderr.splitlines()] == ["missing", "same", "empty"]
    assert launch.run("insert", "same").returncode == 4
    assert launch.run("insert", "-i", "-p", "n", "-s", "7", "-f", "IDS|DDPLUS", "a", "c").returncode == 0
    assert launch.run("insert", stdin=b"4444").returncode == 0
    launch.wait_for_files({"got/a": b"1", "got/b": b"22", "got/STDIN": b"4444"})
    assert daemon.get("readyz")[0] == 200
    assert [(p["identifier"], p["feed"], p["sequence"]) for p in listed(launch)] == [
        ("a", "EXP", 0),
        ("b", "EXP", 4),
        ("n.7", "IDS|DDPLUS", 7),
        ("n.8", "IDS|DDPLUS", 8),
        ("STDIN", "EXP", 0),
    ]
    figures = json.loads(launch.run("queue", "--json", "--feed", "IDS").stdout)
    assert (figures["products"], figures["matching_bytes"], figures["in_use"]) == (5, 4, True)
    assert 0 < figures["max_size"] <= 4 << 30 and daemon.json("api/status")["queue"]["minutes_held"] >= 0
    assert daemon.stop() == 0
    assert launch.run("queue", "--cat", "--feed", "EXP", "--pattern", "^[bS]", "--since", "10m").stdout == "224444"
    assert listed(launch, "--since", "now") == []
    assert "minutes" in launch.run("queue").stdout
    assert launch.run("queue", "--pattern", "(").returncode == 2


def test_a_daemon_that_a_reload_leaves_with_only_insert_is_ready(launch, upstream):
    daemon = launch.daemon(config=f'upstream = [{{address = "{upstream.address}"}}]\n{ALWAYS}')
    launch.config(ALWAYS)
    assert daemon.reload()["event"] == "reloaded"
    assert daemon.get("readyz")[0] == 200


def test_an_acknowledged_insert_survives_a_kill(launch):
    daemon = launch.daemon(config=ALWAYS)
    assert insert(launch, SCAN[2]).returncode == 0
    daemon.stop(signal.SIGKILL)
    assert launch.run("pipe", stdin=pipe_stream(SCAN.without(2))).returncode == 0
    assert launch.files() == {SCAN.name: SCAN.whole}


def test_insert_pushes_to_another_node(launch):
    address = f"127.0.0.1:{free_port()}"
    assert "cannot connect" in insert(launch, SCAN[1], "--to", address).stderr
    rule = '{hosts = "^127", feed = "EXP", pattern = "^good"}'
    launch.daemon(config=f'server = {{listen = "{address}", rule = [{rule}]}}')
    assert "does not accept this feed" in insert(launch, SCAN[1], "--to", address).stderr
    assert "does not accept that identifier" in launch.run("insert", "--to", address, stdin=b"1").stderr
    assert launch.run("insert", "--to", address, "-p", "good", stdin=b"2").returncode == 0
    assert [info.identifier for info in queued(launch)] == ["good"]


def test_the_size_is_kept_and_can_be_changed_and_signatures_outlive_the_data(launch, upstream):
    items = [Item(f"p{n}", bytes([n]) * 20_000, EXP, time.time()) for n in range(200)]
    config = f'upstream = [{{address = "{upstream.address}", feed = "ANY"}}]\n' + ALWAYS
    daemon = launch.daemon(config=config + 'queue.max_size = "2MB"')
    upstream.send(*items)
    eventually(lambda: daemon.metric("queue_inserted_total") == 200)

    def on_disk():
        return sum(file.stat().st_size for file in list((launch.data / ".ldmingest/queue").iterdir()))

    assert 1.5e6 < on_disk() < 2.05e6
    launch.config(config + 'queue.max_size = "1900kB"')
    daemon.reload()
    eventually(lambda: daemon.json("api/status")["queue"]["max_size"] == 1_900_000)
    assert daemon.stop() == 0
    daemon = launch.daemon(config=config + 'queue.max_size = "500kB"')
    eventually(lambda: daemon.json("api/status")["queue"]["reserved_bytes"] <= 500_000)
    upstream.send(items[0], Item("last", b"1", EXP))
    eventually(lambda: daemon.metric("queue_inserted_total") == 1)
    kept = [info.identifier for info in queued(launch)]
    assert 10 < len(kept) < 26 and kept == [item.identifier for item in items[1 - len(kept) :]] + ["last"]


def test_a_step_of_the_clock_expires_nothing(launch, faults):
    daemon = launch.daemon(config=ALWAYS + 'queue.max_age = "1h"', env=faults.env)
    assert launch.run("insert", stdin=b"1").returncode == 0
    faults.set(clock_error=30 * 86_400)
    eventually(lambda: daemon.metric("queue_age_seconds") > 1.5)
    assert daemon.metric("queue_products") == 1 and daemon.json("api/status")["queue"]["minutes_held"] < 5


def test_a_record_is_queued_once_whichever_source_brought_it_and_a_good_copy_follows_a_bad_one(launch):
    def respelled(item):  # with another signature too, like the bucket's copy
        return item._replace(identifier=item.identifier.replace("L2-BZIP2", "L2-BZIP").replace("V06", "V08"))

    bad = SCAN[2]._replace(data=SCAN[2].data[:-1])
    stream = pipe_stream([SCAN[1], bad, respelled(SCAN[1]), respelled(SCAN[2]), SCAN[2], bad])
    assert launch.run("pipe", stdin=stream).returncode == 0
    assert [info.size for info in queued(launch)] == [len(item.data) for item in (SCAN[1], bad, SCAN[2])]


@pytest.mark.parametrize("use", ["filed", "relayed", "none"])
def test_whole_files_of_other_radars_are_no_fault_if_they_are_used(launch, upstream, use):
    address = f"127.0.0.1:{free_port()}"
    relay = f'server = {{listen = "{address}", allow = ["127.0.0.1"]}}'
    entry = "NEXRAD2\t^(X|L2)\tFILE\tothers\n" if use == "filed" else "NEXRAD2\t^Y\tFILE\tothers\n"
    daemon = launch.daemon(upstream, config=relay if use == "relayed" else table(launch, entry))
    items = [Item("XAAA_20261221_1200", b"whole file"), Item("L2-BZIP2/KTLX/broken", b"key")]
    upstream.send(*items)
    eventually(lambda: daemon.metric("products_received_total") == 2)
    assert daemon.metric("products_rejected_total") == (2 if use == "none" else 1) and daemon.counters_add_up()
    if use == "filed":
        launch.wait_for_files({"others": content(items)})
    elif use == "relayed":
        assert Client(address).subscribe().names(1) == ["XAAA_20261221_1200"]
    assert daemon.stop() == 0
    assert ("XAAA" in daemon.output) == (use == "none")


def test_pipe_and_pqact_lose_nothing_on_a_disk_with_little_room(launch, program):
    """The queue gets a tenth of 4 MB there, which is less than one of these products."""
    with small_disk(launch.folder / "state", program):
        items = [Item(f"p{n}", bytes([n]) * (600_000 if n % 50 == 0 else 30_000), EXP) for n in range(200)]
        config = launch.config('state_dir = "state"\n' + table(launch, "EXP\t^p\tFILE\tall\n"))
        done = launch.run("pipe", *config, stdin=pipe_stream(items), timeout=60)
        assert done.returncode == 0, done.stderr
        assert launch.files() == {"all": content(items)}


def test_insert_says_so_when_the_disk_cannot_save_its_product(launch, program):
    state = launch.folder / "state"
    with small_disk(state, program):
        launch.daemon(config=f'state_dir = "state"\n{ALWAYS}queue.max_size = "100kB"')
        with contextlib.suppress(OSError):
            (state / "ballast").write_bytes(bytes(4 << 20))
        done = launch.run("insert", "-c", "config.toml", stdin=bytes(1 << 20), timeout=30)
        assert (done.returncode, done.stdout) == (1, "") and "No space left" in done.stderr


def test_a_fixed_name_is_a_duplicate_only_while_the_queue_holds_it(launch):
    (launch.folder / "p.conf").write_text("EXP\t^latest\tFILE\t-close latest\n")
    launch.daemon(config='pqact.file = "p.conf"\nqueue.max_size = "64KiB"')

    def insert(data):
        return launch.run("insert", "-i", "-p", "latest", stdin=data).returncode

    assert (insert(b"one"), insert(b"two")) == (0, 4)
    for filler in (b"a", b"b"):
        assert launch.run("insert", stdin=filler * 60_000).returncode == 0
    assert insert(b"three") == 0
    launch.wait_for_files({"latest": b"onethree"})
