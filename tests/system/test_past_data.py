"""Past data by place and time, from the command line and from Python, against an archive on loopback."""

import gc
import gzip
import hashlib
import json
import multiprocessing
import pickle
import re
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime

import pytest

import ldmingest
from benchmarks.bucket_server import CUT
from ldmingest.level2.keys import VolumeId
from ldmingest.level2.records import build_header
from ldmingest.runtime.retry import Backoff
from ldmingest.sources.s3 import Absent, BucketError, PublicBucket
from tests.support.archive import DAY, Volume, recent
from tests.support.buckets import archive_key, files, hasten
from tests.support.paths import DATA
from tests.support.processes import eventually, files_in
from tests.support.radar import content

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")

ODD = DATA / "odd"
#: Scan pattern 21, in the form of 2003.
OLD = (DATA / "legacy/message1.gz").read_bytes()
SPAN = ("2026-05-20", "2026-05-21")


@pytest.fixture(autouse=True)
def only_this_archive(archive, monkeypatch, tmp_path):
    for name, value in (archive.guard | {"LDMINGEST_ARCHIVE_ENDPOINT": archive.endpoint}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(Backoff, "next_delay", lambda self, usual=Backoff.next_delay: min(usual(self), 0.01))


@pytest.fixture
def run(launch, archive):
    return lambda command, *flags: launch.run(command, *launch.config(archive.settings), *flags)


def at(*times):
    return [Volume(f"202605{time}00", number) for number, time in enumerate(times, 1)]


def stamps(items):
    return [f"{item.time:%d%H%M}" for item in items]


def test_the_nearest_volume_of_the_nearest_radar_with_data_also_across_midnight(run, launch, archive):
    for volume in at("202340", "202358", "210009"):
        archive.put(archive_key("KFDR", volume.stamp), volume.whole)
    archive.store(*at("201300"))
    done = run("fetch", "--near", "Norman, OK", "--at", "2026-05-20 19:02 CDT")
    assert (done.returncode, list(launch.files())) == (0, ["KFDR/20260520235800.raw"])
    assert (
        "Near Norman, OK (35.23 N 97.43 W): KFDR (" in done.stdout
        and "no volume of KTLX within 10 minutes" in done.stdout
    )
    again = run("fetch", "--sites", "KFDR", "--at", "2026-05-20 23:55").stdout
    assert str(launch.data / "KFDR/20260520235800.raw") in again and "1 there already" in again
    assert "began 2 hours 51 minutes before" in run("search", "--site", "KFDR", "--at", "2026-05-21 03:00").stdout
    assert stamps(ldmingest.search(near=(35.2, -97.4), at=datetime(2026, 5, 21, 0, 5, tzinfo=UTC))) == ["210009"]


def test_one_volume_that_cannot_be_had_is_an_error(run, archive):
    (short,) = at("201200")
    archive.put(short.key, content(short.items[:-1]))
    for time, words in (("2026-05-20 12:00", "partial=True"), ("2026-05-25", "no such volume within 12 hours")):
        with pytest.raises(ldmingest.FetchError, match=words):
            list(ldmingest.fetch("KTLX", at=time))
    assert run("fetch", "--sites", "KTLX", "--at", "2026-05-25").returncode == 1
    assert not list(ldmingest.fetch("KTLX", "2999-01-01", "2999-01-02"))


def test_two_fetches_of_one_odd_file_do_not_spoil_it(launch, archive):
    (file,) = (ODD / "two-headers").iterdir()
    archive.put(key := f"2026/05/20/KTLX/{file.name}", file.read_bytes())
    archive.held.add(key)
    both = [launch.start("fetch", *launch.config(archive.settings), *DAY) for _ in range(2)]
    eventually(lambda: all("Fetching" in each.output for each in both))
    archive.held.clear()
    assert [each.popen.wait(30) for each in both] == [0, 0]
    assert list(launch.files().values()) == [file.read_bytes()[159:]]


def test_an_interrupted_run_accounts_for_what_it_has_fetched(launch, archive):
    archive.store(*(volumes := at("200100", "200200", "200300")))
    archive.held.add(volumes[0].key)
    fetch = launch.start("fetch", *launch.config(archive.settings), *DAY, "--json")
    launch.wait_for_files(files(*volumes[1:]))
    eventually(lambda: not list(launch.data.glob(".ldmingest/fetched/*.checked")))
    assert fetch.stop() == 130
    assert re.findall('"outcome": "(.*)"', fetch.output) == ["failed", "fetched", "fetched"]


def test_volumes_that_a_layout_gives_one_name_are_all_kept(run, launch, archive):
    for second in range(12):
        old = gzip.decompress(OLD)
        archive.put(
            archive_key("KTLX", f"202605201200{second:02}", ".gz"),
            gzip.compress(old[:9] + b"%03d" % second + old[12:], 1),
        )
    assert run("fetch", *DAY, "--compressed", "--layout", "thredds").returncode == 0
    assert len(set(launch.files().values())) == 12


def test_a_span_is_thinned_and_a_scan_pattern_is_read_from_the_first_record(run, archive):
    archive.store(*at("201805", "201820", "201841", "201950"))
    for stamp in ("20260520180000", "20260520184500"):
        archive.put(archive_key("KTLX", stamp, ".gz"), OLD)
    assert stamps(ldmingest.search("KTLX", "2026-05-20 18:00", "20:00", every="30m")) == ["201800", "201841", "201950"]
    assert not archive.downloads
    assert stamps(ldmingest.search(["KTLX"], *SPAN, vcp=21)) == ["201800", "201845"]
    assert len(archive.ranges) == len(archive.downloads) and archive.bytes_sent <= 6 * 16 << 10
    assert stamps(ldmingest.search(["KTLX"], *SPAN, vcp=[212], every=3600)) == ["201805", "201950"]
    rows = json.loads(run("search", "--sites", "KTLX", "--at", "2026-05-20 18:21", "--vcp", "21,35", "--json").stdout)
    assert [(row["time"], row["size"]) for row in rows] == [("2026-05-20T18:00:00Z", len(OLD))]
    assert "No volume has that scan pattern; there is 21, 212." in run("fetch", *DAY, "--vcp", "35").stdout


def test_a_name_that_is_no_radar_fails_with_the_nearest_and_one_with_data_works(run, launch, archive):
    archive.put(archive_key("KNEW", "20260520120000"), Volume("20260520120000").whole)
    done = run("fetch", *DAY, "--sites", "KMSP,KNEW")
    assert (done.returncode, len(launch.files())) == (1, 1) and "nearest radar is KMPX" in done.stderr
    with pytest.raises(ldmingest.Error, match="did you mean KTLX"):
        ldmingest.search("KTXL", *SPAN)
    assert run("fetch", *DAY).returncode == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"near": "39.7,105.0", "at": "2h"}, "minus sign"),
        ({"near": "KDEN", "sites": "KFTG", "at": "2h"}, "cannot go with sites"),
        ({"sites": "KTLX", "at": "2h", "since": "3h"}, "cannot go with since"),
        ({"sites": "KTLX"}, "a time is needed"),
        ({"sites": "KTLX", "at": "2999-01-01"}, "in the future"),
        ({"sites": "KTLX", "since": "2h", "every": 0}, "every: must be longer"),
        ({"sites": "KTLX", "since": "2h", "every": 30}, '"30m"'),
        ({"sites": "KTLX", "since": "2h", "vcp": "clear"}, "not a scan pattern"),
    ],
)
def test_a_question_that_makes_no_sense_is_refused(archive, arguments, words):
    with pytest.raises(ldmingest.Error, match=words):
        ldmingest.search(**arguments)
    assert not archive.listings


