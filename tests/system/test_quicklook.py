"""Pictures from a running daemon, and from `inspect`."""

import gzip
import io
import json
import sys
from pathlib import Path

from PIL import Image

from tests.support.processes import eventually
from tests.support.radar import Scan, content, simulated

FIRST, SECOND = simulated(), simulated(stamp="20260101155000", number=155)
LEGACY = Path(__file__).parents[1] / "data/legacy"
WITHOUT_NUMPY = "import sys; sys.modules['numpy'] = sys.modules['PIL'] = None; import ldmingest.__main__"


def size_of(png):
    return Image.open(io.BytesIO(png)).size


def test_a_radars_picture_follows_its_newest_lowest_sweep(launch, upstream):
    daemon, sent = launch.daemon(upstream), []

    def after(*items):
        sent.extend(items)
        upstream.send(*items)
        eventually(lambda: daemon.metric("records_total") == len(sent))
        status, _, headers = daemon.get("quicklook/KTLX.png?size=thumbnail")
        return (headers["X-Sweep-Time"][11:19], headers["X-Sweep-State"]) if status == 200 else status

    assert after() == 404
    assert not daemon.json("api/status")["pictures"]["worker_running"]
    assert after(*FIRST[:3]) == 404
    assert after(FIRST[3]) == ("15:43:51", "whole")
    assert daemon.get("quicklook/KTLX/20260101154351.raw.png")[2]["Cache-Control"] == "no-cache"
    drawn = daemon.metric("pictures_total")
    assert after(*FIRST[4:], *SECOND[:2]) == ("15:43:51", "whole")
    assert daemon.metric("pictures_total") == drawn
    assert after(*SECOND[3:5]) == ("15:50:00", "holes")
    assert after(SECOND[2]) == ("15:50:00", "whole")
    assert after(*simulated(stamp="20990101000000", number=1)) == ("15:50:00", "whole")

    status, body, headers = daemon.get("quicklook/ktlx.png")
    assert (status, headers["Content-Type"], size_of(body)) == (200, "image/png", (960, 960))
    assert daemon.get("quicklook/KTLX.png", **{"If-None-Match": headers["ETag"]})[:2] == (304, b"")
    assert "numpy" not in Path(f"/proc/{daemon.popen.pid}/maps").read_text()
    assert daemon.stop() == 0


def test_any_stored_volume_has_a_picture_also_after_a_restart(launch, upstream):
    upstream.send(*FIRST, *SECOND[:2], *SECOND[3:], *Scan("KFWS").items)
    daemon = launch.daemon(upstream, config="[assembly]\ngap_timeout = 0.3")
    partial = daemon.wait_for("volume partial")["path"]
    daemon.stop()
    (launch.data / "old.gz").write_bytes((LEGACY / "message1.gz").read_bytes())
    (launch.folder / "outside").write_bytes(content(FIRST))
    (launch.data / "link").symlink_to(launch.folder / "outside")
    daemon = launch.daemon(upstream)
    expected = {
        "KTLX": ("no-cache", "holes"),
        partial: ("no-cache", "holes"),
        "KTLX/20260101154351.raw": ("max-age=86400", "whole"),
        "old.gz": ("max-age=86400", "whole"),
    }
    for name, wanted in expected.items():
        _, body, headers = daemon.get(f"quicklook/{name}.png?size=thumbnail")
        assert (size_of(body), headers["Cache-Control"], headers["X-Sweep-State"]) == ((256, 256), *wanted)
    for name in ("KFWS", "KDMX", "KTLX/none.raw", "link", "%2e%2e/outside", ".ldmingest/ledger.db", "x" * 300):
        assert (name, daemon.get(f"quicklook/{name}.png")[0]) == (name, 404)
    assert daemon.get("quicklook/KTLX.png?size=9999")[0] == 400


def test_a_volume_that_waits_for_its_folder_has_a_picture(launch, upstream):
    launch.data.mkdir()
    (launch.data / "KTLX").symlink_to("/no/such/disk")
    upstream.send(*FIRST)
    daemon = launch.daemon(upstream)
    eventually(lambda: daemon.problems("folder"))
    assert daemon.get("quicklook/KTLX.png?size=thumbnail")[0] == 200


def test_without_the_extra_the_route_and_inspect_say_how_to_get_it(launch):
    command = [sys.executable, "-c", WITHOUT_NUMPY]
    demo = launch.spawn(*command, "demo", "--data-dir", "data", "--http", "127.0.0.1:0")
    status, body, _ = demo.get("quicklook/SIM1.png")
    assert (status, b"pip install numpy pillow" in body) == (501, True)
    eventually(lambda: demo.metric("records_total") > 2)
    inspect = launch.spawn(*command, "inspect", LEGACY, "--picture")
    assert (inspect.popen.wait(), "pip install numpy pillow" in inspect.output) == (2, True)


def test_inspect_writes_pictures_and_never_over_a_volume(launch):
    for name, data in {"a": content(FIRST), "b.gz": gzip.compress(content(SECOND))}.items():
        (launch.folder / name).write_bytes(data)
    assert launch.run("inspect", "--picture", "a", "b.gz").returncode == 0
    assert (launch.folder / "a").read_bytes() == content(FIRST)
    assert launch.run("inspect", "a", "--picture", "one.png").returncode == 0
    assert [size_of((launch.folder / f"{name}.png").read_bytes()) for name in ("a", "b", "one")] == [(960, 960)] * 3
    reports = json.loads(launch.run("inspect", LEGACY, "--picture", "old", "--json").stdout)
    assert len({report["picture"] for report in reports}) == len(list((launch.folder / "old").iterdir())) == 4
    assert "needs a folder" in launch.run("inspect", "a", "b.gz", "--picture", "one.png").stderr
