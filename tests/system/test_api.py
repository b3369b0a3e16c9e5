"""The Python API, and the examples that use it."""

import asyncio
import contextlib
import http.client
import itertools
import json
import random
import re
import signal
import struct
import sys
import threading
import time
from functools import cache

import pytest

import ldmingest
from ldmingest.level2.cutting import cut_volume
from tests.support.buckets import archive_key
from tests.support.paths import ROOT
from tests.support.processes import Launcher, eventually, free_port
from tests.support.radar import Item, Scan, content, pipe_stream, simulated
from tests.support.upstream import Upstream, marked

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = {page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in PAGES}
EXAMPLES = [code for name, codes in CODE.items() if name != "README.md" for code in codes]
SCAN = Scan()
sample = cache(simulated)
pytestmark = pytest.mark.usefixtures("in_own_folder")


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with (
        contextlib.closing(Upstream()) as upstream,
        contextlib.closing(Launcher(tmp_path_factory.mktemp("api"))) as launch,
    ):
        started = launch.daemon(upstream, config="[assembly]\ngap_timeout = 0.3")
        started.upstream = upstream
        yield started


def recent_scan(seconds_ago=60, number=154):
    return Scan(stamp=time.strftime("%Y%m%d%H%M%S", time.gmtime(time.time() - seconds_ago)), number=number)


def take(count, stream):
    return list(itertools.islice(stream, count))


async def first(count, stream):
    async with contextlib.aclosing(stream), asyncio.timeout(30):
        return [await anext(stream) for _ in range(count)]


async def test_products_and_records(upstream):
    upstream.send(Item("text", b"x"), SCAN[2]._replace(data=b"junk"), Scan("KFWS")[1], SCAN[5], SCAN[1])
    products = await first(5, ldmingest.products(upstream.address))
    assert [(p.info.identifier, p.data) for p in products] == [item[:2] for item in upstream.queue]
    records = await first(2, ldmingest.records(upstream.address, sites=["ktlx"]))
    assert [(r.key.kind, r.data) for r in records] == [("E", SCAN[5].data), ("S", SCAN[1].data)]


async def test_a_slow_loop_slows_the_upstream_and_loses_nothing(upstream):
    upstream.send(*(Item(str(n), bytes(1_000_000)) for n in range(100)))
    stream = ldmingest.products(upstream.address)
    await anext(stream)
    await asyncio.sleep(0.5)
    assert upstream.bytes_sent < 70_000_000
    assert [p.info.identifier for p in await first(99, stream)] == [str(n) for n in range(1, 100)]


async def test_volumes_are_temporary_unless_a_folder_is_given(upstream, tmp_path):
    upstream.send(*reversed(SCAN.items))
    (kept,) = await first(1, ldmingest.volumes(upstream.address, data_dir=tmp_path))
    assert (kept.site, kept.outcome, kept.time.isoformat()) == ("KTLX", "complete", "2026-01-01T15:43:51+00:00")
    assert (kept.path, kept.path.read_bytes()) == (tmp_path / SCAN.name, SCAN.whole)
    (temporary,) = await first(1, ldmingest.volumes(upstream.address))
    assert not temporary.path.parent.exists()


@pytest.mark.parametrize("stream", [ldmingest.products, ldmingest.records, ldmingest.volumes])
async def test_a_refusal_and_a_bad_argument_are_raised(upstreams, stream):
    denying = upstreams(script=lambda peer, xid: peer.sendall(marked(struct.pack(">5I", 0, 1, 1, 1, 5))))
    with pytest.raises(ldmingest.Refused, match="ALLOW"):
        await first(1, stream(denying.address))
    with pytest.raises(ldmingest.Error, match="not a radar"):
        await first(1, stream(denying.address, sites=["Oklahoma"]))


def test_every_name_shows_in_dir():
    assert {"volumes", "records", "sweeps", "fetch", "products"} <= set(dir(ldmingest))
    assert all(getattr(ldmingest, name) for name in dir(ldmingest))


async def test_a_plain_loop_works_where_an_event_loop_is_running_and_cleans_up(upstream):
    upstream.send(*SCAN.items)
    for volume in ldmingest.volumes(upstream.address):
        assert volume.path.read_bytes() == SCAN.whole
        break
    assert not volume.path.parent.exists()
    assert "ldmingest" not in [thread.name for thread in threading.enumerate()]
    eventually(lambda: upstream.links == 0)


def test_a_slow_loop_over_volumes_slows_the_upstream(upstream):
    big = Scan(count=2, size=2_000_000).items
    upstream.send(*(i._replace(identifier=i.identifier.replace("KTLX", f"K{n:03d}")) for n in range(60) for i in big))
    with ldmingest.volumes(upstream.address) as stream:
        next(stream)
        sent = -1
        while sent != (sent := upstream.bytes_sent):
            time.sleep(0.5)
        assert sent < 200_000_000
        assert len(take(59, stream)) == 59