def test_sites_are_listed_by_distance_and_by_day(run, archive):
    for site in ("KFWS", "KNEW", "KTLX"):
        archive.put(archive_key(site, "20260520120000"), b"x")
    shown = run("sites", "--near", "KMSP").stdout.splitlines()
    assert shown[0].startswith("Near Minneapolis-St Paul") and len(shown) == 12
    assert [(line[:4], line[-5:]) for line in shown[2:4]] == [("TMSP", "23 km"), ("KMPX", "27 km")]
    rows = json.loads(run("sites", "--near", "35.2,-97.4", "--at", "2026-05-20", "--json").stdout)
    assert [row["site"] for row in rows] == ["KTLX", "KFWS", "KNEW"]
    assert [ldmingest.Site(**row) for row in rows] == ldmingest.sites(
        "35.2,-97.4", datetime(2026, 5, 20, tzinfo=UTC).date()
    )
    assert len(ldmingest.sites()) > 200 and len(archive.listings) == 4


def test_json_accounts_for_every_volume_and_the_ledger_says_what_a_partial_one_lacks(run, launch, archive):
    for case in ODD.iterdir():
        for file in case.glob("KTLX2026*"):
            archive.put(f"2026/05/20/KTLX/{file.name}", file.read_bytes())
    archive.put(archive_key("KTLX", "20260520190000"), b"<Error>no radar data</Error>")
    run("fetch", "--sites", "KTLX", "--at", "2026-05-20 18:00")
    assert {row["outcome"] for row in json.loads(run("fetch", *DAY, "--json", "--dry-run").stdout)} == {
        "present",
        "wanted",
    }
    done = run("fetch", *DAY, "--json")
    rows = {row["time"][11:16]: row for row in json.loads(done.stdout)}
    outcomes = "present partial partial fetched fetched fetched fetched fetched partial partial partial failed"
    assert (done.returncode, [row["outcome"] for row in rows.values()]) == (1, outcomes.split())
    assert {row["path"] for row in rows.values()} - {None} == {str(launch.data / name) for name in launch.files()}
    assert "start of another volume" in rows["18:15"]["remarks"][0] and "start of another volume" in done.stderr
    ledger = {row["time"][11:16]: row for row in json.loads(run("volumes", "--json").stdout)}
    assert {row["scan_pattern"] for row in ledger.values()} == {212}
    lacks = ("missing", "end_missing", "sweeps_missing")
    assert [ledger["18:40"][key] for key in lacks] == [[6], False, [2]]
    assert [ledger["18:05"][key] for key in lacks] == [[], True, [3]]
    (volume,) = ldmingest.fetch("KTLX", at="2026-05-20 18:40", partial=True)
    assert (volume.outcome, *(getattr(volume, key) for key in lacks)) == ("partial", (6,), False, (2,))


