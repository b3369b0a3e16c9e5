"""`ldmingest fetch` and backfill, against an archive on loopback with short pages, faults and odd names."""

import asyncio
import errno
import gzip
import io
import json
import os
import pty
import shutil
import subprocess
import tarfile
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

import ldmingest
from benchmarks.bucket_server import CUT
from ldmingest.cli.archive import fetch as fetch_command
from ldmingest.cli.parser import build_parser
from ldmingest.config.settings import Config
from ldmingest.errors import ConfigError, Error
from ldmingest.ingest import imports
from ldmingest.sources.s3 import PublicBucket
from ldmingest.store.state import Role
from tests.support.archive import DAY, NOTE, Volume, recent
from tests.support.buckets import SLOW_DOWN, archive_key, files, hasten
from tests.support.paths import ROOT
from tests.support.processes import COMMAND, ENVIRONMENT, eventually, files_in
from tests.support.radar import content
from tests.support.rig import Rig

LEGACY = ROOT / "tests/data/legacy"


def test_it_fetches_every_odd_name_once_and_a_dry_run_only_adds_up(launch, archive):
    plain, zipped, copied, only_copy, late = (
        Volume(f"202605{time}", n)
        for n, time in enumerate(["20000000", "20010000", "20020000", "20030000", "21001000"])
    )
    archive.store(plain, late, Volume("20260519235959"), Volume("20260521001001"))
    archive.put(f"{plain.key}_MDM", plain.model)
    archive.put(f"{plain.key}.001", plain.whole)
    archive.put(f"{zipped.key}.gz", packed := gzip.compress(zipped.whole, 1))
    archive.put(copied.key, cut_off := content(copied.items[:3]))
    archive.put(f"{copied.key}.001", copied.whole)
    archive.put(f"{only_copy.key}.008", only_copy.whole)
    archive.put("2026/05/20/KTLX/NWS_NEXRAD_NXL2DP_KTLX_20260520000000_20260520005959.tar", b"the same again")
    archive.delay = 0.05
    command = ["fetch", *launch.config(archive.settings + NOTE), *DAY]

    told = launch.run(*command, "--dry-run").stdout
    assert f"({3 * len(plain.whole) + len(plain.model) + len(packed) + len(cut_off):,} bytes)" in told
    assert not archive.downloads and not launch.data.exists()

    done = launch.run(*command)
    expected = files(plain, zipped, copied, only_copy, late) | {plain.name.replace(".raw", ".mdm"): plain.model}
    assert (done.returncode, launch.files()) == (0, expected)
    assert "Fetched 5 volumes and 1 side file." in done.stdout
    assert len(archive.downloads) == 7 and archive.most_at_once > 2
    assert len((launch.folder / "ran").read_text().split()) == 5
    assert len(json.loads(launch.run("volumes", "--json").stdout)) == 5
    assert not os.listdir(launch.data / ".ldmingest/fetched")

    (launch.data / late.name).unlink()
    assert "Fetched 1 volume; 5 there already." in launch.run(*command).stdout
    assert (archive.downloads[7:], launch.files()) == ([late.key], expected)


