"""The main job, with real processes, sockets and files."""

import bz2
import contextlib
import json
import os
import re
import resource
import shutil
import signal
import socket
import sqlite3
import struct
import time
from functools import partial

import pytest

from ldmingest.store.state import FORMAT_VERSION
from tests.support.processes import eventually, resume_position
from tests.support.radar import Item, Scan, frame, pipe_stream
from tests.support.upstream import call, hereis, info, marked, product_class, receive, reply

SCAN = Scan()
NEXT = Scan(stamp="20260101154900", number=155)
QUICK = "[assembly]\ngap_timeout = 0.5\n"


def test_six_real_volumes_come_through_shuffled_and_duplicated(launch, real_volumes):
    replay = launch.replay(*real_volumes, "--speed", "0", "--shuffle", "--duplicate")
    daemon = launch.daemon(replay, flags=["--layout", "aws"])
    # One header gives a later second than the archive's name does.
    names = {v.name.replace("150025", "150026"): v.read_bytes() for v in real_volumes}
    launch.wait_for_files({f"{n[4:8]}/{n[8:10]}/{n[10:12]}/{n[:4]}/{n}": data for n, data in names.items()})
    assert daemon.metric("records_total") == 333
    assert daemon.metric("records_duplicate_total") > 20
    assert daemon.metric("records_out_of_order_total") > 20
    assert daemon.counters_add_up()


def test_a_dropped_record_gives_a_partial_and_sending_it_later_repairs_it(launch, real_volumes):
    volume, name = real_volumes[0], "KDMX/20260101154351.raw"
    replay = launch.replay(volume, "--speed", "0", "--drop", "7")
    daemon = launch.daemon(replay, config=QUICK)
    eventually(lambda: daemon.metric("records_missing_total", site="KDMX") == 1)
    assert list(launch.files()) == [f"{name}.partial"]
    (listed,) = json.loads(launch.run("volumes", "--partial", "--json").stdout)
    assert (listed["missing"], listed["path"], listed["records"]) == ([7], f"{name}.partial", 54)
    assert replay.stop() == 0
    launch.start("replay", volume, "--speed", "0", "--only", "7", "--listen", replay.address)
    launch.wait_for_files({name: volume.read_bytes()})
    eventually(lambda: daemon.metric("volumes_total", outcome="repaired") == 1)
    assert daemon.metric("records_late_total") == 1
    assert re.search(r"KDMX +2026-01-01T15:43:51Z +672 +repaired +55", launch.run("volumes", "--site", "kdmx").stdout)
    assert json.loads(launch.run("volumes", "--since", "2026-01-02", "--json").stdout) == []


def test_every_product_is_accounted_for(launch, upstream):
    upstream.filters = False
    bad = [Item(f"../../{n}\x1b\xff", b"x") for n in range(50)]
    upstream.send(*bad, SCAN[2]._replace(data=b"junk"), Scan("KFWS")[1], Item("text", b"x", 8), SCAN.model)
    upstream.send(*SCAN.items, SCAN[1], SCAN[2]._replace(data=frame(b"BZh9other")), NEXT[1], NEXT[4])
    daemon = launch.daemon(upstream, config='sites = ["ktlx"]\n[output]\nextras = "drop"', umask=0o027)
    eventually(lambda: daemon.metric("products_received_total") == len(upstream.queue))
    launch.wait_for_files({SCAN.name: SCAN.whole})
    reasons = {"bad_key": 50, "bad_framing": 1, "conflict": 1}
    assert {reason: daemon.metric("products_rejected_total", reason=reason) for reason in reasons} == reasons
    assert (daemon.metric("products_filtered_total"), daemon.metric("records_duplicate_total")) == (3, 1)
    assert (daemon.metric("records_awaited"), daemon.metric("open_volumes")) == (2, 1)
    assert daemon.metric("product_latency_seconds_count") == len(upstream.queue)
    assert daemon.counters_add_up()
    assert len(daemon.lines("product rejected")) == 4
    assert b"/(KTLX)/" in upstream.requests[0]["raw"]
    modes = [(launch.data / path).stat().st_mode & 0o777 for path in ("KTLX", SCAN.name)]
    assert modes == [0o750, 0o640]