def test_backfill_keeps_what_fetch_keeps(launch, archive, upstream):
    hasten(launch)
    first, padded, cut, last = (recent(n, ago) for n, ago in enumerate((20, 15, 10, 5), 10))
    archive.put(padded.key, padded.whole + bytes(4096))
    archive.put(cut.key, cut.whole[:-9])
    upstream.send(*first.items, *last.items)
    launch.daemon(upstream, config=f"{archive.settings}backfill = true\n[assembly]\ngap_timeout = 0.3\n")
    launch.wait_for_files(files(first, padded, last) | {f"{cut.name}.partial": content(cut.items[:-1])})


@pytest.mark.parametrize("serves_ranges", [True, False])
def test_a_bundles_members_are_volumes_like_any_other(run, launch, archive, serves_ranges):
    (bundle,) = (ODD / "prefixed-members").iterdir()
    archive.put(f"2013/05/20/KTLX/{bundle.name}", bundle.read_bytes())
    archive.serves_ranges = serves_ranges
    assert stamps(ldmingest.search("KTLX", at="2013-05-20 19:54", vcp=212)) == ["201955"]
    span = ("--sites", "KTLX", "--since", "2013-05-20", "--until", "2013-05-21")
    assert run("fetch", *span).returncode == 0
    assert sorted(launch.files()) == ["KTLX/20130520195111.raw", "KTLX/20130520195527.raw"]
    archive.put(f"2013/05/20/KTLX/{bundle.name}", bundle.read_bytes()[:1000])
    done = run("fetch", *span)
    assert done.returncode == 1 and "cut short" in done.stderr


def test_compressed_files_stay_as_they_are_and_open(run, launch, archive):
    archive.put(archive_key("KTLX", "20260520100000", ".gz"), OLD)
    archive.store(plain := Volume("20260520120000"))
    assert run("fetch", *DAY, "--compressed").returncode == 0
    assert launch.files() == files(plain) | {"KTLX/20260520100000.raw.gz": OLD}
    old, _ = ldmingest.fetch("KTLX", *SPAN, data_dir=launch.data, compressed=True)
    assert (old.path.suffix, old.number, old.scan_pattern, len(archive.downloads)) == (".gz", 1, 21, 2)
    assert len(old.to_metpy().sweeps[0]) == 360


