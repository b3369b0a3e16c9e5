"""What an earlier release stored must open whole. Never change an archive: add one for each new format.

`python -m tests.system.test_stored_formats` writes the archive of the current format, from made-up records.
"""

import json
import os
import shutil
import tempfile
from pathlib import Path

import pytest

from ldmingest.store.queue import ProductQueue
from ldmingest.store.state import FORMAT_VERSION
from tests.support.paths import DATA
from tests.support.processes import Launcher, eventually
from tests.support.queued import entries_of
from tests.support.radar import Item, Scan, pipe_stream
from tests.support.upstream import Upstream

ARCHIVES = DATA / "stored"
WHOLE, PARTIAL, OPEN = (Scan(site) for site in ("KAAA", "KBBB", "KCCC"))
STORED = [*WHOLE.items, WHOLE.model, *PARTIAL.without(2), OPEN[1], OPEN[4]]
# From format 2 on these come first, so that the queue has sealed segments, and signatures whose data is gone.
FILLERS = [Item(f"filler {number}", bytes(5000), created=1_767_225_600) for number in range(30)]
# Until `go` exists the programs hang, which leaves events in the outbox and products in a backlog.
CONFIG = """
retention.ledger_age = "5000w"
queue.max_size = "64KiB"
pqact = {file = "pqact.conf", order = "record", wait_limit = 0.1}
[[command]]
run = ["sh", "-c", 'test -e ../go || exec sleep 5; echo "$1" >>commanded', "sh", "{site}"]
"""
PQACT = """NEXRAD2\t/KCCC/\tFILE\tfiled
NEXRAD2\t/KAAA/.*/[SE]/\tEXEC\t-wait sh -c "test -e ../go || exec sleep 5; echo ran >>executed"
NEXRAD2\t/KBBB/.*/S/\tEXEC\ttest -e ../go
"""


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_state_directory_is_taken_up(launch, version):
    shutil.unpack_archive(ARCHIVES / f"format-{version}.zip", launch.data)
    (launch.folder / "pqact.conf").write_text(PQACT)
    (launch.folder / "go").touch()
    listed = json.loads(launch.run("volumes", "--json").stdout)
    assert [(v["site"], v["outcome"], v["missing"]) for v in listed] == [
        ("KAAA", "complete", []),
        ("KBBB", "partial", [2]),
    ]
    (launch.data / WHOLE.name).unlink()
    stream = pipe_stream([*WHOLE.items, OPEN[1], PARTIAL[2], *OPEN.without(1, 4)])
    assert launch.run("pipe", *launch.config(CONFIG), stdin=stream).returncode == 0
    files = launch.files()
    assert sorted(files.pop("commanded").split()) == [b"KAAA", b"KBBB", b"KCCC"]
    assert files == {
        WHOLE.name.replace(".raw", ".mdm"): WHOLE.model.data,
        PARTIAL.name: PARTIAL.whole,
        OPEN.name: OPEN.whole,
        "filed": OPEN.whole,
        "executed": b"ran\n",
    }
    assert (launch.data / ".ldmingest/FORMAT").read_text() == f"{FORMAT_VERSION}\n"


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_a_stored_queue_has_its_products_and_knows_their_signatures(launch, version):
    shutil.unpack_archive(ARCHIVES / f"format-{version}.zip", launch.data)
    assert launch.run("pipe", stdin=pipe_stream([FILLERS[0], *STORED, OPEN[2]])).returncode == 0
    queue = ProductQueue.look(str(launch.data / ".ldmingest/queue"))
    entries = entries_of(queue)
    held = [(entry.info.identifier, bytes(data)) for entry, data in zip(entries, queue.read(entries), strict=True)]
    sent = [(item.identifier, item.data) for item in (*FILLERS, *STORED, OPEN[2])]
    assert len(STORED) + 5 < len(held) < len(FILLERS) and held == sent[-len(held) :]


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_stored_failures_can_be_run_again_and_a_ledger_from_before_them_is_read(launch, version):
    shutil.unpack_archive(ARCHIVES / f"format-{version}.zip", launch.data)
    (story,) = json.loads(launch.run("why", "/KBBB/.*/S/", "--json").stdout)["products"]
    assert [entry["result"] for entry in story["entries"]] == (["failed"] if version > 2 else [])
    (launch.folder / "pqact.conf").write_text(PQACT)
    (launch.folder / "go").touch()
    assert launch.run("pipe", *launch.config(CONFIG)).returncode == 0
    done = launch.run("rerun", "--failed")
    assert (done.returncode, "pqact.conf: 1 product done" in done.stdout) == (0, version > 2)


def write_archive(launch):
    (launch.folder / "pqact.conf").write_text(PQACT)
    upstream = Upstream(filters=False)
    upstream.send(*FILLERS, *STORED[:-2])
    sleep = launch.folder / "sleep"  # which outlasts the stop, however slow the machine
    sleep.write_text(f"#!/bin/sh\nexec {shutil.which('sleep')} 100\n")
    sleep.chmod(0o755)
    environment = {"LDMINGEST_ASSEMBLY_GAP_TIMEOUT": "1.5", "PATH": f"{launch.folder}:{os.environ['PATH']}"}
    daemon = launch.daemon(upstream, config=CONFIG, env=environment)
    daemon.wait_for("volume partial")
    upstream.send(*STORED[-2:])
    eventually(lambda: daemon.metric("records_total") == len(STORED) and "filed" in launch.files())
    assert daemon.stop() == 0
    shutil.make_archive(ARCHIVES / f"format-{FORMAT_VERSION}", "zip", launch.data)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_archive(Launcher(Path(folder)))
