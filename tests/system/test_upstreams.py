"""Long lists of sites, equal requests, dead addresses, clock steps and failover."""

import asyncio
import socket
import time
from dataclasses import replace
from unittest.mock import Mock

import ldmingest
from ldmingest.config.sections import Mode, Upstream
from ldmingest.config.settings import Config
from ldmingest.ingest.stats import Stats
from ldmingest.ldm.session import Session
from ldmingest.runtime.address import Address
from ldmingest.runtime.clock import Clock
from ldmingest.runtime.gate import Gate
from ldmingest.runtime.problems import Problems
from ldmingest.sources.ldm.link import Link
from ldmingest.sources.ldm.upstreams import Upstreams
from tests.support.processes import eventually
from tests.support.radar import Scan

SCAN, NEXT = Scan(), Scan(stamp="20260101154900", number=155)


def sites(count):
    return [f"K{number:03d}" for number in range(count)]


def test_any_number_of_sites(launch, upstream):
    scans = [Scan(site, count=2) for site in sites(301)]
    upstream.send(*(item for scan in scans for item in scan.items))
    daemon = launch.daemon(upstream, config='sites = ["KTLX"]\noutput.fsync = false')
    daemon.wait_for("upstream connected")
    for count, links in [(48, 1), (49, 2), (205, 5), (300, 1)]:
        asked = len(upstream.requests)
        launch.config(f"sites = {sites(count)}\noutput.fsync = false")
        daemon.reload()
        launch.wait_for_files({scan.name: scan.whole for scan in scans[:count]})
        eventually(lambda links=links: upstream.links == links)
        assert (len(upstream.requests) - asked, daemon.problems("upstream")) == (links, [])


async def test_the_api_takes_any_number_of_sites(upstream):
    upstream.send(*(Scan(site)[1] for site in sites(205)))
    stream = ldmingest.records(upstream.address, sites=sites(205))
    assert sorted([(await anext(stream)).key.volume.site for _ in range(205)]) == sites(205)
    await stream.aclose()


def test_two_equal_requests_stop_ending_each_other(launch, upstream):
    daemons = [launch.daemon(upstream, flags=["--data-dir", name]) for name in ("a", "b")]
    (problem, *_) = eventually(lambda: [p for d in daemons for p in d.problems("upstream") if "equal" in p["cause"]])
    assert 'pattern = "(.*)"' in problem["cure"]
    time.sleep(1.0)
    asked = len(upstream.requests)
    time.sleep(1.5)
    assert (len(upstream.requests), upstream.links) == (asked, 1)


async def test_an_address_that_drops_packets_holds_up_no_other(upstreams, monkeypatch):
    """A listener whose queue of connections is full ignores new ones."""
    upstream = upstreams()
    with socket.create_server(("127.0.0.2", upstream.port), backlog=0), socket.socket() as filler:
        filler.connect(("127.0.0.2", upstream.port))
        found = [(socket.AF_INET, socket.SOCK_STREAM, 6, "", (f"127.0.0.{n}", upstream.port)) for n in (2, 1)]
        monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found)
        link = Link(Session(1000), Gate(), timeout=10)
        await link.connect(Address("two.addresses.invalid", upstream.port))
        eventually(lambda: upstream.links == 1)
        link.close()


def test_a_clock_that_was_hours_ahead_at_connect_costs_no_data(launch, upstream, faults):
    faults.set(clock_error=5 * 3600)
    upstream.send(*SCAN.items)
    daemon = launch.daemon(upstream, env=faults.env)
    daemon.wait_for("upstream connected")
    assert upstream.requests[0]["from"] > time.time()
    faults.set(clock_error=0)
    launch.wait_for_files({SCAN.name: SCAN.whole})


def test_a_dead_upstream_is_a_problem_until_it_is_back(launch, upstreams):
    first = upstreams()
    daemon = launch.daemon(first)
    daemon.wait_for("upstream connected")
    first.close()
    (problem,) = eventually(lambda: daemon.problems("upstream"))
    assert ("refused" in problem["cause"], "LDM is running" in problem["cure"]) == (True, True)
    assert daemon.metric("problems", area="upstream") == 1
    upstreams(port=first.port)
    eventually(lambda: not daemon.problems("upstream"))


def test_a_standby_takes_over_without_a_gap_and_lets_go(launch, upstreams):
    main, spare = upstreams(), upstreams()
    config = f"""
        [[upstream]]
        name = "main"
        address = "{main.address}"
        [[upstream]]
        address = "{spare.address}"
        mode = "standby"
        failover_after = "2s"
        hold_down = "0.5s"
    """

    def standby():
        return daemon.json("api/status")["standbys"][0]

    def keeping_main_busy(condition):
        filler = Scan("KFWS")[1]
        return eventually(lambda: main.send(filler) or condition())

    main.send(*SCAN.items[:3])
    spare.send(*SCAN.items, *NEXT.items)
    daemon = launch.daemon(config=config, flags=["--sites", "KTLX,KFWS"])
    keeping_main_busy(lambda: standby()["reason"] == "main is well")
    assert (spare.requests, daemon.problems("upstream"), daemon.metric("upstream_standing_by")) == ([], [], 1)
    main.close()
    stopped = time.time()
    launch.wait_for_files({SCAN.name: SCAN.whole, NEXT.name: NEXT.whole})
    assert stopped - 120 < spare.requests[0]["from"] < stopped - 30
    assert (standby()["active"], standby()["reason"]) == (True, "main is down")
    main = upstreams(port=main.port)
    keeping_main_busy(lambda: not standby()["active"] and spare.links == 0)


async def test_a_chain_of_standbys_asks_from_where_the_data_stopped_and_a_reload_wakes_none(upstreams, monkeypatch):
    monkeypatch.setattr(Upstreams, "_seconds_between_looks", lambda _: 0)
    servers = main, dead, spare = upstreams(), upstreams(), upstreams()
    dead.close()
    first, *standbys = (Upstream(Address("127.0.0.1", server.port), server.address) for server in servers)
    standbys = [replace(standby, mode=Mode.STANDBY, failover_after=1.0) for standby in standbys]
    stats, gate = Stats(), Gate()
    sink = Mock(gate=gate, deliver=lambda product, source, _position: source.count(product.info, time.time()))

    async def until(condition):
        await asyncio.to_thread(eventually, condition)

    chain = Upstreams(Config(), sink, stats, Clock(), Problems(), lambda _: None)
    await chain.use([first, *standbys], ())
    running = asyncio.create_task(chain.run())
    await until(lambda: main.send(SCAN[1]) or stats.sources[first.name].products)
    await chain.use([replace(first, timeout=99), *standbys], ())
    assert [standby.active for standby in chain.standbys()] == [False, False]
    await until(lambda: len(main.requests) == 2 and main.links == 1)
    products = stats.sources[first.name].products
    await until(lambda: main.send(SCAN[1]) or stats.sources[first.name].products > products)
    main.close()
    await until(lambda: spare.requests)
    assert time.time() - 120 < spare.requests[0]["from"] < time.time() - 60
    assert chain.standbys()[1].reason == f"{main.address} is down and {dead.address} is down"
    running.cancel()
    await asyncio.wait([running])


def test_a_standby_needs_something_to_stand_by_for(launch):
    refused = launch.run("check", *launch.config('[[upstream]]\naddress = "127.0.0.1"\nmode = "standby"'))
    assert (refused.returncode, "config.toml:3: a standby needs" in refused.stderr) == (2, True)
