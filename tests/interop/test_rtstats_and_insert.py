"""rtstats and `insert --to`, judged by the recorded `rtstats` and by a real ldmd on loopback."""

import base64
import json
import re
import time

import pytest

from ldmingest.ldm import rpc
from ldmingest.ldm.feedtypes import name_feed, parse_feedtype
from ldmingest.ldm.marking import frame
from ldmingest.ldm.messages import read_info
from ldmingest.ldm.product import Info
from ldmingest.ldm.pushing import Pushing
from ldmingest.relay.rtstats import EXP, Bins, report
from tests.support.processes import eventually, files_in
from tests.support.radar import Item, Scan
from tests.support.unidata import LOOPBACK

NOON = 1797865860  # 2026-12-21 15:11:00, when the recorded products were inserted
WMO, RADAR = "wmo.example.org_v_127.0.0.99", "radar.example.org_v_127.0.0.99"
# Seconds from then to its creation, its latency, feed, origin and size.
RECORDED = [
    (-7, 7.059917, "NEXRAD2", RADAR, 20),
    (-3, 2.53, "NEXRAD2", RADAR, 20),
    (-1, 1.059917, "NEXRAD2", RADAR, 20),
    (5, -4.940049, "EXP", RADAR, 19),
    (-3, 3.059922, "HDS", WMO, 19),
    (-1, 1.059928, "DDPLUS", WMO, 19),
    (0, 0.012132, "NEXRAD3", "relay.example.org", 5),
]


def messages(stream):
    while stream:
        end = 4 + int.from_bytes(stream[:4]) % (1 << 31)
        yield stream[4:end]
        stream = stream[end:]


def test_a_round_is_what_the_real_rtstats_sent(reference):
    lines = map(json.loads, (reference / "ldm6/transcripts/rtstats.jsonl").read_text().splitlines())
    hiya, welcome, reports = (base64.b64decode(line["base64"]) for line in lines if "base64" in line)
    session = Pushing(EXP)
    assert session.take_outgoing()[8:] == hiya[8:]
    session.feed(frame((1).to_bytes(4) + welcome[8:]))
    bins = Bins()
    for offset, latency, feed, origin, size in RECORDED:
        bins.add(Info(NOON + offset, 0, b"", origin, parse_feedtype(feed), 0, "", size), NOON + offset + latency)
    for number, (key, totals) in enumerate(bins.changed().items()):
        assert session.push(report(key, totals, "relay.example.org", number, NOON))
    for ours, theirs in zip(messages(session.take_outgoing()), messages(reports), strict=True):
        assert ours[4:40] == theirs[4:40]
        assert described(ours) == described(theirs)


def described(message):
    reader = rpc.parse(message).arguments
    info = read_info(reader)
    line = bytes(reader.fixed(info.size))
    return info.origin, info.feedtype, info.sequence, info.identifier, len(line), line[:-21]  # less the version


@pytest.mark.unidata_ldm
def test_feeds_are_named_as_ldm_names_them(ldm):
    feeds = [f"FT{bit}" for bit in range(31)] + ["IDS|DDPLUS", "WMO", "HDS|IDS", "NPORT|EXP", "FSL|NMC|UNIDATA"]
    (ldm.home / "product").write_text("1")
    for feed in feeds:
        ldm.run("pqinsert", "-i", "-f", feed, "-p", f"<{feed}>", "product")
    names = re.findall(r"(\S+) 000  <(\S+)>", ldm.run("pqcat", "-v", "-l", "-", "-i", "0"))
    assert names == [(name_feed(parse_feedtype(feed)), feed) for feed in feeds]


