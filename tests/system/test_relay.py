"""The LDM port of a whole daemon."""

import contextlib
import signal
import socket
import time

import pytest

from tests.support.downstream import ANY, DENIED, EXP, Client, wanted
from tests.support.processes import eventually
from tests.support.radar import Item, Scan
from tests.support.upstream import call, hereis, marked, receive, reply

SCAN = Scan()
SERVER = '[server]\nlisten = "127.0.0.1:0"\n'


@pytest.fixture
def connect():
    with contextlib.ExitStack() as stack:

        def connect(daemon, source="127.0.0.1"):
            address = eventually(lambda: daemon.lines("serving downstreams") or daemon.lines("taking pushed"))
            return stack.enter_context(contextlib.closing(Client(address[0]["address"], source)))

        yield connect


def push(client, *items):
    assert client.call(5, wanted((ANY, ".*"))) == reply(7, 0, ANY)
    client.link.sendall(b"".join(marked(hereis(item)) for item in items) + marked(call(0)))


def test_products_of_all_sources_are_relayed_once_and_rules_reload_in_place(launch, upstream, connect):
    settings = SERVER + 'accept = ["127.0.0.1"]\nmax_connections = 1\nallow = ["127.0.0.1"%s]'
    daemon = launch.daemon(upstream, config=settings % ', "127.0.0.2"')
    kept, dropped = connect(daemon).subscribe(), connect(daemon, "127.0.0.2").subscribe()
    upstream.send(SCAN[1], SCAN[2])
    assert [got[1:] for got in dropped.take(2)] == [
        ("test_v_127.0.0.1", len(SCAN[n].data), SCAN[n].data) for n in (1, 2)
    ]
    pusher, second_pusher = connect(daemon), connect(daemon)
    push(pusher, SCAN[2], SCAN[3])
    assert receive(pusher.link) == reply(7)
    with pytest.raises(ConnectionError):
        push(second_pusher)
    eventually(lambda: daemon.metric("downstream_products_total", downstream="127.0.0.2", request="ANY .*") == 3)

    launch.config(settings % "")
    assert daemon.reload()["event"] == "reloaded"
    assert dropped.is_closed_by_peer()
    upstream.send(SCAN[4])
    assert kept.names(4) == [item.identifier for item in SCAN.items[:4]]
    assert connect(daemon, "127.0.0.2").ask()[4:] == DENIED
    assert daemon.wait_for("not allowed")["cure"] == (
        'add "127.0.0.2" to allow in [server] (in ldmd.conf, put first: ALLOW ANY ^127[.]0[.]0[.]2$)'
    )
    eventually(lambda: [each["products"] for each in daemon.json("api/status")["downstreams"]] == [4])
    assert (len(daemon.lines("upstream connected")), daemon.stop()) == (1, 0)


def test_a_push_of_a_feed_that_is_not_accepted_is_a_refusal(launch, connect):
    daemon = launch.daemon(config=SERVER + 'rule = [{hosts = "^127", feed = "NEXRAD2"}]')
    assert connect(daemon).call(5, wanted((EXP, ".*"))) == reply(7, 3)
    refusals = daemon.json("api/status")["server"]["refusals"]
    assert [(each["reason"], each["request"]) for each in refusals] == [("push", "EXP .*")]


def test_a_push_is_acknowledged_only_once_it_is_durable(launch, faults, connect):
    daemon = launch.daemon(config=SERVER + 'accept = ["127.0.0.1"]', env=faults.env)
    pusher = connect(daemon)
    faults.set(sync_seconds=0.4)
    began = time.monotonic()
    push(pusher, *SCAN.items[:3])
    assert receive(pusher.link) == reply(7)
    assert time.monotonic() - began > 0.4
    daemon.stop(signal.SIGKILL)
    push(connect(launch.daemon(config=SERVER + 'accept = ["127.0.0.1"]')), *SCAN.items[3:])
    launch.wait_for_files({SCAN.name: SCAN.whole})


def test_a_stop_does_not_acknowledge_what_a_slow_disk_has_not_synced(launch, faults, connect):
    daemon = launch.daemon(config=SERVER + 'accept = ["127.0.0.1"]', env=faults.env)
    pusher = connect(daemon)
    faults.set(sync_seconds=60)
    push(pusher, Item("bulletin", b"text", 1 << 30))
    eventually(lambda: daemon.metric("products_received_total"))
    daemon.popen.terminate()
    assert pusher.link.recv(100) == b""


def test_a_port_that_is_in_use_can_be_a_problem_until_a_reload(launch, upstream, connect):
    with socket.create_server(("127.0.0.1", 0)) as other_program:
        settings = f'[server]\nlisten = "127.0.0.1:{other_program.getsockname()[1]}"\nallow = ["127.0.0.1"]\n'
        refused = launch.run("run", *launch.config(settings), "--http", "127.0.0.1:0")
        assert (refused.returncode, "another program" in refused.stderr) == (1, True)
        daemon = launch.daemon(upstream, config=settings + "wait_for_port = true")
        upstream.send(*SCAN.items)
        launch.wait_for_files({SCAN.name: SCAN.whole})
        (problem,) = daemon.problems("relay")
    launch.follow(problem["cure"])
    assert len(connect(daemon).subscribe().take(5)) == 5
    eventually(lambda: not daemon.problems("relay"))


def test_control_characters_in_a_downstreams_pattern_are_spelled_out_in_the_metrics(whole_node):
    with contextlib.closing(Client(whole_node.wait_for("serving downstreams")["address"])) as downstream:
        downstream.subscribe("a\x1b[2J]\r\x07")
        eventually(lambda: whole_node.metric("downstream_connected") == 2)
        scrape = whole_node.get("metrics")[1].decode()
    assert r"a\\x1b[2J]\\r\\x07" in scrape and scrape.replace("\n", "").isprintable()
