"""Live data as a nowcast needs it: sweeps with their own times, filters, holes, and streams that go on."""

import bz2
import contextlib
import http.client
import itertools
import json
import signal
import sys
import threading
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

import ldmingest
from ldmingest.level2.cutting import cut_volume
from tests.support.buckets import scan
from tests.support.paths import ROOT
from tests.support.processes import eventually
from tests.support.radar import Item, repeating, without
from tests.system.test_outputs import command, noted

START = datetime(2026, 1, 1, 15, 43, 51, tzinfo=UTC)
LOWEST = (1, 2, 4, 5)
SITES = ("KTLX", "KFWS", "KINX")
pytestmark = pytest.mark.usefixtures("in_own_folder")
NO_WAIT = "[assembly]\nsweep_wait = 0.2\n"


def start_of(sweep):
    return START + timedelta(milliseconds=720 * (sweep - 1))


def in_turns(*volumes):
    return [item for items in itertools.zip_longest(*volumes) for item in items if item]


def real_items(real_volumes, name):
    (file,) = [file for file in real_volumes if name in file.name]
    return [Item(str(key), bytes(data)) for key, data in cut_volume(file.read_bytes()).records]


def test_the_live_service_gets_every_lowest_sweep_through_a_lost_record_and_two_kills(launch, upstream):
    def told():
        return [line.split() for run in runs for line in run.output.split("\n")[:-1] if line.startswith(SITES)]

    items = in_turns(without(repeating("KTLX"), 9), repeating("KFWS"), repeating("KINX"))
    expected = {(site, start_of(n).isoformat(), "REF" if n in (1, 4) else "REF,VEL") for site in SITES for n in LOWEST}
    runs = []
    for part, lines in ((items[:15], 2), (items[15:39], 7), (items[39:], 12)):
        if runs:
            runs[-1].stop(signal.SIGKILL)
        upstream.send(*part)
        runs.append(launch.spawn(sys.executable, ROOT / "examples/live_service.py", upstream.address, *SITES))
        eventually(lambda lines=lines: len({tuple(line) for line in told()}) >= lines)
    assert {tuple(line[:3]) for line in told()} == expected
    assert len(told()) <= len(expected) + 2, "only a sweep that was in hand at a kill may come again"


@pytest.fixture(params=["ldm", "bucket", "daemon"])
def source(request, launch, upstream, bucket):
    """The arguments for a stream, and how to give its source more."""
    if request.param == "bucket":
        return {"bucket": bucket.endpoint, "sites": ["KTLX"], "backlog": "1h"}, bucket.put_chunks
    address = upstream.address if request.param == "ldm" else f"http://{launch.daemon(upstream).http_address}"
    return {"upstream": address}, upstream.send


def test_volumes_go_on_with_the_one_that_the_loop_had_in_hand(source):
    def stream(name="mine"):
        return ldmingest.volumes(**arguments, data_dir="radar", resume=name)

    arguments, send = source
    scans = [scan(number, 40 - 5 * number) for number in (1, 2, 3, 4)]
    send(*scans[0].items)
    with contextlib.suppress(ZeroDivisionError), stream() as volumes:
        assert next(volumes).number == 1
        send(*scans[1].items)
        raise ZeroDivisionError
    with stream() as volumes:
        assert [next(volumes).number, next(volumes).number] == [1, 2]
    send(*scans[2].items, *scans[3].items)
    with stream() as volumes:
        got = [next(volumes) for _ in range(3)]
    assert got[0].number == 2
    assert sorted(volume.path.read_bytes() for volume in got) == sorted(each.whole for each in scans[1:])


def test_a_name_asks_for_all_since_its_first_start_whatever_other_names_do(upstream):
    def stream(name, site):
        return ldmingest.volumes(upstream.address, sites=[site], data_dir="radar", resume=name, backlog=1)

    with stream("quiet", "KFWS") as volumes:
        threading.Thread(target=lambda: eventually(lambda: upstream.links) and volumes.close()).start()
        assert list(volumes) == []
    missed = scan(1, 1, site="KFWS")
    upstream.send(*(item._replace(created=time.time()) for item in missed.items), *scan(1, 1).items)
    time.sleep(2.1)
    with stream("other", "KTLX") as volumes:
        next(volumes)
    with stream("quiet", "KFWS") as volumes:
        assert next(volumes).path.read_bytes() == missed.whole


def test_what_a_daemon_has_given_up_is_not_waited_for_again(launch, upstream):
    daemon = launch.daemon(upstream, config="assembly.gap_timeout = 0.2")
    upstream.send(*repeating()[:4], *without(repeating(stamp="20260101154900", number=155), 3))
    with ldmingest.volumes(f"http://{daemon.http_address}", data_dir="radar", resume="mine", partial=True) as stream:
        assert {(each.missing, each.end_missing) for each in itertools.islice(stream, 2)} == {((), True), ((3,), False)}