def test_a_transfer_that_fails_its_checksum_is_made_again_and_never_kept(archive, tmp_path):
    once, always, untagged, in_parts = volumes = at("200100", "200200", "200300", "200400")
    archive.store(once, always)
    archive.put(untagged.key, untagged.whole, etag="no checksum")
    archive.put(in_parts.key, in_parts.whole, etag=f"{hashlib.md5(hashlib.md5(in_parts.whole).digest()).hexdigest()}-1")

    def spoil(key, body):
        is_spoilt = key != in_parts.key and (key != once.key or archive.downloads.count(key) == 1)
        return body[:20_000] + b"?!" + body[20_002:] if is_spoilt else body

    archive.spoil = spoil
    with pytest.raises(ldmingest.FetchError, match="checksum") as failure:
        list(ldmingest.fetch("KTLX", *SPAN, data_dir=tmp_path / "data"))
    kept = files_in(tmp_path / "data")
    assert kept.pop(f"{untagged.name}.partial") and kept == files(once, in_parts)
    assert [archive.downloads.count(volume.key) for volume in volumes] == [2, 2, 1, 1]
    error = pickle.loads(pickle.dumps(failure.value))
    assert (str(error), stamps(error.failed), error.failed[0].site) == (str(failure.value), ["200200"], "KTLX")


def test_a_record_that_was_spoilt_before_it_was_stored_is_seen_when_asked(archive):
    (volume,) = at("200100")
    archive.put(volume.key, volume.whole[:20_000] + b"?!" + volume.whole[20_002:])
    (item,) = ldmingest.search("KTLX", *SPAN)
    assert [item.download(verify=verify).outcome for verify in (False, True)] == ["complete", "partial"]


def test_an_object_that_is_replaced_in_mid_download_is_not_spliced(archive):
    (volume,) = at("200100")
    newer = build_header(VolumeId("KTLX", volume.stamp, 7), "V06") + volume.whole[24:]
    archive.put(volume.key, volume.whole, etag="first")

    def fault(key):
        if archive.downloads[1:]:
            archive.put(volume.key, newer, etag="second")
        return CUT if key and not archive.downloads[1:] else None

    archive.fault = fault
    (fetched,) = ldmingest.fetch("KTLX", *SPAN)
    assert fetched.path.read_bytes() == newer


async def test_a_bucket_that_does_not_exist_is_no_missing_key(archive):
    archive.fault = lambda key: (404, "<Error><Code>NoSuchBucket</Code></Error>")
    bucket = PublicBucket(archive.endpoint, "mistyped", "bucket", 50)
    with pytest.raises(BucketError, match=r"there is no bucket mistyped .*; correct bucket\.name") as failure:
        await bucket.read("a/key", 100)
    await bucket.close()
    assert bucket.failure is failure.value and not isinstance(failure.value, Absent)
    assert pickle.loads(pickle.dumps(failure.value)).cure == "correct bucket.name"


def test_a_mistyped_repair_bucket_is_a_problem(launch, archive, upstream):
    archive.fault = lambda key: (404, "<Error><Code>NoSuchBucket</Code></Error>")
    items = recent(1, 1).items
    upstream.send(*items[:2], *items[3:])
    repair = f'[bucket]\nendpoint = "{archive.endpoint}"\nname = "mistyped"\nrole = "repair"\nrepair_after = 0.1\n'
    daemon = launch.daemon(upstream, config=repair)
    eventually(lambda: any("there is no bucket mistyped" in problem["cause"] for problem in daemon.problems()))