def test_several_upstreams_and_the_bucket_are_merged(upstreams, bucket):
    scan, one, other = recent_scan(), upstreams(), upstreams()
    one.send(scan[1], scan[2])
    other.send(scan[2], scan[3])
    bucket.put_chunks(*scan.without(2, 3))
    sources = {"upstream": [one.address, other.address], "bucket": bucket.endpoint, "sites": ["KTLX"]}
    assert sorted(record.data for record in take(5, ldmingest.records(**sources))) == sorted(i.data for i in scan.items)
    with ldmingest.volumes(**sources) as stream:
        assert next(stream).path.read_bytes() == scan.whole


def test_backlog_says_where_the_bucket_starts_and_passes_over_nothing_later(bucket):
    def put(number, minutes_ago):
        bucket.put_chunks(*recent_scan(60 * minutes_ago, number).items, written=time.time() - 60 * minutes_ago)

    for number, minutes_ago in ((998, 40), (999, 25), (1, 20), (2, 15)):
        put(number, minutes_ago)
    with ldmingest.volumes(bucket=bucket.endpoint, sites=["KTLX"], backlog="30m") as stream:
        assert sorted(next(stream).number for _ in range(3)) == [1, 2, 999]
    with ldmingest.volumes(bucket=bucket.endpoint, sites=["KTLX"], backlog="16m") as stream:
        assert next(stream).number == 2
        put(3, 10), put(4, 5)  # as if the loop had been slow
        assert sorted(next(stream).number for _ in range(2)) == [3, 4]


@pytest.mark.parametrize(
    ("arguments", "words"), [({}, r'sites=\["KTLX"\]'), ({"sites": "KTLX", "backlog": "soon"}, " backlog: 'soon'")]
)
def test_a_bad_argument_for_the_bucket_is_named_as_the_caller_wrote_it(bucket, arguments, words):
    with pytest.raises(ldmingest.Error, match=words):
        next(ldmingest.volumes(bucket=bucket.endpoint, **arguments))


def test_next_can_be_called_again_after_ctrl_c(upstream, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with ldmingest.records(upstream.address) as stream:
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.2, signal.pthread_kill, (threading.get_ident(), signal.SIGINT)).start()
            next(stream)
        upstream.send(SCAN[1])
        assert next(stream).data == SCAN[1].data


def test_volumes_of_a_daemon_come_once_each_through_its_restart(launch, upstream, tmp_path):
    scans, flags = (
        [Scan(stamp=f"2026010115{n}000", number=n) for n in (1, 2, 3)],
        ["--http", f"127.0.0.1:{free_port()}"],
    )
    upstream.send(*scans[0].items)
    daemon = launch.daemon(upstream, flags=flags)
    daemon.wait_for("volume complete")
    with ldmingest.volumes(f"http://{flags[1]}", data_dir=tmp_path / "copy") as stream:
        assert next(stream).path.read_bytes() == scans[0].whole
        daemon.stop()
        assert launch.run("pipe", stdin=pipe_stream(scans[1].items)).returncode == 0
        launch.daemon(upstream, flags=flags)
        upstream.send(*scans[2].items)
        assert [next(stream).path.read_bytes() for _ in range(2)] == [scans[1].whole, scans[2].whole]


def test_records_of_a_daemon_come_live_and_past_a_hole(daemon):
    with ldmingest.records(f"http://{daemon.http_address}", sites=["KTLX"]) as stream:
        for numbers in ((1, 2), (4, 5), (3,)):
            daemon.upstream.send(*(SCAN[number] for number in numbers))
            got = [next(stream) for _ in numbers]
            assert [(str(key), data) for key, data in got] == [SCAN[number][:2] for number in numbers]


def test_a_listener_that_reconnects_misses_no_event(daemon):
    def listen(count, **headers):
        with contextlib.closing(http.client.HTTPConnection(daemon.http_address, timeout=20)) as connection:
            connection.request("GET", "/events?status=0", headers=headers)
            response, lines = connection.getresponse(), []
            while sum(line.startswith("id: ") for line in lines) < count:
                lines.append(response.readline().decode().strip())
        return [json.loads(line[6:])["site"] for line in lines if line.startswith("data: ")], lines[-1][4:]

    _, place = listen(1)
    for sites in (["KAAA", "KBBB"], ["KCCC"]):
        daemon.upstream.send(*(item for site in sites for item in Scan(site).items))
        eventually(lambda sites=sites: sites[-1] in [line["site"] for line in daemon.lines("volume complete")])
        heard, place = listen(len(sites), **{"Last-Event-ID": place})
        assert heard == sites


