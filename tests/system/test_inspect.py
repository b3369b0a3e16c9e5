"""`inspect` and the simulated radars, judged by Py-ART and MetPy."""

import bz2
import gzip
import json
import struct
import zlib
from datetime import UTC, datetime, timedelta

import pytest

from ldmingest.cli.demo.weather import beams, code_of
from ldmingest.level2.stations import STATIONS
from tests.support.processes import eventually
from tests.support.radar import Scan, content, frame, pipe_stream, simulated, variants
from tests.unit.level2.test_archive_files import tar_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")

ITEMS = simulated(extras=True)
WHOLE = content(ITEMS[:-2])


def inspected(launch, data):
    (launch.folder / "file").write_bytes(data)
    done = launch.run("inspect", "file", "--json")
    (report,) = json.loads(done.stdout)
    assert done.returncode == launch.run("inspect", "file").returncode == (not report["ok"])
    return report


@pytest.mark.parametrize("place", range(6))
def test_sweeps_and_radials_agree_with_pyart(launch, real_volumes, place):
    from pyart.io.nexrad_level2 import NEXRADLevel2File

    done = launch.run("inspect", real_volumes[place], "--json")
    (report,) = json.loads(done.stdout)
    with real_volumes[place].open("rb") as file:
        theirs = NEXRADLevel2File(file)
    assert [sweep["radials"] for sweep in report["sweeps"]] == [theirs.get_nrays(n) for n in range(theirs.nscans)]
    assert [sweep["angle"] for sweep in report["sweeps"]] == pytest.approx(theirs.get_target_angles(), abs=0.06)
    assert (report["scan_pattern"], done.returncode) == (theirs.get_vcp_pattern(), 0)


def test_the_demo_shows_a_partial_and_its_repair_in_volumes_that_pyart_and_metpy_open(launch):
    import pyart
    from metpy.io import Level2File

    demo = launch.start("demo", "--data-dir", "data", "--http", "127.0.0.1:0")
    partial, repaired = demo.wait_for("volume partial"), demo.wait_for("volume repaired")
    assert partial["path"] == repaired["path"] + ".partial"
    assert (demo.metric("records_missing_total"), demo.metric("records_late_total")) == (1, 1)
    assert demo.metric("records_out_of_order_total") > 0
    assert demo.stop() == 0
    assert "SIMULATED" in demo.output
    assert f"status page  {demo.wait_for('started')['page']}" in demo.output
    assert {name.rpartition(".")[2] for name in launch.files()} == {"raw", "mdm", "ltr"}
    file = str(launch.data / repaired["path"])
    radar = pyart.io.read_nexrad_archive(file)
    assert (radar.nsweeps, radar.nrays, set(radar.fields)) == (12, 6480, {"reflectivity", "velocity"})
    assert 45 < radar.get_field(0, "reflectivity").max() < 75
    assert radar.latitude["data"][0] == pytest.approx(STATIONS["SIM2"].latitude)
    assert [len(sweep) for sweep in Level2File(file).sweeps] == [720] * 6 + [360] * 6


def test_simulated_storms_move():
    now = datetime(2026, 1, 1, tzinfo=UTC)
    before, after = (b"".join(beams("SIM1", now + timedelta(seconds=seconds))) for seconds in (0, 20))
    cores = [{place for place, code in enumerate(gates) if code > code_of(30)} for gates in (before, after)]
    assert 0.3 < len(cores[0] & cores[1]) / len(cores[0]) < 0.9


def test_a_gzipped_file_with_records_or_without(launch):
    bare = WHOLE[:24] + b"".join(bz2.decompress(item.data[item.data.index(b"BZh") :]) for item in ITEMS[:-2])
    for data in (WHOLE, bare):
        report = inspected(launch, gzip.compress(data, 1))
        assert (report["ok"], report["gzipped"], report["site"], report["radials"]) == (True, True, "KTLX", 1440)


def test_damage_is_given_with_its_offset(launch):
    offset = len(content(ITEMS[:3]))
    for data in (WHOLE[: offset + 100], WHOLE[: offset + 50] + bytes(9) + WHOLE[offset + 59 :]):
        assert [damage["offset"] for damage in inspected(launch, data)["damage"]] == [offset]
    for data in (b"", b"<html>Not found</html>", gzip.compress(WHOLE)[:-99]):
        assert inspected(launch, data)["damage"]