def test_site_labels_are_capped(launch, upstream):
    upstream.send(*(Scan(f"K{n:03d}")[1] for n in range(20)))
    daemon = launch.daemon(upstream, config="[limits]\nmax_site_labels = 5")
    eventually(lambda: daemon.metric("records_total", site="other") == 15)
    assert len({sample.labels["site"] for sample in daemon.samples() if "site" in sample.labels}) == 6


def test_a_stop_keeps_open_volumes_and_the_resume_point(launch, upstream):
    upstream.send(SCAN[1], SCAN[4]._replace(created=2_100_000_000))
    daemon = launch.daemon(upstream)
    eventually(lambda: daemon.metric("records_total") == 2)
    assert daemon.stop(signal.SIGINT) == 0
    idle = launch.daemon(upstream)
    idle.wait_for("upstream connected")
    assert idle.stop() == 0
    upstream.send(*SCAN.without(1, 4))
    daemon = launch.daemon(upstream)
    launch.wait_for_files({SCAN.name: SCAN.whole})
    assert [request["after"] for request in upstream.requests] == [None, SCAN[4].signature, SCAN[4].signature]
    assert abs(upstream.requests[-1]["from"] - (time.time() - 3600)) < 120
    assert daemon.metric("products_received_total") == 3


def test_a_cut_link_resumes_by_signature_and_a_long_outage_is_reported(launch, upstream):
    upstream.send(SCAN[1], SCAN[2])
    daemon = launch.daemon(upstream)
    eventually(lambda: daemon.metric("records_total") == 2)
    upstream.cut()
    daemon.wait_for("upstream disconnected")
    upstream.send(*SCAN.without(1, 2))
    launch.wait_for_files({SCAN.name: SCAN.whole})
    assert (daemon.metric("records_duplicate_total"), daemon.metric("upstream_reconnects_total")) == (0, 1)
    assert not daemon.lines("outage")
    daemon.stop()
    with sqlite3.connect(launch.data / ".ldmingest/ledger.db") as ledger:
        ledger.execute("UPDATE resume SET heard = heard - 7200")
    assert launch.daemon(upstream).wait_for("outage was longer than backlog")["outage_seconds"] >= 7200


def test_the_repair_window_stays_open_while_no_feed_is_up(launch, upstream):
    upstream.send(SCAN[1], SCAN[2])
    daemon = launch.daemon(upstream, config="[assembly]\nidle_timeout = 0.5\nrepair_window = 1.5")
    eventually(lambda: daemon.metric("records_total") == 2)
    upstream.script = lambda peer, xid: None
    upstream.cut()
    daemon.wait_for("volume partial")
    time.sleep(2)
    upstream.script = None
    upstream.send(*SCAN.without(1, 2))
    launch.wait_for_files({SCAN.name: SCAN.whole})


def test_a_duplicate_for_a_vanished_working_file_does_not_stall_ingest(launch, upstream):
    upstream.send(SCAN[1], SCAN[2])
    launch.daemon(upstream)
    eventually(lambda: resume_position(launch.data / ".ldmingest") == SCAN[2].signature)
    next((launch.data / ".ldmingest/spool").iterdir()).unlink()
    upstream.send(*SCAN.items)
    launch.wait_for_files({SCAN.name: SCAN.whole})


def test_a_copy_that_differs_in_the_middle_is_a_conflict_after_publication_too(launch, upstream):
    upstream.send(*SCAN.items)
    daemon = launch.daemon(upstream)
    daemon.wait_for("volume complete")
    upstream.send(SCAN[3], SCAN[3]._replace(data=SCAN[3].data[:99] + bytes(4) + SCAN[3].data[103:]))
    eventually(lambda: daemon.metric("products_received_total") == 7)
    assert (daemon.metric("records_duplicate_total"), daemon.metric("products_rejected_total")) == (1, 1)


