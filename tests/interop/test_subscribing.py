"""Subscribing to a real ldmd at full size."""

import pytest

from benchmarks.unidata import FILE_ENTRY
from ldmingest.level2.stations import STATIONS
from tests.support.processes import eventually, files_in, free_port
from tests.support.radar import Scan

pytestmark = pytest.mark.unidata_ldm

SITES = sorted(STATIONS)[:205]


def test_watch_takes_205_sites(launch, ldm):
    ldm.insert(*(Scan(site)[1] for site in SITES), Scan("KXXX")[1])
    ldm.serve()
    watched = launch.run("watch", ldm.address, "--sites", ",".join(SITES), "--count", "205", "--backlog", "10m")
    assert sorted(line.split("/")[1] for line in watched.stdout.splitlines()) == SITES


def test_205_sites_come_whole_while_one_folder_is_unwritable_and_a_broker_is_dead(launch, ldm):
    blocked, *others = scans = [Scan(site, count=3) for site in SITES]
    ldm.insert(*(item for scan in [*scans, Scan("KXXX")] for item in scan.items))
    ldm.serve()
    launch.data.mkdir()
    (launch.data / blocked.site).symlink_to(launch.folder / "unmounted/radar")
    config = f'[[mqtt]]\naddress = "127.0.0.1:{free_port()}"'
    daemon = launch.daemon(ldm, config=config, flags=["--sites", ",".join(SITES)])
    eventually(lambda: daemon.metric("volumes_total", outcome="complete") == 204)
    assert {scan.name: (launch.data / scan.name).read_bytes() for scan in others} == {s.name: s.whole for s in others}
    eventually(lambda: {"folder", "output"} <= {problem["area"] for problem in daemon.problems()})
    assert daemon.metric("products_received_total") == 3 * 205
    (launch.folder / "unmounted/radar").mkdir(parents=True)
    eventually(lambda: not daemon.problems("folder"), 90)
    eventually(lambda: daemon.metric("volumes_total") == 205)
    assert (launch.data / blocked.name).read_bytes() == blocked.whole


def test_a_real_ldm_with_an_equal_request_is_recognised_and_gets_its_products(launch, ldm_sites):
    """It takes two minutes, because LDM waits one before it dials again."""
    source, neighbour = ldm_sites("source"), ldm_sites("neighbour")
    source.serve()
    table = FILE_ENTRY.replace("FILE", "FILE\t-close")
    neighbour.start_ldmd(f'REQUEST NEXRAD2 ".*" {source.address}\nEXEC "pqact"\n', table, free_port())
    eventually(lambda: "feeder" in source.log or "topo" in source.log)
    daemon = launch.daemon(source)
    daemon.wait_for("upstream connected")
    sent = [Scan(site) for site in SITES[:120]]
    source.insert(*(item for scan in sent for item in scan.items))
    scans = {scan.name: scan.whole for scan in sent}
    source.until(lambda: launch.files() == scans)
    eventually(lambda: neighbour.wake() or files_in(neighbour.data) == scans, 200)
    (problem,) = eventually(lambda: daemon.problems("upstream"), 100)
    assert "parentheses" in problem["cure"]