def test_a_bad_file_never_takes_a_final_name_and_holds_up_no_other(launch, archive):
    good, damaged, short, private = (Volume(f"202605200{n}0000", n) for n in range(1, 5))
    archive.store(good, private)
    archive.put(damaged.key, damaged.whole[:24] + b"junk" * 500)
    archive.put(short.key, content(short.items[:-1]))
    faults = {"": [SLOW_DOWN], good.key: [(500, "oops"), CUT], private.key: [(403, "")]}
    archive.fault = lambda key: faults[key].pop() if faults.get(key) else None
    done = launch.run("fetch", *launch.config(archive.settings), *DAY)
    assert launch.files() == files(good) | {f"{short.name}.partial": content(short.items[:-1])}
    assert (done.returncode, done.stdout.splitlines()[-1]) == (
        1,
        "Fetched 1 volume; 1 incomplete in the archive; 2 failed.",
    )
    assert f"{damaged.key} is damaged" in done.stderr and "403" in done.stderr
    assert set(archive.ranges) == {(good.key, len(good.whole) // 2)}


def test_after_a_kill_it_goes_on_in_mid_file_and_shows_a_bar_on_a_terminal(launch, archive):
    archive.store(volume := Volume("20260520120000"))
    archive.fault = lambda key: key and ((503, "") if archive.ranges or archive.downloads[1:] else CUT)
    command = ["fetch", *launch.config(archive.settings), *DAY]
    first = launch.start(*command)
    eventually(lambda: archive.downloads[1:])
    first.stop(9)
    archive.fault = lambda key: None
    ours, theirs = pty.openpty()
    environment = ENVIRONMENT | {"TQDM_NCOLS": "80", "TQDM_NROWS": "24"}
    subprocess.run([*COMMAND, *command], cwd=launch.folder, env=environment, stderr=theirs, check=True)
    assert b"%|" in os.read(ours, 4096)
    os.close(ours), os.close(theirs)
    assert (launch.files(), archive.ranges) == (files(volume), [(volume.key, len(volume.whole) // 2)])


def test_it_goes_through_a_running_daemon_and_takes_its_settings(launch, archive, upstream):
    archive.store(volume := Volume("20260520120000"))
    daemon = launch.daemon(upstream, config=archive.settings + NOTE, flags=["--layout", "aws"])
    # Should it not take the daemon's endpoint, this keeps it from reaching for the default one.
    env = {"https_proxy": archive.endpoint, "no_proxy": "127.0.0.1"}
    assert launch.run("fetch", "--site", "ktlx", *DAY[2:], env=env).returncode == 0
    assert launch.files() == {volume.key: volume.whole}
    eventually((launch.folder / "ran").exists)
    assert daemon.wait_for("volume complete")["path"] == volume.key


def test_a_daemon_can_start_and_restart_in_the_middle_of_a_fetch(launch, archive, upstream):
    archive.store(*(volumes := [Volume(f"202605200{n}0000", n) for n in (1, 2, 3)]))
    archive.held = {volumes[1].key, volumes[2].key}
    fetch = launch.start("fetch", *launch.config(archive.settings + NOTE), *DAY)
    eventually((launch.folder / "ran").exists)
    for volume in volumes[1:]:
        daemon = launch.daemon(upstream, config=archive.settings + NOTE)
        archive.held.remove(volume.key)
        assert daemon.wait_for("volume complete")["path"] == volume.name
        eventually(lambda volume=volume: f"T{volume.stamp[8:10]}" in (launch.folder / "ran").read_text())
        assert daemon.stop() == 0
    assert (fetch.popen.wait(30), launch.files()) == (0, files(*volumes))
    assert "Fetched 3 volumes." in fetch.output
    assert len((launch.folder / "ran").read_text().split()) == 3


async def test_a_daemon_that_has_paused_tells_fetch_so(monkeypatch):
    monkeypatch.setattr(imports, "_LONGEST_PAUSE", 0.01)
    door = imports.Imports(Config(), Mock(role=Role.OWNER, store=Rig().store), None, None, Mock(trouble="it is full"))
    monkeypatch.setattr(door, "publish", lambda *_, **__: asyncio.sleep(3600))
    with pytest.raises(Error, match="has paused its work: it is full"):
        await door.publish_for_guest(None)


async def test_a_listing_goes_on_from_the_page_that_failed(archive, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    for key in (keys := [f"day/{n}" for n in range(6)]):
        archive.put(key, b"x")
    archive.fault = lambda key: None if len(archive.listings) % 2 else (500, "")
    bucket = PublicBucket(archive.endpoint, "b", "archive", 50)
    assert [listed.key for listed in (await bucket.listing("day/")).objects] == keys
    await bucket.close()


def test_a_blocked_folder_holds_up_one_radar_and_model_data_is_appended_once(launch, archive):
    archive.store(volume := Volume("20260520120000"))
    archive.put(archive_key("KFWS", volume.stamp), volume.whole)
    archive.put(archive_key("KFWS", volume.stamp, "_V06_MDM"), volume.model)
    launch.data.mkdir()
    (launch.data / "KTLX").symlink_to("/nowhere")
    command = ["fetch", *launch.config(f'{archive.settings}[output]\nextras = "append"'), *DAY, "--sites", "KFWS"]
    other = {volume.name.replace("KTLX", "KFWS"): volume.whole + volume.model}
    done = launch.run(*command)
    assert (done.returncode, launch.files()) == (1, other) and "cannot be written" in done.stderr
    (launch.data / "KTLX").unlink()
    assert (launch.run(*command).returncode, launch.files()) == (0, other | files(volume))
    assert archive.downloads.count(volume.key) == 1


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--since", "2h"], "add --sites"),
        (["--sites", "KTLX", "--since", "teatime"], "--since: 'teatime'"),
        (["--sites", "KTLX", "--since", "1h", "--until", "2h"], "is before --since"),
    ],
)
def test_bad_usage_is_one_plain_line(launch, archive, flags, words):
    launch.config(archive.settings)
    with pytest.raises(ConfigError, match=words) as refusal:
        fetch_command.fetch(build_parser().parse_args(["fetch", "-c", str(launch.folder / "config.toml"), *flags]))
    assert "\n" not in str(refusal.value)


def test_too_little_room_is_foretold_and_a_full_disk_is_named(launch, archive, monkeypatch, capsys):
    write_bytes = Path.write_bytes

    def fail(path, data):
        if len(data) > 2000:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write_bytes(path, data)

    archive.put(archive_key("KTLX", "20260520120000", ".gz"), gzip.compress(Volume("20260520120000").whole))
    launch.config(archive.settings)
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(fetch_command.logging, "configure", lambda *_: None)
    monkeypatch.setattr(fetch_command, "run_until_signal", lambda work: asyncio.run(work(asyncio.Event())))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=2000))
    monkeypatch.setattr(Path, "write_bytes", fail)
    with pytest.raises(Error, match=f"the disk of {launch.data}/.ldmingest is full; make room"):
        fetch_command.fetch(build_parser().parse_args(["fetch", "-c", str(launch.folder / "config.toml"), *DAY]))
    assert "has only 2 kB free" in capsys.readouterr().err


def test_the_function_unpacks_old_years_and_bundles(tmp_path, archive, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    old, bundle = (LEGACY / "message1.gz").read_bytes(), io.BytesIO()
    with tarfile.open(fileobj=bundle, mode="w") as tar:
        for name in ("../../KAAA19990503_231000.gz", "KAAA19990503_235900.gz"):
            (member := tarfile.TarInfo(name)).size = len(old)
            tar.addfile(member, io.BytesIO(old))
    archive.put(archive_key("KAAA", "19990503120000", ".gz"), old)
    archive.put("1999/05/03/KAAA/NWS_NEXRAD_NXL2LG_KAAA_19990503160000_19990503235959.tar", bundle.getvalue())
    since = datetime(1999, 5, 3, tzinfo=UTC)
    monkeypatch.setenv("LDMINGEST_OUTPUT_LAYOUT", "aws")
    options = {"data_dir": tmp_path / "in/here", "endpoint": archive.endpoint}
    first, second = (
        list(ldmingest.fetch(["KAAA", "KTLX"], since, since + timedelta(hours=23.5), **options)) for _ in "12"
    )
    assert len(first) == 2 and first == second
    names = [f"in/here/{archive_key('KAAA', stamp, '_V01')}" for stamp in ("19990503120000", "19990503231000")]
    assert files_in(tmp_path) == dict.fromkeys(names, gzip.decompress(old))
    assert archive.downloads.count(archive_key("KAAA", "19990503120000", ".gz")) == 1


def test_backfill_brings_lost_and_partial_volumes_and_an_outage_but_nothing_that_was_removed(launch, archive, upstream):
    hasten(launch)
    ages = (200, 195, 190, 185, 180, 120, 70, 5)
    before, first, lost, holed, removed, off_a, off_b, live = (recent(n, ago) for n, ago in enumerate(ages, 10))
    archive.store(before, first, holed, removed, off_a, off_b, live)
    archive.fault = lambda key: SLOW_DOWN
    upstream.send(*first.items, *holed.items[:2], *holed.items[3:], *removed.items)
    rules = "[assembly]\ngap_timeout = 0.3\nrepair_window = 0.3\n"
    config = f"{archive.settings}backfill = true\n{rules}{NOTE}"
    daemon = launch.daemon(upstream, config=config)
    problem = eventually(lambda: [p for p in daemon.json("api/status")["problems"] if p["area"] == "archive"])[0]
    assert "503 SlowDown" in problem["cause"]
    eventually(lambda: daemon.json("api/status")["backfill"]["volumes_awaited"] == 2)
    assert daemon.stop() == 0

    (launch.data / removed.name).unlink()
    archive.fault = lambda key: None
    upstream.send(*live.items)
    daemon = launch.daemon(upstream, config=config)
    launch.wait_for_files(files(first, holed, off_a, off_b, live))
    archive.store(lost)  # the archive was behind
    launch.wait_for_files(files(first, lost, holed, off_a, off_b, live))
    assert sorted(archive.downloads) == [volume.key for volume in (lost, holed, off_a, off_b)]
    eventually(lambda: daemon.metric("backfill_volumes_total", result="fetched") == 4)
    eventually(lambda: len(set((launch.folder / "ran").read_text().split())) == 7)
    eventually(lambda: daemon.metric("backfill_volumes_awaited") == 0)