def test_old_records_of_many_radars_are_saved_before_they_can_leave_the_look_back(launch, upstream):
    scans = [Scan(f"K{site:03d}", count=3) for site in range(205)]
    daemon = launch.daemon(upstream)
    upstream.send(*(scan[1] for scan in scans))
    eventually(lambda: daemon.metric("records_total") == 205)
    time.sleep(1.5)  # for the checkpoint that the first of them has brought on
    upstream.send(old := scans[0][2]._replace(created=time.time() - 3500))
    # A fresh one would wait for 29 seconds.
    eventually(lambda: resume_position(launch.data / ".ldmingest") == old.signature, 20)


def test_kill_nine_25_times_in_mid_feed(launch, upstreams):
    upstream = upstreams(pause=0.002)
    scans = [Scan(f"K{s:03d}", f"202601011{n}0000", n + 1, 26, size=20_000) for n in range(6) for s in range(5)]
    rows = [
        [s.items[r ^ (r % 5 == 2)] for s in scans[n : n + 5]] + [scans[n][r + 1]]
        for n in range(0, 30, 5)
        for r in range(26)
    ]
    items = [item for row in rows for item in row] + [item for scan in scans for item in scan.items[2::5]]
    expected, collected = {scan.name: scan.whole for scan in scans}, {}
    for life in range(25):
        upstream.send(*items[len(upstream.queue) : len(items) * (life + 1) // 26])
        sent = upstream.bytes_sent
        daemon = launch.daemon(upstream)
        eventually(lambda sent=sent: upstream.bytes_sent > sent)
        if life % 3 == 2:
            eventually(lambda: resume_position(launch.data / ".ldmingest") != upstream.requests[-1]["after"])
        time.sleep(life % 7 * 0.02)
        assert daemon.stop(signal.SIGKILL) == -signal.SIGKILL
        for name, data in launch.files().items():  # a consumer takes each file away
            assert name not in collected
            assert data == expected[name]
            collected[name] = data
            (launch.data / name).unlink()
    upstream.send(*items[len(upstream.queue) :])
    launch.daemon(upstream)
    launch.wait_for_files({name: data for name, data in expected.items() if name not in collected})
    assert collected
    assert len({request["after"] for request in upstream.requests}) > 3


def test_after_a_stop_the_ledgers_main_file_is_all_of_it(launch):
    assert launch.run("pipe", stdin=pipe_stream(SCAN.items)).returncode == 0
    (launch.folder / "copy").mkdir()
    shutil.copy(launch.data / ".ldmingest/ledger.db", launch.folder / "copy")
    assert SCAN.name in launch.run("volumes", "--state-dir", "copy").stdout


def test_a_second_daemon_and_a_busy_port_are_refused(launch, upstream):
    daemon = launch.daemon(upstream)
    second = launch.run("run", "--upstream", upstream.address)
    assert (second.returncode, "already using" in second.stderr) == (1, True)
    port = daemon.http_address
    busy = launch.run("run", "--upstream", upstream.address, "--data-dir", "other", "--http", port)
    assert (busy.returncode, "another program is using that port" in busy.stderr) == (1, True)


@pytest.mark.parametrize("harm", ["garbage", "half", "no ledger", "no state", "while running"])
def test_a_damaged_state_directory_costs_no_finished_volume(launch, upstream, harm):
    upstream.send(*SCAN.items, NEXT[1])
    daemon, state = launch.daemon(upstream), launch.data / ".ldmingest"
    daemon.wait_for("volume complete")
    inode = (launch.data / SCAN.name).stat().st_ino
    if harm != "while running":
        daemon.stop()
    if harm in ("garbage", "half", "no ledger"):
        with sqlite3.connect(state / "ledger.db") as ledger:
            ledger.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        ledger.close()
        content = (state / "ledger.db").read_bytes()
        (state / "ledger.db").unlink()
        if harm != "no ledger":
            (state / "ledger.db").write_bytes(b"junk" * 999 if harm == "garbage" else content[: len(content) // 2])
    else:
        shutil.rmtree(state)
    daemon = daemon if harm == "while running" else launch.daemon(upstream)
    upstream.send(*NEXT.without(1))
    launch.wait_for_files({SCAN.name: SCAN.whole, NEXT.name: NEXT.whole})
    assert (launch.data / SCAN.name).stat().st_ino == inode
    assert (
        len(list(state.glob("damaged-*")))
        == len(daemon.lines("set aside"))
        == (harm in ("garbage", "half", "no ledger"))
    )


def test_a_state_directory_from_a_newer_release_is_left_alone(launch):
    assert launch.run("pipe").returncode == 0
    assert (launch.data / ".ldmingest/FORMAT").read_text() == f"{FORMAT_VERSION}\n"
    (launch.data / ".ldmingest/FORMAT").write_text(f"{FORMAT_VERSION + 1}\n")
    refused = launch.run("pipe")
    assert (refused.returncode, "newer release" in refused.stderr) == (1, True)


def test_two_feeds_with_holes_give_whole_volumes_and_a_standby_sends_only_the_holes(launch, upstreams):
    primary, standby = upstreams(), upstreams()
    primary.send(*SCAN.without(2), *NEXT.without(1, 5))
    config = (
        f'[[upstream]]\naddress = "{primary.address}"\n[[upstream]]\naddress = "{standby.address}"\nmode = "alternate"'
    )
    daemon = launch.daemon(config=config)
    eventually(lambda: daemon.metric("records_total") == 7)
    standby.send(*SCAN.without(3), *NEXT.items)
    launch.wait_for_files({SCAN.name: SCAN.whole, NEXT.name: NEXT.whole})
    assert standby.bytes_sent == len(SCAN.joined(2) + NEXT.joined(1, 5))
    assert [daemon.metric("records_first_total", upstream=u.address) for u in (primary, standby)] == [7, 3]
    assert daemon.metric("products_declined_total") == 6


def granted(*data):
    def script(peer, xid):
        peer.sendall(marked(reply(xid, 0, 1)) + b"".join(data))
        peer.recv(1)

    return script


def drip(peer, xid):
    peer.sendall(marked(reply(xid, 0, 1)))
    while True:
        peer.sendall(struct.pack(">IB", 1, 0))
        time.sleep(0.05)


def test_a_bad_peer_is_dropped_with_the_reason_and_the_others_carry_on(launch, upstreams):
    cases = [
        (granted(marked(hereis(NEXT[1])[:-40])), "ends before its last field"),
        (granted(b"\xff\xff\xff\xff"), "over the limit"),
        (granted(bytes(100_000)), "tiny fragments"),
        (drip, "silent in the middle of a message"),
        (granted(marked(hereis(NEXT[1]))[:150]), "silent in the middle of a message"),
        (granted(), "went silent for"),
        (lambda peer, xid: peer.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n"), "is the peer an LDM"),
        (lambda peer, xid: peer.sendall(marked(struct.pack(">5I", 0, 1, 1, 1, 5))), "ALLOW this host"),
    ]
    reasons, good = {upstreams(script=script).address: reason for script, reason in cases}, upstreams()
    config = "".join(f'[[upstream]]\naddress = "{address}"\ntimeout = 1\n' for address in reasons)
    daemon = launch.daemon(config=f'{config}[[upstream]]\naddress = "{good.address}"')

    def has_told(address):
        lines = [line for line in daemon.lines("upstream") if line["upstream"] == address]
        return any(reasons[address] in line.get("reason", "") for line in lines)

    eventually(lambda: all(map(has_told, reasons)))
    good.send(*SCAN.items)
    launch.wait_for_files({SCAN.name: SCAN.whole})
    assert daemon.get("readyz")[0] == 200


def test_an_oversized_product_is_passed_over_and_does_not_block_the_feed(launch, upstream):
    upstream.send(Scan("KBIG", size=900_000)[2], *SCAN.items)
    daemon = launch.daemon(upstream, config='[limits]\nmax_product_size = "500kB"')
    launch.wait_for_files({SCAN.name: SCAN.whole})
    assert daemon.metric("products_rejected_total", reason="too_large") == 1
    assert daemon.counters_add_up()


def test_full_verification_rejects_bad_checksums_and_bombs_but_keeps_what_it_cannot_decode(launch, upstream):
    scan = Scan(real=True)
    undecodable = scan[3]._replace(data=frame(bz2.compress(bytes(12) + struct.pack(">HBB12x", 9000, 8, 31))))
    corrupt = scan[2]._replace(data=scan[2].data[:90] + bytes(8) + scan[2].data[98:])
    bomb = scan[4]._replace(data=frame(bz2.compress(bytes(3_000_000))))
    upstream.send(corrupt, bomb, undecodable, *scan.without(3))
    daemon = launch.daemon(upstream, config='[assembly]\nverify = "full"\n[limits]\nmax_decompressed_size = "1MB"')
    launch.wait_for_files({scan.name: scan.joined(1, 2) + undecodable.data + scan.joined(4, 5)})
    assert daemon.metric("products_rejected_total", reason="bad_checksum") == 2
    assert daemon.metric("records_undecodable_total") >= 1


def test_descriptors_stay_bounded_with_5000_open_volumes(launch, upstream):
    scans = [Scan(f"{n:04d}", count=2, size=10) for n in range(5001)]
    upstream.send(*(scan[1] for scan in scans))
    few_descriptors = partial(resource.setrlimit, resource.RLIMIT_NOFILE, (1024, 1024))
    daemon = launch.daemon(upstream, config="output.fsync = false", preexec_fn=few_descriptors)
    eventually(lambda: daemon.metric("products_rejected_total", reason="too_many_volumes") == 1, 120)
    assert daemon.metric("open_volumes") == 5000
    assert len(os.listdir(f"/proc/{daemon.popen.pid}/fd")) < 400
    upstream.send(*(scan[2] for scan in scans[:5000]))
    eventually(lambda: daemon.metric("volumes_total", outcome="complete") == 5000, 120)
    assert launch.files() == {scan.name: scan.whole for scan in scans[:5000]}
    assert not daemon.lines("disk trouble: reading") or "slow" in daemon.lines("disk trouble")[0]["detail"]


class TestReplay:
    @pytest.fixture
    def ask(self, launch):
        (launch.folder / "a").write_bytes(SCAN.whole)
        (launch.folder / "b").write_bytes(Scan("KFWS").whole)
        host, port = launch.replay("a", "b", "--speed", "0").address.split(":")

        def ask(wanted, alternate=False):
            """Each record that is sent, and its signature. In alternate mode, every second is declined."""
            sent, offers = [], 0
            with socket.create_connection((host, int(port)), timeout=20) as peer:
                peer.sendall(marked(call(4, wanted + (bytes(4) if alternate else b"\xff" * 4))))
                assert receive(peer)[:28] == reply(7, 0)
                while (message := receive(peer))[23]:
                    if key := re.search(rb"L2-BZIP2/(....)/\d+/\d+/(\d+)/", message):
                        latest = (f"{key[1].decode()}{int(key[2])}", message[48:64])
                    if message[23] == 12:
                        offers += 1
                        peer.sendall(marked(reply(int.from_bytes(message[:4]), 0 if offers % 2 else 3)))
                    else:
                        sent.append(latest)
            return dict(sent)

        return ask

    def test_pattern_time_signature_and_mode_are_honoured(self, ask):
        sent = ask(product_class("KTLX"))
        assert list(sent) == ["KTLX1", "KTLX2", "KTLX3", "KTLX4", "KTLX5"]
        assert list(ask(product_class("KTLX", after=sent["KTLX3"]))) == ["KTLX4", "KTLX5"]
        assert len(ask(product_class(after=bytes(16)))) == 10
        assert ask(product_class(start=int(time.time()) + 60)) == ask(product_class(feedtype=1)) == {}
        assert list(ask(product_class("KFWS"), alternate=True)) == ["KFWS1", "KFWS3", "KFWS5"]

    def test_a_delayed_record_comes_last(self, launch):
        (launch.folder / "a").write_bytes(SCAN.whole)
        replay = launch.replay("a", "--speed", "100", "--delay", "KTLX:2=1s")
        assert "is an LDM" in launch.run("ping", replay.address).stdout
        watched = launch.run("watch", replay.address, "--count", "5", "--sites", "ktlx")
        assert re.findall(r"/154/(\d)/", watched.stdout) == ["1", "3", "4", "5", "2"]
        assert "will feed this host: NEXRAD2 /(KTLX)/" in watched.stderr


class TestPush:
    def push(self, daemon, items, source="127.0.0.1", pattern=".*"):
        host, port = daemon.wait_for("taking pushed")["address"].split(":")
        with socket.create_connection((host, int(port)), timeout=20, source_address=(source, 0)) as peer:
            peer.sendall(marked(call(5, product_class(pattern))))
            answer = receive(peer)
            if answer[8:12] == bytes(4):
                peer.sendall(b"".join(marked(hereis(item), 3996) for item in items) + marked(call(0)))
                assert receive(peer) == reply(7)
            return answer

    def test_only_listed_hosts_may_push(self, launch):
        server = '[server]\nlisten = "127.0.0.1:0"\n'
        daemon, taken = launch.daemon(config=f'{server}accept = ["127.0.0.2"]'), {}
        for hosts in ('accept = ["127.0.0.1/32"]', 'accept = ["localhost"]', "rule = [{hosts = '^127.0.0.1$'}]"):
            launch.config(server + hosts)
            daemon.reload()
            scan = Scan(f"K{len(taken):03d}")
            assert self.push(daemon, NEXT.items, source="127.0.0.2")[8:] == struct.pack(">3I", 1, 1, 5)
            assert self.push(daemon, scan.items) == reply(7, 0, 0xFFFFFFFF)
            taken[scan.name] = scan.whole
            launch.wait_for_files(taken)
        assert launch.run("ping", daemon.wait_for("taking pushed")["address"]).returncode == 0

    def test_a_rule_narrows_the_offer_and_is_enforced(self, launch):
        daemon = launch.daemon(config="[server]\nlisten = '127.0.0.1:0'\nrule = [{hosts = '^127', pattern = 'KTLX'}]")
        assert self.push(daemon, Scan("KFWS").items + SCAN.items) == reply(7, 7) + product_class("KTLX") + b"\xff" * 4
        launch.wait_for_files({SCAN.name: SCAN.whole})
        assert daemon.metric("products_rejected_total", reason="not_accepted") == 5

    def test_forty_may_push_at_once(self, launch):
        daemon = launch.daemon(config='[server]\nlisten = "127.0.0.1:0"\naccept = ["127.0.0.1"]')
        host, port = daemon.wait_for("taking pushed")["address"].split(":")
        scans = [Scan(f"K{number:03d}") for number in range(40)]
        with contextlib.ExitStack() as stack:
            peers = [stack.enter_context(socket.create_connection((host, int(port)), 20)) for _ in scans]
            for peer in peers:
                peer.sendall(marked(call(5, product_class(".*"))))
                assert receive(peer) == reply(7, 0, 0xFFFFFFFF)
            for peer, scan in zip(peers, scans, strict=True):
                peer.sendall(b"".join(marked(hereis(item)) for item in scan.items))
            launch.wait_for_files({scan.name: scan.whole for scan in scans})

    def test_connections_and_idle_time_are_limited(self, launch):
        config = '[server]\nlisten = "127.0.0.1:0"\naccept = ["127.0.0.1"]\nmax_connections = 1\nidle_timeout = 2'
        daemon = launch.daemon(config=config)
        address = ("127.0.0.1", int(daemon.wait_for("taking pushed")["address"].split(":")[1]))
        with socket.create_connection(address, 20) as idle, socket.create_connection(address, 20) as extra:
            assert extra.recv(1) == b""
            daemon.wait_for("max_connections")
            assert idle.recv(1) == b""
        assert self.push(daemon, [])[24:28] == bytes(4)


def test_the_offer_of_an_oversized_product_is_declined(launch, upstreams):
    answers = []

    def script(peer, xid):
        peer.sendall(marked(reply(xid, 0, 1)) + marked(call(12, info(SCAN[1], 1 << 31) + bytes(4))))
        answers.append(receive(peer))

    launch.daemon(upstreams(script=script))
    assert eventually(lambda: answers)[0] == reply(7, 3)