@pytest.mark.parametrize("spoilt", [1, 9])
def test_a_spoilt_record_that_nobody_asked_for_does_not_spoil_later_sweeps(upstream, spoilt):
    items = list(repeating())
    data = items[spoilt - 1].data
    items[spoilt - 1] = items[spoilt - 1]._replace(data=data[:100] + bytes([data[100] ^ 255]) + data[101:])
    upstream.send(*items)
    with ldmingest.sweeps(upstream.address, lowest=True) as stream:
        *_, last = (next(stream) for _ in LOWEST)
        assert (last.index, last.to_pyart().nrays, len(last.to_metpy().sweeps[4])) == (4, 360, 360)


async def test_close_ends_an_async_loop_too(upstream):
    stream = ldmingest.sweeps(upstream.address)
    threading.Timer(0.5, stream.close).start()
    assert [sweep async for sweep in stream] == []


def test_a_loop_that_is_closed_keeps_the_file_in_hand(upstream):
    upstream.send(*repeating())
    stream = ldmingest.sweeps(upstream.address)
    for sweep in stream:
        closing = threading.Thread(target=stream.close)
        closing.start()
        closing.join()
        assert (sweep.index, sweep.path.exists()) == (0, True)
    assert not sweep.path.exists()


def test_resume_needs_a_folder_that_is_not_a_daemons(launch, upstream):
    with pytest.raises(ldmingest.Error, match="data_dir"):
        next(ldmingest.sweeps(upstream.address, resume="mine"))
    launch.daemon(upstream).stop()
    with pytest.raises(ldmingest.Error, match="URL of that daemon"):
        next(ldmingest.volumes(upstream.address, data_dir=launch.data, resume="mine"))


@pytest.mark.parametrize("data_dir", [None, "radar"])
def test_close_from_another_thread_ends_the_loop_quietly(upstream, data_dir):
    upstream.send(*repeating()[:7])
    stream = ldmingest.sweeps(upstream.address, data_dir=data_dir)
    sweeps = [next(stream), next(stream)]
    closing = threading.Timer(0.2, stream.close)
    closing.start()
    assert list(stream) == []
    closing.join()
    assert [sweep.path.exists() for sweep in sweeps] == [bool(data_dir)] * 2


def test_the_lowest_sweeps_of_a_real_volume_say_when_and_what_they_are(upstream, real_volumes):
    upstream.send(*real_items(real_volumes, "KLOT2021"))
    with ldmingest.sweeps(upstream.address, lowest=True) as stream:
        for number, sweep in enumerate(itertools.islice(stream, 4)):
            radials = sweep.to_metpy().sweeps[sweep.index]
            times = [radial[0].time_ms / 1000 for radial in (radials[0], radials[-1])]
            assert [each.timestamp() % 86400 for each in (sweep.started, sweep.ended)] == pytest.approx(times)
            assert set(sweep.moments) == {name.decode().strip() for name in radials[0][4]}
            assert (sweep.angle, sweep.repeat, "VEL" in sweep.moments) == (0.48, number >= 2, number % 2 == 1)
            assert sweep.health.operability == "maintenance action mandatory"
            if number == 2:
                assert round((sweep.started - sweep.time).total_seconds()) == 171


def test_sweeps_go_on_past_a_hole_and_open_in_three_libraries(upstream, real_volumes, capsys):
    upstream.send(*without(real_items(real_volumes, "KDMX"), 10))
    with ldmingest.sweeps(upstream.address, partial=True) as stream:
        for index, sweep in enumerate(itertools.islice(stream, 3)):
            radials = 600 if index == 1 else 720
            (in_xradar,) = sweep.to_xradar().match("sweep_*").children.values()
            assert (sweep.index, sweep.outcome) == (index, "partial" if index == 1 else "complete")
            assert len(sweep.to_metpy().sweeps[sweep.index]) == sweep.to_pyart().nrays == radials
            assert in_xradar.sizes["azimuth"] >= radials
    assert "a sweep has a hole" in capsys.readouterr().err


def test_a_sweep_of_before_2008_opens_in_xradar(upstream):
    from pyart.testing import NEXRAD_ARCHIVE_MSG1_FILE

    data = bz2.decompress(Path(NEXRAD_ARCHIVE_MSG1_FILE).read_bytes())
    records = cut_volume(data[:20] + b"KLOT" + data[24:]).records
    upstream.send(*(Item(str(key), bytes(data)) for key, data in records[:5]))
    with ldmingest.sweeps(upstream.address) as stream:
        assert next(stream).to_xradar()["sweep_0"].sizes["azimuth"] == 367


def test_a_loop_that_is_behind_gets_each_radars_newest_and_the_count_of_those_passed(upstream, tmp_path):
    upstream.send(*repeating()[:4])
    with ldmingest.sweeps(upstream.address, newest=True, data_dir="radar") as stream:
        assert next(stream).passed == 0
        upstream.send(*repeating()[4:], *repeating("KFWS"))
        eventually(lambda: len(list(tmp_path.glob("radar/K*/*.raw"))) == 2)
        time.sleep(0.3)  # a file is announced a moment after it appears
        assert {(sweep.site, sweep.index, sweep.passed) for sweep in itertools.islice(stream, 2)} == {
            ("KTLX", 5, 4),
            ("KFWS", 5, 5),
        }


