"""The HTTP side, retention and the polling files, on a running daemon."""

import http.client
import json
import os
import socket
import time

import pytest

from tests.support.processes import eventually
from tests.support.radar import Scan, pipe_stream, simulated

SCANS = [Scan(stamp=f"20260101{hour}0000", number=hour) for hour in (10, 11, 12)]
SCAN = SCANS[0]
GR = ["--layout", "gr"]


def gr_name(scan):
    return f"{scan.site}_{scan.stamp[:8]}_{scan.stamp[8:]}.ar2v"


def gr_files(*scans):
    sites = b"ListFile: dir.list\n" + b"".join(f"Site: {s}\n".encode() for s in sorted({s.site for s in scans}))
    files = {"config.cfg": sites, "grlevel2.cfg": sites}
    for scan in scans:
        files[f"{scan.site}/{gr_name(scan)}"] = scan.whole
        line = f"{len(scan.whole)} {gr_name(scan)}\n".encode()
        files[f"{scan.site}/dir.list"] = files.get(f"{scan.site}/dir.list", b"") + line
    return files


def connect(daemon):
    return http.client.HTTPConnection(daemon.http_address, timeout=20)


def test_an_upstream_outage_fails_readiness_but_not_health(launch, upstream):
    daemon = launch.daemon(upstream)
    where = ["--http", daemon.http_address]
    upstream.send(*SCAN.items, *Scan("KFWS").without(2, 3, 5))
    eventually(lambda: daemon.metric("records_total") == 7 and daemon.metric("volumes_total"))
    shown = launch.run("status", *where)
    assert (shown.returncode, daemon.get("readyz")[0]) == (0, 200)
    assert [line.split()[:2] for line in shown.stdout.splitlines()[-2:]] == [["KFWS", "waiting"], ["KTLX", "ok"]]
    assert json.loads(launch.run("status", *where, "--json").stdout)["radars"][0]["volume"]["holes"] == [2, 3]
    upstream.close()
    eventually(lambda: daemon.get("readyz")[:2] == (503, b"no upstream is connected\n"))
    assert daemon.get("healthz")[0] == 200
    assert [launch.run("status", *where, *flags).returncode for flags in ([], ["--alive"])] == [1, 0]
    daemon.stop()
    assert launch.run("status", *where, "--alive").returncode == 1


def test_ping_says_that_our_http_port_is_no_ldm(launch, upstream):
    done = launch.run("ping", launch.daemon(upstream).http_address)
    assert (done.returncode, "is the peer an LDM?" in done.stderr) == (1, True)


def test_the_volumes_api_filters_and_explains_bad_queries(launch, upstream):
    upstream.send(*SCAN.items, *SCANS[1].without(2), *Scan("KFWS").items)
    daemon = launch.daemon(upstream, config="[assembly]\ngap_timeout = 0.3")
    daemon.wait_for("volume partial")
    queries = {"": 3, "site=ktlx": 2, "partial": 1, "since=2026-01-01T12:00": 1, "limit=2": 2}
    assert {query: len(daemon.json(f"api/volumes?{query}")) for query in queries} == queries
    assert daemon.json("api/volumes?partial") == json.loads(launch.run("volumes", "--partial", "--json").stdout)
    for query in ("site=%27%20OR%201", "since=never", "since=3M", "limit=-1", "partial=perhaps"):
        status, body, _ = daemon.get(f"api/volumes?{query}")
        assert (status, list(json.loads(body))) == (400, ["error"])


def test_events_are_streamed(launch, upstream):
    daemon = launch.daemon(upstream, config='[assembly]\nverify = "full"')
    connection = connect(daemon)
    connection.request("GET", "/events?status=0")
    stream, events = connection.getresponse(), []
    assert stream.headers["Content-Type"] == "text/event-stream"
    upstream.send(*simulated())
    while len(events) < 5:
        if (line := stream.readline()).startswith(b"data: "):
            events.append(json.loads(line[6:]))
    assert [event["event"] for event in events] == ["sweep"] * 4 + ["complete"]
    assert events[3]["prefix_bytes"] == events[4]["size"]


def test_stalled_downloads_and_idle_connections_hold_nothing_up(launch, upstream):
    large = Scan("KBIG", size=4_000_000)
    upstream.send(*large.items)
    daemon = launch.daemon(upstream)
    daemon.wait_for("volume complete")
    address = ("127.0.0.1", connect(daemon).port)
    peers = [socket.create_connection(address) for _ in range(300)]
    for peer, path in zip(peers[-4:], ["events", f"data/{large.name}"] * 2, strict=True):
        peer.sendall(f"GET /{path} HTTP/1.1\r\nHost: x\r\n\r\n".encode())
    upstream.send(*SCAN.items)
    eventually(lambda: daemon.metric("volumes_total") == 2)
    assert len(os.listdir(f"/proc/{daemon.popen.pid}/fd")) < 200
    assert daemon.stop() == 0


