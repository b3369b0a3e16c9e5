"""`/data/` and `/polling/` as their clients use them, also while one radar's folder is in trouble."""

import os
import re
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.processes import eventually
from tests.support.radar import Scan

WHOLE, LIVE = Scan(stamp="20260101100000", number=1), Scan(stamp="20260101101000", number=2)
OTHER = Scan("KFWS")
# As on a file server that has gone: every look into KFWS waits for as long as the file `hang` exists.
HANGING = """
import os, time
from ldmingest.ingest import polling
from ldmingest.runtime import hangs

def hanging(call):
    def look(path, *more, **options):
        while "KFWS" in str(path) and os.access("hang", os.F_OK):
            time.sleep(0.05)
        return call(path, *more, **options)
    return look

os.stat, os.lstat, os.scandir = map(hanging, (os.stat, os.lstat, os.scandir))
hangs._PATIENCE_SECONDS, polling._RETRY_SECONDS = 1.5, 0.2
import ldmingest.__main__
"""


def poll_as_supercell_wx(daemon, base):
    """It joins with a slash whatever the base ends in, and fetches each name that holds a date and a time."""
    config = daemon.get(f"{base}/config.cfg")[1].decode()
    (list_file,) = re.findall("ListFile: (.*)", config)
    fetched = {}
    for site in re.findall("Site: (.*)", config):
        for line in daemon.get(f"{base}/{site}/{list_file}")[1].decode().splitlines():
            size, name = line.split()
            body = fetched[re.search(r"\d{8}_\d{4}", name)[0]] = daemon.get(f"{base}/{site}/{name}")[1]
            assert len(body) == int(size)
    return fetched


@pytest.mark.parametrize("layout", ["gr", "aws"])
def test_the_polling_root_lists_only_whole_volumes(launch, upstream, layout):
    holed = Scan(stamp="20260101095000", number=999)
    upstream.send(*holed.without(2), *WHOLE.items, WHOLE.model, *LIVE.without(5))
    daemon = launch.daemon(upstream, flags=["--layout", layout], config="[assembly]\ngap_timeout = 0.3")
    daemon.wait_for("volume partial")
    path = daemon.wait_for("volume complete")["path"]
    for base in ("polling", "polling/"):
        assert poll_as_supercell_wx(daemon, base) == {"20260101_1000": WHOLE.whole}
    assert daemon.get("polling/KTLX/KTLX_20260101_101000.ar2v")[0] == 404
    if layout == "gr":
        live = LIVE.joined(1, 2, 3, 4)
        assert poll_as_supercell_wx(daemon, "data/") == {"20260101_1000": WHOLE.whole, "20260101_1010": live}
    (launch.data / path).unlink()
    upstream.send(LIVE[5])
    eventually(lambda: poll_as_supercell_wx(daemon, "polling") == {"20260101_1010": LIVE.whole})


def test_data_lists_sizes_and_times_and_answers_conditional_requests(launch, upstream):
    upstream.send(*WHOLE.items)
    daemon, path = launch.daemon(upstream), f"data/{WHOLE.name}"
    daemon.wait_for("volume complete")
    os.utime(launch.data / WHOLE.name, (1767261900, 1767261900))
    row = f'title="{len(WHOLE.whole)} bytes">{len(WHOLE.whole) / 1000:.3g} kB<td>2026-01-01 10:05:00'
    assert row in daemon.get("data/KTLX/")[1].decode()
    headers = daemon.get(path)[2]
    assert headers["Last-Modified"] == "Thu, 01 Jan 2026 10:05:00 GMT"
    cases = [
        ({"If-None-Match": headers["ETag"]}, 304, b""),
        ({"If-Modified-Since": headers["Last-Modified"]}, 304, b""),
        ({"If-Modified-Since": "Thu, 01 Jan 2026 10:04:00 GMT"}, 200, WHOLE.whole),
        ({"Range": "bytes=-7", "If-Range": headers["ETag"]}, 206, WHOLE.whole[-7:]),
        ({"Range": "bytes=-7", "If-Range": '"another"'}, 200, WHOLE.whole),
    ]
    for asked, *answer in cases:
        assert list(daemon.get(path, **asked)[:2]) == answer
    assert daemon.get(path, **{"If-Match": '"another"'})[0] == 412


def web_problems(daemon):
    return {problem["subject"] for problem in daemon.json("api/status")["problems"] if problem["area"] == "web"}


def test_a_hung_folder_stops_neither_http_nor_other_polling_files(launch, upstream):
    (launch.data / "KFWS").mkdir(parents=True)
    (launch.data / "KFWS/KFWS_20260101_090000.ar2v").write_bytes(OTHER.whole)
    (launch.folder / "hang").touch()
    flags = ["--layout", "gr", "--http", "127.0.0.1:0", "--upstream", upstream.address]
    daemon = launch.spawn(sys.executable, "-c", HANGING, "run", *flags)
    daemon.wait_for("started")
    upstream.send(*WHOLE.items)
    with ThreadPoolExecutor(40) as clients:
        stuck = [clients.submit(daemon.get, "data/KFWS/dir.list") for _ in range(40)]
        eventually(lambda: "KTLX/dir.list" in launch.files())
        assert [daemon.get(path)[0] for path in ("data/", "data/config.cfg", "data/KTLX/dir.list")] == [200] * 3
        assert {request.result()[0] for request in stuck} == {503}
    eventually(lambda: web_problems(daemon) == {"/data/KFWS", "KFWS/dir.list"})
    (launch.folder / "hang").unlink()
    eventually(lambda: not web_problems(daemon))
    assert daemon.get("data/KFWS/dir.list")[1] == (launch.data / "KFWS/dir.list").read_bytes()
    (launch.folder / "hang").touch()
    assert daemon.get("data/KFWS/")[0] == 503
    assert daemon.stop() == 0


def test_a_list_that_cannot_be_written_holds_up_no_other(launch, upstream):
    (launch.data / "KFWS/dir.list").mkdir(parents=True)
    upstream.send(*OTHER.items, *WHOLE.items)
    daemon = launch.daemon(upstream, flags=["--layout", "gr"])
    eventually(lambda: web_problems(daemon) == {"KFWS/dir.list"})
    eventually(lambda: (launch.data / "KTLX/dir.list").exists() and "KTLX" in (launch.data / "config.cfg").read_text())
