"""A daemon with every service in use, and something to show in each."""

from contextlib import closing

import pytest

from .buckets import FakeBucket
from .downstream import Client
from .processes import eventually, free_port
from .radar import REPEATING, Scan, repeating

CONFIG = """
sites = ["KTLX"]
upstream = [
    {{address = "{upstream}", name = 'a "quoted" \\name'}},
    {{address = "127.0.0.1:{nobody}", mode = "standby"}},
]
assembly.gap_timeout = 0.2
retention.max_size = "1GB"
command = [{{run = ["true"]}}]
pqact.file = "pqact.conf"
scour.file = "scour.conf"
queue.max_size = "100MB"
server = {{listen = "127.0.0.1:0", allow = ["127.0.0.1"]}}
rtstats = {{address = "127.0.0.1:{nobody}", hostname = "node.example.edu"}}
bucket.endpoint = "{bucket}"
archive = {{endpoint = "{bucket}", backfill = true, max_age = "9000d"}}
"""


def _has_shown_everything(daemon):
    status = daemon.json("api/status")
    lists = (status["downstreams"], status["server"]["refusals"], status["lost"]["newest"], status["disks"])
    counts = (status["outputs"][0]["delivered"], status["volumes"]["partial"], daemon.metric("downstream_connected"))
    return all(lists) and all(counts) and status["backfill"]["gaps"] and status["radars"][0]["health"]


@pytest.fixture
def whole_node(launch, upstream):
    (launch.folder / "pqact.conf").write_text("ANY\t.*\tNOOP\n")
    (launch.folder / "scour.conf").write_text(f"{launch.folder}/decoded 1\n")
    upstream.send(*Scan().items, *Scan(stamp="20260101155400", number=156).without(3))
    upstream.send(*repeating(stamp="20260101155900", number=157, cuts=REPEATING[:1]))
    with closing(FakeBucket()) as bucket:
        config = CONFIG.format(upstream=upstream.address, nobody=free_port(), bucket=bucket.endpoint)
        daemon = launch.daemon(config=config)
        address = daemon.wait_for("serving downstreams")["address"]
        with closing(Client(address)) as downstream, closing(Client(address, source="127.0.0.2")) as stranger:
            downstream.subscribe()
            stranger.ask()
            eventually(lambda: _has_shown_everything(daemon))
            yield daemon
        daemon.stop()
