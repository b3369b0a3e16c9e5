"""Products that are too long for memory: by every way in, through every action, and out to a downstream."""

import random
import re
import signal
import struct
from pathlib import Path

import pytest

from ldmingest.ldm.feedtypes import parse_feedtype
from ldmingest.ldm.product import Info
from ldmingest.pqact.run.files import Files
from ldmingest.pqact.run.jobs import Job, Step, StoredProduct
from ldmingest.pqact.run.payload import payload
from ldmingest.pqact.run.writing import Writing
from ldmingest.runtime.buffer import LongData, in_memory
from tests.support.processes import eventually, free_port
from tests.support.radar import Item, Scan, pipe_stream

EXP = parse_feedtype("EXP")
TABLE = "EXP\t^(long|next)\tFILE\t-close \\1\nEXP\t^long\tPIPE\t-close dd of=piped status=none\n"
NEXT = Item("next", b"next", EXP)


@pytest.fixture(scope="module")
def long():
    """Over the limit of a record."""
    return Item("long", random.Random(1).randbytes(1_000_003) * 70, EXP)


def settings(launch, more="", size="200MB"):
    (launch.folder / "p.conf").write_text(TABLE)
    return f'pqact.file = "p.conf"\nqueue.max_size = "{size}"\n{more}\n'


def peak_memory(daemon):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{daemon.popen.pid}/status").read_text())[1]) * 1024


def insert(launch, items, *flags):
    for item in items:
        (launch.folder / item.identifier).write_bytes(item.data)
    return launch.run("insert", *flags, *(item.identifier for item in items))


@pytest.mark.parametrize("way", ["primary", "alternate", "push", "insert"])
def test_it_is_filed_piped_and_relayed_without_being_held(launch, upstream, long, way):
    port = free_port()
    server = f'server = {{listen = "127.0.0.1:{port}", allow = ["127.0.0.1"], accept = ["127.0.0.1"]}}\n'
    mode = "alternate" if way == "alternate" else "primary"
    request = f'upstream = [{{address = "%s", feed = "ANY", mode = "{mode}"}}]'
    daemon = launch.daemon(config=settings(launch, server + request % upstream.address))
    before = peak_memory(daemon)
    if way in ("primary", "alternate"):
        upstream.send(long, NEXT)
    else:
        assert insert(launch, [long, NEXT], *(["--to", f"127.0.0.1:{port}"] if way == "push" else [])).returncode == 0
    expected = {"long": long.data, "piped": long.data, "next": NEXT.data}
    launch.wait_for_files(expected)
    launch.data = launch.folder / "downstream"
    downstream = launch.daemon(config=settings(launch, f'data_dir = "downstream"\n{request % f"127.0.0.1:{port}"}'))
    launch.wait_for_files(expected)
    assert peak_memory(daemon) - before < len(long.data) / 2
    assert (daemon.metric("upstream_reconnects_total"), daemon.counters_add_up()) == (0, True)
    assert downstream.metric("upstream_reconnects_total") == 0


def test_pipe_takes_it_and_so_does_standard_input(launch, long):
    flags = launch.config(settings(launch))
    assert launch.run("pipe", *flags, stdin=pipe_stream([long, NEXT])).returncode == 0
    assert launch.files() == {"long": long.data, "piped": long.data, "next": NEXT.data}
    launch.daemon(config=settings(launch))
    statuses = [launch.run("insert", "-p", "long", stdin=long.data[1:]).returncode for _ in range(2)]
    assert statuses == [0, 4]
    launch.wait_for_files({"long": long.data + long.data[1:], "piped": long.data[1:], "next": NEXT.data})


@pytest.mark.parametrize("way", ["upstream", "push"])
def test_one_that_the_queue_cannot_hold_is_skipped_with_the_link_up_and_is_a_problem(launch, upstream, long, way):
    port = free_port()
    server = f'server = {{listen = "127.0.0.1:{port}", accept = ["127.0.0.1"]}}\n'
    request = f'upstream = [{{address = "{upstream.address}", feed = "ANY"}}]'
    daemon = launch.daemon(config=settings(launch, server + request, "68MB"))
    if way == "push":
        assert insert(launch, [long, NEXT], "--to", f"127.0.0.1:{port}").returncode == 0
    else:
        upstream.send(long, NEXT)
    launch.wait_for_files({"next": NEXT.data})
    (problem,) = daemon.problems()
    assert ("long" in problem["what"], "max_size under [queue]" in problem["cure"]) == (True, True)
    assert (len(upstream.requests), daemon.counters_add_up()) == (1, True)
    assert insert(launch, [long]).returncode == 3


def test_a_record_keeps_its_limit(launch, upstream, long):
    scan = Scan()
    upstream.send(Scan("KBIG")[2]._replace(data=struct.pack(">i", len(long.data)) + long.data), *scan.items)
    daemon = launch.daemon(upstream, config=settings(launch))
    launch.wait_for_files({scan.name: scan.whole})
    assert "max_product_size" in daemon.problems("queue")[0]["cure"]


def test_a_kill_while_it_comes_or_is_filed_leaves_it_once(launch, upstream, long):
    config = settings(launch, f'upstream = [{{address = "{upstream.address}", feed = "ANY"}}]')
    (launch.folder / "p.conf").write_text(TABLE.partition("\n")[0])
    upstream.send(long, NEXT)
    for sign in (".ldmingest/queue/*.incoming", "long"):
        daemon = launch.daemon(config=config)
        eventually(lambda sign=sign: list(launch.data.glob(sign)) or (launch.data / "long").exists())
        daemon.stop(signal.SIGKILL)
    launch.daemon(config=config)
    launch.wait_for_files({"long": long.data, "next": NEXT.data})
    assert not list(launch.data.glob(".ldmingest/queue/*.incoming"))


def in_steps(data, step):
    return LongData(len(data), lambda: (data[at : at + step] for at in range(0, len(data), step)))


@pytest.mark.parametrize(
    ("action", "options"),
    [
        ("XPIPE", ""),
        ("SPIPE", ""),
        ("FILE", "removewmo strip metadata"),
        ("PIPE", "removewmo"),
        ("PIPE", "strip nodata"),
    ],
)
def test_each_action_gives_the_same_bytes_in_steps(action, options):
    data = b"\x01\r\r\n123 \r\r\nSAUS70 KWBC 211200\r\r\n" + bytes(range(256)) * 3 + b"x\r\r\n\x03"
    info = Info(1, 2, bytes(16), "here", EXP, 3, "name", len(data))
    whole = payload(action, options, StoredProduct(info, data))
    assert bytes(in_memory(payload(action, options, StoredProduct(info, in_steps(data, 7))))) == bytes(whole)


@pytest.mark.parametrize(
    ("found", "result"),
    [(b"", b"%b"), (b"0123456789ab", b"%b"), (b"0123\0\0\0\0", b"%b"), (b"01other", b"01other%b"), (None, b"other%b")],
)
def test_a_write_in_steps_that_was_cut_short_is_completed(tmp_path, found, result):
    data, file = b"0123456789abcdefghij", tmp_path / "file"
    file.write_bytes(b"before" + (b"other" + data if found is None else found))
    job = Job(1, "file-/", [Step(1, 1, "name", 0, "FILE", ("close",), [str(file)])], offsets={str(file): [6, 0]})
    writing = Writing(job, Files())
    writing.prepare({1: StoredProduct(None, in_steps(data, 5))})
    writing.write()
    assert file.read_bytes() == b"before" + result % data