@pytest.mark.parametrize("state", [".ldmingest", "state"])
def test_data_is_read_only_and_shows_nothing_else(launch, upstream, state):
    upstream.send(*SCAN.items)
    daemon = launch.daemon(upstream, flags=["--state-dir", f"data/{state}"])
    daemon.wait_for("volume complete")
    (launch.data / "out").symlink_to(launch.folder)
    (launch.data / "in").symlink_to(launch.data / state)
    (launch.data / "<img src=x>").touch()
    os.mkfifo(launch.data / "fifo")
    assert daemon.get(f"data/{SCAN.name}")[:2] == (200, SCAN.whole)
    assert daemon.get(f"data/{SCAN.name}", Range="bytes=10-19")[:2] == (206, SCAN.whole[10:20])
    assert b"20260101100000.raw" in daemon.get("data/KTLX")[1]
    listing = daemon.get("data")[1].decode()
    assert ("KTLX/" in listing, state in listing, "<img" in listing) == (True, False, False)
    hidden = [f"{state}/FORMAT", f"{state}/", "in/FORMAT", f"KTLX/../{state}/FORMAT", f"KTLX%2f..%2f{state}%2fFORMAT"]
    outside = ["../config.toml", "%2e%2e/config.toml", "out/config.toml", "out/", f"{launch.folder}/config.toml"]
    requests = [("GET", path, 404) for path in [*hidden, *outside, "fifo", "%00", "%ff", "x" * 5000]]
    for method, path, status in [*requests, ("PUT", SCAN.name, 405), ("DELETE", SCAN.name, 405)]:
        connection = connect(daemon)
        connection.request(method, f"/data/{path}")
        assert (path, connection.getresponse().status) == (path, status)


def test_a_live_volume_is_its_growing_prefix_and_is_listed(launch, upstream):
    daemon, path = launch.daemon(upstream, flags=GR), f"data/KTLX/{gr_name(SCAN)}"
    for count, (number, prefix) in enumerate([(1, [1]), (3, [1]), (2, [1, 2, 3])], 1):
        upstream.send(SCAN[number])
        eventually(lambda count=count: daemon.metric("records_total") == count)
        status, body, headers = daemon.get(path)
        assert (status, body, headers["X-Volume-State"]) == (200, SCAN.joined(*prefix), "live")
        assert daemon.get("data/KTLX/dir.list")[1].decode() == f"{len(body)} {gr_name(SCAN)}\n"
    assert b"Site: KTLX" in daemon.get("data/grlevel2.cfg")[1]
    assert daemon.get(path, Range="bytes=300-")[:2] == (206, body[300:])
    assert daemon.get(path, Range=f"bytes={len(body)}-")[0] == 416
    assert not (launch.data / "KTLX" / gr_name(SCAN)).exists()
    upstream.send(SCAN[5], SCAN[4])
    launch.wait_for_files(gr_files(SCAN))
    assert daemon.get(path)[1] == SCAN.whole


def test_retention_by_size_takes_the_oldest_and_keeps_the_polling_files_true(launch, upstream):
    other = Scan("KFWS")
    launch.daemon(upstream, config=f"[retention]\nmax_size = {int(2.5 * len(SCAN.whole))}", flags=GR)
    upstream.send(*other.items, other.model)
    launch.wait_for_files(gr_files(other) | {"KFWS/KFWS_20260101_154351.mdm": other.model.data})
    for scan, kept in zip(SCANS, [None, SCANS[:2], SCANS[1:]], strict=True):
        upstream.send(*scan.items)
        if kept:
            launch.wait_for_files(gr_files(*kept))
    assert not (launch.data / "KFWS").exists()


def test_retention_by_age_removes_only_what_we_wrote(launch, upstream):
    replaced, elsewhere = Scan("KFWS"), Scan("KDMX", "20250101000000")
    items = [*SCAN.items, SCAN.ltr, *replaced.items, *elsewhere.items]
    assert launch.run("pipe", "--layout", "aws", stdin=pipe_stream(items)).returncode == 0
    theirs = {"2026/01/01/KTLX/notes": b"mine", "2026/01/01/KFWS/KFWS20260101_154351_V06": b"recompressed"}
    for name, data in theirs.items():
        (launch.data / name).write_bytes(data)
    young = launch.daemon(upstream, config='[retention]\nmax_age = "1h"')
    time.sleep(1.2)
    assert (len(launch.files()), young.stop()) == (5, 0)
    upstream.send(*items, *SCANS[1].without(2))
    daemon = launch.daemon(upstream, config="[assembly]\ngap_timeout = 0.3\n[retention]\nmax_age = 1")
    eventually(lambda: daemon.metric("retention_removed_files_total") == 4)
    assert launch.files() == theirs
    assert sorted(os.listdir(launch.data)) == [".ldmingest", "2026"]
    assert launch.run("volumes").stdout.count("(removed)") == 4


def test_files_that_were_moved_away_do_not_count_toward_the_size(launch, upstream):
    assert launch.run("pipe", stdin=pipe_stream([item for scan in SCANS for item in scan.items])).returncode == 0
    for scan in SCANS[1:]:
        (launch.data / scan.name).unlink()
    launch.daemon(upstream, config=f"[retention]\nmax_size = {int(1.5 * len(SCAN.whole))}")
    time.sleep(1.5)
    assert launch.files() == {SCAN.name: SCAN.whole}
    upstream.send(*Scan("KFWS").items)
    launch.wait_for_files({Scan("KFWS").name: Scan("KFWS").whole})