@pytest.mark.unidata_ldm
def test_a_real_collector_files_our_reports_and_its_absence_disturbs_nothing(ldm, launch, upstream):
    scan, later = Scan(), Scan(number=155, stamp="20260101155000")
    created = time.time() - 5
    upstream.send(*(item._replace(created=created) for item in [*scan.items, scan[2]]))
    config = f'rtstats = {{address = "{ldm.address}", interval = 0.2, hostname = "node.example.org"}}'
    daemon = launch.daemon(upstream, config=config)
    launch.wait_for_files({scan.name: scan.whole})
    assert "cannot connect" in eventually(lambda: daemon.problems("rtstats"))[0]["cause"]
    ldm.serve(f'ACCEPT EXP ^rtstats {LOOPBACK}\nEXEC "pqact"\n', "EXP\t^rtstats-.*/(.*)/(.*)/\tFILE\t-flush \\1-\\2\n")

    def last_line():
        return files_in(ldm.data).get("node.example.org-NEXRAD2", b"\n").decode().splitlines()[-1].split()

    ldm.until(last_line)
    assert last_line()[2:7] == ["node.example.org", "NEXRAD2", "test_v_127.0.0.1", "5", str(len(scan.whole))]
    assert 5 <= float(last_line()[7]) < 60
    upstream.send(*(item._replace(created=created) for item in later.items))
    ldm.until(lambda: last_line()[5] == "10")  # running totals
    assert not daemon.problems("rtstats") and not (launch.data / ".ldmingest/queue").exists()


@pytest.mark.unidata_ldm
def test_each_collector_gets_its_own_reports_and_one_that_is_down_holds_up_no_other(ldm_sites, launch, upstream):
    down, radar, text = (ldm_sites(name) for name in ("down", "radar", "text"))
    for collector in (radar, text):
        collector.serve(f'ACCEPT EXP ^rtstats {LOOPBACK}\nEXEC "pqact"\n', "EXP\t^rtstats.*/(.*)/\tFILE\t-flush \\1\n")
    upstream.send(*Scan().items, Item("SAUS", b"report", parse_feedtype("IDS")))
    feeds = {down: "ANY", radar: "NEXRAD2", text: "IDS"}
    sections = [f'{{address = "{site.address}", feed = "{feed}", interval = 0.2}}' for site, feed in feeds.items()]
    request = f'upstream = [{{address = "{upstream.address}", feed = "ANY"}}]'
    daemon = launch.daemon(config=f"{request}\nrtstats = [{', '.join(sections)}]")
    for collector in (radar, text):
        collector.until(lambda: any(files_in(collector.data).values()))  # noqa: B023
        ((feed, lines),) = files_in(collector.data).items()
        assert feed == feeds[collector] and re.fullmatch(rb"\d+\.\d+\.\d+-ldmingest", lines.split()[-1])
    (problem,) = daemon.problems("rtstats")
    assert down.address in problem["what"]


@pytest.mark.unidata_ldm
def test_insert_pushes_to_a_real_ldm(ldm, launch):
    ldm.serve(f'ACCEPT EXP ^good {LOOPBACK}\nEXEC "pqact"\n', "EXP\t^([^_].*)\tFILE\t-close \\1\n")
    files = {"good-small": b"12345", "bad": b"6", "good-large": bytes(range(256)) * 8000 + b"!"}
    for name, data in files.items():
        (launch.folder / name).write_bytes(data)
    done = launch.run("insert", "--to", ldm.address, *files)
    assert done.returncode == 1 and "bad: " in done.stderr and "sent 2 products" in done.stdout
    del files["bad"]
    ldm.until(lambda: files_in(ldm.data) == files)
    refused = launch.run("insert", "--to", ldm.address, "-f", "NEXRAD2", "bad")
    assert refused.returncode == 1 and "ACCEPT" in refused.stderr


@pytest.mark.unidata_ldm
def test_insert_and_queue_answer_as_pqinsert_and_pqcat_do(ldm, launch):
    launch.daemon(config="queue.always = true")
    for name, data in {"a": b"<1>", "b": b"<22>", "empty": b""}.items():
        (launch.folder / name).write_bytes(data)

    def status_of_pqinsert(files):
        try:
            ldm.run("pqinsert", *files)
        except RuntimeError as error:
            return int(re.search(r"status (\d+)", str(error))[1])
        return 0

    for names, status in {"a": 0, "a b": 4, "a missing empty": 3}.items():
        files = [launch.folder / name for name in names.split()]
        assert (launch.run("insert", *files).returncode, status_of_pqinsert(files)) == (status, status)
    assert launch.run("queue", "--cat").stdout == ldm.run("pqcat", "-l", "/dev/null", "-i", "0") == "<1><22>"