def test_each_sweep_of_a_real_volume_opens_in_three_libraries(upstream, real_volumes):
    records = cut_volume(next(file for file in real_volumes if "KDMX" in file.name).read_bytes()).records
    upstream.send(*(Item(str(key), bytes(data)) for key, data in random.Random(1).sample(records, len(records))))
    for index, sweep in enumerate(itertools.islice(ldmingest.sweeps(upstream.address), 3)):
        in_metpy = sweep.to_metpy().sweeps
        in_pyart = sweep.to_pyart()
        (in_xradar,) = sweep.to_xradar().match("sweep_*").children.values()
        assert (sweep.scan_pattern, sweep.latitude) == (35, pytest.approx(in_pyart.latitude["data"][0], abs=0.01))
        assert (sweep.site, sweep.index, len(in_metpy)) == ("KDMX", index, index + 1)
        assert len(in_metpy[sweep.index]) == in_pyart.nrays == in_xradar.sizes["azimuth"] == 720
        assert abs(in_pyart.fixed_angle["data"][0] - sweep.angle) < 0.02


def test_fetch_yields_past_volumes_in_order_and_skips_what_is_there(bucket, tmp_path):
    volumes = {stamp: content(simulated(stamp=stamp)) for stamp in ("20260520180000", "20260520180500")}
    for stamp, data in volumes.items():
        bucket.put(archive_key("KTLX", stamp), data)
    options = {"data_dir": tmp_path, "endpoint": bucket.endpoint}
    (earlier,) = ldmingest.fetch("KTLX", "2026-05-20", "20260520_1801", **options)
    inode = earlier.path.stat().st_ino
    both = list(ldmingest.fetch(["ktlx"], "2026-05-20", "2026-05-21", **options))
    assert [volume.path.read_bytes() for volume in both] == list(volumes.values())
    assert (both[0], earlier.path.stat().st_ino, earlier.number) == (earlier, inode, 154)
    with pytest.raises(ldmingest.Error, match="since"):
        list(ldmingest.fetch(["KTLX"], "the other day", **options))


def test_fetch_warns_of_every_incomplete_volume_that_it_leaves_out(bucket, capsys):
    for hour in range(5):
        bucket.put(archive_key("KTLX", f"202605200{hour}0000"), content(sample()[:2]))
    assert not list(ldmingest.fetch("KTLX", "2026-05-20", "2026-05-21", endpoint=bucket.endpoint))
    assert capsys.readouterr().err.count("pass partial=True") == 5


def test_the_docs_have_examples():
    assert len(EXAMPLES) >= 3


class PrintedError(Exception):
    """Ends an example at its first line of output."""


def first_line_of(code):
    """It runs in this process, where the libraries are loaded already."""

    def stop(*words, **_):
        raise PrintedError(" ".join(map(str, words)))

    with pytest.raises(PrintedError) as printed:
        exec(code, {"__name__": "__main__", "print": stop})
    return str(printed.value)


@pytest.mark.parametrize("code", EXAMPLES, ids=range(len(EXAMPLES)))
def test_an_example_in_the_docs(upstream, bucket, code, monkeypatch):
    monkeypatch.setenv("LDMINGEST_ARCHIVE_ENDPOINT", bucket.endpoint)
    assert len([line for line in code.splitlines() if line]) < 10
    upstream.send(*sample())
    bucket.put_chunks(*recent_scan().items)
    bucket.put(archive_key("KTLX", "20260520183000"), content(sample()))
    code = code.replace("ldm.example.edu", upstream.address).replace("bucket=True", f"bucket={bucket.endpoint!r}")
    assert re.search(r"127\.0\.0\.1|fetch\(|search\(", code), "the example would reach for the real bucket"
    assert re.match("(L2-BZIP2/)?KTLX", first_line_of(code))


def test_the_readme_goes_from_a_town_and_a_time_to_a_plot_in_five_lines(bucket, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    (code,) = CODE["README.md"]
    monkeypatch.setenv("LDMINGEST_ARCHIVE_ENDPOINT", bucket.endpoint)
    for stamp in ("20130520200356", "20130520201643"):
        bucket.put(archive_key("KTLX", stamp), content(simulated(stamp=stamp)))
    exec(code, {})
    assert (
        len([line for line in code.splitlines() if line]) <= 5
        and "KTLX 0.5 Deg. 2013-05-20T20:16:43Z" in plt.gca().get_title()
    )
    assert (tmp_path / "moore.png").read_bytes().startswith(b"\x89PNG")
    plt.close("all")


def test_the_plot_example_draws_a_volume(upstream, tmp_path, monkeypatch):
    upstream.send(*sample())
    monkeypatch.setattr(sys, "argv", ["plot_volumes.py", upstream.address, "KTLX"])
    assert first_line_of((ROOT / "examples/plot_volumes.py").read_text()) == "KTLX_20260101_154351.png"
    assert (tmp_path / "KTLX_20260101_154351.png").read_bytes().startswith(b"\x89PNG")