def test_a_command_gets_the_sweeps_that_it_asks_for_in_order_and_past_a_hole(launch, upstream):
    fields = ("{site}", "{sweep}", "{started}", "{moments}", "{repeat}", "{outcome}")
    settings = 'on = ["sweep"]\nlowest = true\nsites = ["KTLX"]'
    upstream.send(*in_turns(without(repeating(), 6), repeating("KFWS")))
    daemon = launch.daemon(upstream, config=NO_WAIT + command('echo "$@" >>../notes', *fields, settings=settings))
    eventually(lambda: len(noted(launch)) == 3)
    assert noted(launch) == [
        "KTLX 1 2026-01-01T15:43:51.000Z REF 0 complete",
        "KTLX 4 2026-01-01T15:43:53.160Z REF 1 complete",
        "KTLX 5 2026-01-01T15:43:53.880Z REF,VEL 1 complete",
    ]
    assert [(line["site"], line["sweep"]) for line in daemon.lines("a sweep has a hole")] == [("KTLX", 2)]


def test_radars_share_the_slots_of_a_slow_command_and_newest_passes_the_rest(launch, upstream):
    hold = "while [ ! -e ../go ]; do sleep 0.05; done"
    fair = command(f'echo "$1" >>../notes; {hold}', "{site}", settings="max_running = 1")
    newest = command(
        f'echo "$@" >>../newest; {hold}', "{number}", "{passed}", settings="max_running = 1\nnewest = true"
    )
    daemon = launch.daemon(upstream, config=fair + newest + '\nsites = ["KTLX"]')
    upstream.send(*scan(1, 25).items)
    eventually(lambda: noted(launch) and (launch.folder / "newest").exists())
    upstream.send(*(item for site in SITES for n in (2, 3, 4) for item in scan(n, 30 - 5 * n, site=site).items))
    eventually(lambda: daemon.metric("output_passed_total") == 2 and len(daemon.lines("volume complete")) == 10)
    (launch.folder / "go").touch()
    eventually(lambda: daemon.metric("output_delivered_total") == 12)
    assert [set(noted(launch)[first : first + 3]) for first in (1, 4, 7)] == [set(SITES)] * 3
    assert (launch.folder / "newest").read_text() == "1 0\n4 2\n"


def test_a_listener_gets_only_the_radars_and_sweeps_that_it_names(launch, upstream):
    daemon = launch.daemon(upstream)
    assert daemon.get("events?sites=Oklahoma")[0] == 400
    with contextlib.closing(http.client.HTTPConnection(daemon.http_address, timeout=20)) as connection:
        connection.request("GET", "/events?status=0&sites=KTLX&lowest")
        response = connection.getresponse()
        upstream.send(*repeating("KFWS"), *repeating())
        told = (json.loads(line[6:]) for line in iter(response.readline, b"") if line.startswith(b"data: "))
        *sweeps, volume = itertools.islice(told, 5)
    assert [(each["site"], each["elevation_number"], each["repeat"]) for each in sweeps] == [
        ("KTLX", number, number > 2) for number in LOWEST
    ]
    assert (volume["site"], volume["event"]) == ("KTLX", "complete")
    assert volume["health"]["alarms"] == sweeps[0]["health"]["alarms"] == ["transmitter", "receiver"]


def test_a_radars_health_is_shown_and_is_no_problem(launch, upstream):
    upstream.send(*repeating(), *scan(1, 1, site="KFWS").items)
    daemon = launch.daemon(upstream)
    eventually(lambda: len(daemon.lines("volume complete")) == 2)
    healths = {radar["site"]: radar["health"] for radar in daemon.json("api/status")["radars"]}
    words = "maintenance action mandatory, transmitter alarm, receiver alarm"
    assert (healths["KTLX"]["concern"], healths["KFWS"], daemon.problems()) == (words, None, [])
    assert daemon.metric("radar_operability", site="KTLX") == daemon.metric("radar_alarm") == 2
    assert daemon.metric("radar_calibration_correction_decibels") == -0.25
    assert words in launch.run("status", "--http", daemon.http_address, env={"COLUMNS": "200"}).stdout
    assert (
        f"{words}; operating; build 19.0; transmitter 900 W"
        in launch.run("inspect", "data/KTLX/20260101154351.raw").stdout
    )


def test_all_sites_are_found_in_the_bucket_and_one_that_stopped_long_ago_is_not_live(bucket, monkeypatch):
    monkeypatch.setattr("ldmingest.sources.bucket.service._POLLS_BETWEEN_LISTINGS", 0.1)
    bucket.put_chunks(*scan(7, 14 * 60, site="KAAA").items, written=time.time() - 14 * 3600)
    bucket.put_chunks(*scan(1, 1).items)
    with ldmingest.volumes(bucket=bucket.endpoint, sites="all") as stream:
        assert next(stream).site == "KTLX"
        bucket.put_chunks(*scan(1, 1, site="TORD").items)
        assert next(stream).site == "TORD"