@pytest.mark.parametrize("is_kept", [True, False])
def test_items_download_themselves_in_worker_processes(archive, tmp_path, is_kept):
    archive.store(*(volumes := at("200100", "200200", "200300")))
    items = ldmingest.search(["KTLX"], *SPAN)
    assert [(item.site, item.size) for item in items] == [("KTLX", len(volume.whole)) for volume in volumes]
    assert pickle.loads(pickle.dumps(items)) == items
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        fetched = list(pool.map(ldmingest.ArchiveItem.download, items, [tmp_path if is_kept else None] * 3))
    assert [volume.path.read_bytes() for volume in fetched] == [volume.whole for volume in volumes]
    folders = [volume.path.parent for volume in fetched]
    del fetched
    gc.collect()
    path = items[0].download().path
    assert not path.exists()
    assert [folder.exists() for folder in folders] == [is_kept] * 3


def test_a_temporary_file_lives_as_long_as_its_volume_and_a_tilde_is_home(archive, tmp_path, monkeypatch):
    archive.store(*(volumes := at("200100", "200200")))
    first, second = ldmingest.fetch(["KTLX"], *SPAN)
    path = first.path
    copy = pickle.loads(pickle.dumps(first))
    assert copy == first and (first.scan_pattern, first.latitude, first.longitude) == (212, 35.333, -97.278)
    del first
    assert (path.read_bytes(), second.path.read_bytes()) == (volumes[0].whole, volumes[1].whole)
    del copy
    assert not path.parent.exists()
    monkeypatch.setenv("HOME", str(tmp_path))
    assert next(iter(ldmingest.fetch(["KTLX"], *SPAN, data_dir="~/radar"))).path == tmp_path / "radar" / volumes[0].name
    assert ldmingest.inspect("~/radar")[0].ok


@pytest.mark.parametrize("layout", ["icd", "aws", "thredds"])
def test_what_is_on_disk_is_yielded_with_no_network_before_the_error(archive, tmp_path, monkeypatch, layout):
    monkeypatch.setenv("LDMINGEST_OUTPUT_LAYOUT", layout)
    archive.store(*(volumes := at("200100", "200200", "200300", "210100")))
    archive.put(f"{volumes[0].key}_MDM", volumes[0].model)
    online = list(ldmingest.fetch("KTLX", "2026-05-20", "2026-05-22", data_dir=tmp_path, extras=True))
    online[2].path.write_bytes(volumes[2].whole[:-9])
    archive.fault = lambda key: (500, "")
    for arguments, expected in (
        ({"since": SPAN[0], "until": SPAN[1]}, online[:2]),
        ({"at": "2026-05-20 23:00"}, online[3:]),
    ):
        offline = []
        with pytest.raises(ldmingest.FetchError, match="cannot be listed"):
            offline.extend(ldmingest.fetch(near="35.3,-97.3", data_dir=tmp_path, **arguments))
        assert offline == expected


def test_an_old_volume_opens_where_its_radar_stands(archive):
    import pyart

    with open(pyart.testing.NEXRAD_ARCHIVE_MSG1_FILE, "rb") as file:
        archive.put(archive_key("KLOT", "20030101000921", ".bz2"), file.read())
    archive.store(Volume("20260520120000"))
    (old,) = ldmingest.fetch("KLOT", at="2003-01-01")
    (new,) = ldmingest.fetch("KTLX", at="2026-05-20 12:00")
    radar = old.to_pyart()
    assert (radar.latitude["data"][0], radar.longitude["data"][0]) == pytest.approx((41.6, -88.08), abs=0.01)
    assert radar.altitude["data"][0] == old.to_pyart().altitude["data"][0] == pytest.approx(202, abs=1)
    tree = old.to_xradar()
    assert (float(tree["latitude"]), float(tree["longitude"])) == pytest.approx((41.6, -88.08), abs=0.01)
    assert new.to_pyart().nsweeps == len(new.to_metpy().sweeps) == len(new.to_xradar().match("sweep_*").children) > 1


def test_an_airport_radar_opens_where_its_file_says(real_volumes):
    volume = ldmingest.Volume("TORD", datetime.now(UTC), 1, "complete", real_volumes[-1], (), False)
    radar = volume.to_pyart(scans=[0])
    assert (radar.metadata["instrument_name"], radar.latitude["data"][0]) == ("TORD", pytest.approx(41.797, abs=0.002))


