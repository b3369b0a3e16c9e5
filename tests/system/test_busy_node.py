"""Stops and re-execs of a node that does everything at once: a feed, pushes, pqact, a downstream and an output."""

import contextlib

import pytest

from tests.support.downstream import ANY, Client, wanted
from tests.support.processes import eventually
from tests.support.radar import Item, Scan
from tests.support.upstream import call, hereis, marked, receive, reply

TABLE = """\
ANY\t^TEXT\tFILE\tfiled
ANY\t^TEXT\tPIPE\tsh -c "cat >>piped"
ANY\t^TEXT\tPIPE\t-close sh -c "cat >>closed"
"""
CONFIG = """
pqact.file = "pqact.conf"
upstream = [{address = "%s", feed = "ANY"}]
server = {listen = "127.0.0.1:0", accept = ["127.0.0.1"], allow = ["127.0.0.1"]}
command = [{run = ["sh", "-c", 'echo "$1" >>commanded', "sh", "{site}"]}]
"""
SCANS = [Scan(f"K{number:03d}") for number in range(3)]
BULLETINS = [Item(f"TEXT {number}", b"line-%02d\n" % number, feedtype=1) for number in range(30)]


def connect(daemon):
    return contextlib.closing(Client(daemon.lines("serving downstreams")[-1]["address"]))


@pytest.mark.parametrize("interruption", ["stop with 2 s syncs", "re-exec"])
def test_nothing_is_lost_or_repeated(launch, upstream, faults, interruption):
    (launch.folder / "pqact.conf").write_text(TABLE)
    config = CONFIG % upstream.address
    daemon = launch.daemon(config=config, env=faults.env)
    daemon.wait_for("serving downstreams")
    with connect(daemon) as downstream, connect(daemon) as pusher:
        downstream.subscribe()
        upstream.send(*SCANS[0].items, *SCANS[1].items[:2], *BULLETINS[:10])
        eventually(lambda: daemon.metric("products_received_total") == 17)
        assert pusher.call(5, wanted((ANY, ".*"))) == reply(7, 0, ANY)
        pusher.link.sendall(b"".join(marked(hereis(item)) for item in [*SCANS[2].items, *BULLETINS[10:20]]))
        pusher.link.sendall(marked(call(0)))
        assert receive(pusher.link) == reply(7)
        relayed = downstream.names(5)
        faults.set(sync_seconds=0.05 if interruption == "re-exec" else 2)
        upstream.send(SCANS[1][3], *BULLETINS[20:25])
        eventually(lambda: daemon.metric("products_received_total") == 38)
        if interruption == "re-exec":
            launch.config(f'output.extras = "drop"{config}')
            assert daemon.reload()["event"] == "started"
            eventually(lambda: len(daemon.lines("serving downstreams")) == 2)
        else:
            assert daemon.stop() == 0
            daemon = launch.daemon(config=config)
            daemon.wait_for("serving downstreams")
    upstream.send(*SCANS[1].items[3:], *BULLETINS[25:])
    with connect(daemon) as downstream:
        relayed += downstream.subscribe(after=SCANS[0][5].signature).names(40)
    assert sorted(relayed) == sorted(i.identifier for i in [*BULLETINS, *(i for scan in SCANS for i in scan.items)])

    lines = [bulletin.data.strip() for bulletin in BULLETINS]
    expected = dict.fromkeys(["filed", "piped", "closed"], lines) | {"commanded": [s.site.encode() for s in SCANS]}

    def written():
        return {name: sorted(data.split()) for name, data in launch.files().items() if name in expected}

    eventually(lambda: all(len(written().get(name, ())) >= len(expected[name]) for name in expected))
    assert (daemon.problems(), daemon.stop()) == ([], 0)
    assert written() == expected
    assert launch.files()["filed"].split() == lines
    assert [launch.files()[scan.name] for scan in SCANS] == [scan.whole for scan in SCANS]