def test_a_volume_with_a_hole_or_no_end_is_incomplete(launch):
    holed, endless = inspected(launch, content(ITEMS[:5] + ITEMS[6:-2])), inspected(launch, content(ITEMS[:10]))
    assert [(r["ok"], r["damage"], r["sweeps_missing"]) for r in (holed, endless)] == [
        (False, [], [2]),
        (False, [], [4]),
    ]


def test_side_files_and_appended_extras(launch):
    assert [inspected(launch, item.data)["kind"] for item in ITEMS[-2:]] == ["model data", "long-term reflectivity"]
    assert inspected(launch, content(ITEMS))["ok"]


@pytest.mark.parametrize(
    ("method", "name", "pack"), [(0, "none", bytes), (1, "bzip2", bz2.compress), (2, "zlib", zlib.compress)]
)
@pytest.mark.parametrize("fields", [">5shHhhhh", ">4s4x6i"], ids=["byte table", "halfword figure"])
def test_ltr_in_each_compression(launch, method, name, pack, fields):
    grid = struct.pack(">3H", 1, 86, 146).ljust(2 * 360 * 920, b"\0")
    plain = struct.pack(fields, b"KTLX", 30, 20455, 3, 9, 7, 5) + grid
    body = struct.pack(">4i8x", method, len(plain), len(pack(plain)), 192837465) + pack(plain)
    body += bytes(len(body) % 2)
    header = struct.pack(">12xHBBHHII", 0xFFFF, 8, 30, 0, 20455, 0, 16 + len(body))
    ltr = inspected(launch, frame(bz2.compress(header + body)))["ltr"]
    wanted = {"compression": name, "site": "KTLX", "date": "2026-01-01", "days": 30, "elevation": 0.5}
    assert (wanted | {"bins_with_data": 2, "max_dbz": 40}).items() <= ltr.items()


def test_a_compressed_tar_file_may_come_through_a_pipe(launch):
    done = launch.run("inspect", "/dev/stdin", stdin=gzip.compress(tar_of({"one": WHOLE, "two": WHOLE})))
    assert "2 files: 2 ok" in done.stdout


def test_a_file_past_the_limit_is_damaged_and_gets_no_picture(launch):
    (launch.folder / "file").write_bytes(WHOLE[:24] + variants(frame(bz2.compress(bytes(20 << 20))), 14))
    done = launch.run("inspect", "file", "--picture")
    cause = "it expands to over 256 MiB, far more than any volume"
    assert done.stdout == f"file: DAMAGED\n  damage at byte 0: {cause}\n  no picture: {cause}\n"


def test_a_restarted_demo_finishes_what_it_had_begun_and_stays_small(launch):
    def start():
        return launch.start("demo", "--data-dir", "data", "--http", "127.0.0.1:0")

    demo = start()
    eventually(lambda: demo.metric("records_total") > 20)
    demo.stop()
    demo = start()
    eventually(lambda: len({line["site"] for line in demo.lines("volume complete")}) == 4, 60)
    status = demo.json("api/status")
    assert {radar["site"] for radar in status["radars"] if radar["troubled"]} <= {"SIM2"}
    assert {each["site"] for each in demo.json("api/volumes?partial&lost")} <= {"SIM2"}
    assert status["retention"]["max_size"] == 200_000_000


def test_the_demo_sets_no_limit_on_what_an_earlier_release_kept(launch):
    launch.run("pipe", stdin=pipe_stream(Scan("SIM1").items))
    demo = launch.start("demo", "--data-dir", "data", "--http", "127.0.0.1:0")
    assert demo.json("api/status")["retention"]["max_size"] is None


def test_the_demo_removes_only_simulated_volumes(launch):
    real = Scan()
    launch.run("pipe", stdin=pipe_stream(real.items))
    demo = launch.start(
        "demo", "--data-dir", "data", "--http", "127.0.0.1:0", env={"LDMINGEST_RETENTION_MAX_SIZE": "1"}
    )
    eventually(lambda: demo.metric("retention_removed_files_total"), 60)
    assert launch.files()[real.name] == real.whole