def test_an_incomplete_file_that_another_program_has_fetched_is_not_taken_for_whole(archive, tmp_path):
    (file,) = (ODD / "lacks-record").iterdir()
    archive.put(f"2026/05/20/KTLX/{file.name}", file.read_bytes())
    (tmp_path / "KTLX").mkdir()
    shutil.copyfile(file, tmp_path / "KTLX/20260520184000.raw")
    assert ldmingest.search("KTLX", *SPAN)[0].download(tmp_path).outcome == "partial"


def test_a_reader_that_is_not_installed_is_named(monkeypatch):
    monkeypatch.setattr(sys, "path", [])
    monkeypatch.setattr(sys, "modules", {name: m for name, m in sys.modules.items() if not name.startswith("pyart")})
    volume = ldmingest.Volume("KTLX", datetime.now(UTC), 1, "complete", next((ODD / "whole").iterdir()), (), False)
    with pytest.raises(ImportError, match="pip install arm_pyart"):
        volume.to_pyart()


def test_a_folder_becomes_a_loop_in_order_of_time(launch):
    from PIL import Image, ImageChops, ImageStat

    cases = ("whole", "trailing-zeros", "lacks-record")
    (launch.folder / "talk").mkdir()
    for name, case in zip("cba", cases, strict=True):
        shutil.copyfile(next((ODD / case).iterdir()), launch.folder / f"talk/{name}.raw")
    for _ in range(2):
        assert "loop.gif: a loop of 3 volumes" in launch.run("inspect", "talk", "--picture", "loop.gif").stdout
    launch.run("inspect", "talk", "--picture", "stills")
    stills = [Image.open(launch.folder / f"stills/{name}.raw.png").convert("RGB") for name in "cba"]
    with Image.open(launch.folder / "loop.gif") as loop:
        assert (loop.n_frames, loop.info["loop"]) == (3, 0)
        for place in range(3):
            loop.seek(place)
            unlike = [sum(ImageStat.Stat(ImageChops.difference(loop.convert("RGB"), each)).sum) for each in stills]
            assert unlike.index(min(unlike)) == place
    assert launch.run("inspect", "talk", "--picture", "loop.mp4").returncode == 2


#: What Windows and macOS lack, or have in another form.
ELSEWHERE = """
import os, signal, sys
import ldmingest.runtime.system
ldmingest.runtime.system.IS_LINUX = False
sys.modules.update(dict.fromkeys(["pwd", "re2", "resource", "ldmingest.ldm.posix", "ldmingest.store.state"]))
del signal.SIGHUP, signal.pthread_sigmask, os.pread
"""


def test_past_data_needs_nothing_of_linux_and_the_rest_says_that_it_does(launch, archive):
    whole, short = at("200100", "200200")
    archive.store(whole)
    archive.put(short.key, content(short.items[:-1]))
    archive.put(f"{whole.key}_MDM", whole.model)

    def run(code, *arguments):
        variables = {"LDMINGEST_ARCHIVE_ENDPOINT": archive.endpoint, **archive.guard}
        process = launch.spawn(sys.executable, "-c", ELSEWHERE + code, *arguments, env=variables)
        return process.popen.wait(60), process.output

    command = "from ldmingest.cli import main; main()"
    assert run(command, "fetch", *DAY)[0] == 0 and f"{short.name}.partial" in launch.files()
    archive.put(f"{short.key}.gz", gzip.compress(short.whole, 0))
    assert "Fetched 1 volume; 2 there already" in run(command, "fetch", *DAY)[1]
    assert launch.files() == files(whole, short) | {whole.name.replace(".raw", ".mdm"): whole.model}
    for arguments in (["search", *DAY], ["sites", "--near", "KDEN"], ["inspect", "data"], ["completion", "bash"]):
        assert run(command, *arguments)[0] == 0
    status, said = run(command, "run", "--bucket")
    assert status == 2 and said.startswith("ldmingest: the command run needs Linux; ")
    _, said = run(
        "from ldmingest import Error, inspect, search, sweeps\n"
        "print(inspect(search('KTLX', '2026-05-20', '03:00')[0].download('new').path)[0].ok)\n"
        "try: sweeps()\nexcept Error as error: print(error)"
    )
    assert "True" in said and "live data needs Linux" in said
