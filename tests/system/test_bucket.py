"""The chunks bucket in both roles, against a real S3 server on loopback."""

import contextlib
import time
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.buckets import FakeBucket
from tests.support.processes import eventually
from tests.support.radar import Scan
from tests.support.services import Aws, chunk_key

NOW = datetime.now(UTC)


def scan(number, minutes_ago, count=5, site="KTLX"):
    return Scan(site, f"{NOW - timedelta(minutes=minutes_ago):%Y%m%d%H%M%S}", number, count)


def files(*scans):
    return {scan.name: scan.whole for scan in scans}


def settings(server, role="source", more=""):
    return (
        f'[bucket]\nendpoint = "{server.endpoint}"\nname = "chunks"\nrole = "{role}"\n'
        f"poll_interval = 0.1\nrepair_after = 0.5\n{more}\n"
    )


@pytest.fixture
def bucket():
    with contextlib.closing(FakeBucket()) as server:
        yield server


@pytest.fixture
def aws(launch):
    server = Aws(launch).start(MOTO_S3_DEFAULT_MAX_KEYS="20")  # so that listings come in pages
    server.s3.create_bucket(Bucket="chunks", ACL="public-read")
    return server


def test_it_finds_the_newest_volume_in_few_requests_and_follows_it_over_the_wrap_and_a_restart(launch, aws):
    history = [scan(number, 20 + 5 * (999 - number)) for number in range(850, 999)]
    days_ago = [scan(number, 5000 - 5 * number) for number in (1, 2)]
    last, wrapped, later = scan(999, 15, count=30), scan(1, 10), scan(2, 5)
    aws.put_chunks(*(old[1] for old in history + days_ago), scan(999, 5000)[1], *last.items[:25])
    flags = ["--bucket", "--sites", "ktlx"]
    daemon = launch.daemon(config=settings(aws), flags=flags)
    eventually(lambda: daemon.metric("records_total") == 25)
    searching = next(n for n, request in enumerate(aws.requests()) if request.endswith("-001-S"))
    assert searching < 45
    assert any("continuation-token" in request for request in aws.requests())
    aws.put_chunks(*last.items[25:], *wrapped.items[:2])
    eventually(lambda: daemon.metric("records_total") == 32)
    assert daemon.stop() == 0
    aws.put_chunks(*wrapped.items[2:], *later.items)
    daemon = launch.daemon(config=settings(aws), flags=flags)
    launch.wait_for_files(files(last, wrapped, later))
    assert daemon.metric("products_received_total") == 8
    assert daemon.get("readyz")[0] == 200


def test_it_follows_a_restart_of_numbering_and_takes_the_version_from_the_header(launch, aws):
    before, after = scan(57, 10), scan(1, 5)
    for volume in (before, after):
        volume.items[0] = volume[1]._replace(data=volume[1].data.replace(b"AR2V0006", b"AR2V0007"))
    aws.put_chunks(*before.items)
    launch.daemon(config=settings(aws), flags=["--sites", "KTLX", "--layout", "{number}_{time:%Y}_{version}"])
    eventually(launch.files)
    aws.put_chunks(*after.items)
    launch.wait_for_files({f"{v.number}_{v.stamp[:4]}_V07": v.joined(1, 2, 3, 4, 5) for v in (before, after)})


def test_it_backs_off_while_the_bucket_is_down(launch):
    aws, volume = Aws(launch), scan(7, 1)
    daemon = launch.daemon(config=settings(aws), flags=["--sites", "KTLX"])
    daemon.wait_for("bucket request failed")
    began = time.monotonic()
    time.sleep(2)
    assert daemon.metric("bucket_requests_total", result="error") <= 3 + (time.monotonic() - began) / 2
    assert daemon.get("readyz")[0] == 503
    aws.start().s3.create_bucket(Bucket="chunks", ACL="public-read")
    aws.put_chunks(*volume.items)
    eventually(lambda: launch.files() == files(volume), 90)


def test_repair_fills_holes_a_lost_start_and_a_lost_end(launch, aws, upstream):
    holed, headless, endless, whole = (scan(n, 20 - n, count=8) for n in (1, 2, 3, 4))
    aws.put_chunks(*holed.items, *headless.items, *endless.items, *whole.items)
    upstream.send(*holed.without(3, 6), *headless.without(1), *endless.without(7, 8), *whole.items)
    daemon = launch.daemon(upstream, config=settings(aws, "repair"))
    launch.wait_for_files(files(holed, headless, endless, whole))
    assert (daemon.metric("records_repaired_total"), daemon.metric("records_missing_total")) == (5, 0)
    assert daemon.metric("bucket_requests_total") == len(aws.requests()) == 6
    assert daemon.counters_add_up()


def test_repair_keeps_to_its_rate_and_asks_again_for_what_was_not_there_yet(launch, aws, upstream):
    volume = scan(1, 5, count=12)
    upstream.send(volume[1], volume[12])
    began = time.monotonic()
    daemon = launch.daemon(upstream, config=settings(aws, "repair", "max_requests_per_second = 4"))
    eventually(lambda: daemon.metric("bucket_requests_total", result="not_found") >= 12)
    assert len(aws.requests()) <= 1 + 4 * (time.monotonic() - began)
    aws.put_chunks(*volume.items)
    launch.wait_for_files(files(volume))


@pytest.mark.parametrize(
    "volumes",
    [
        [(20, 30), (23, 15), (24, 10), (25, 5)],
        [(2, 19), (1, 15), (2, 10), (3, 5)],
        [(999, 15), (0, 10), (1, 5)],
        [(20, 15), (21, -50), (22, 5), (23, 0)],
    ],
    ids=["a jump", "a restart soon after a restart", "number 0", "a time in the future"],
)
def test_no_volume_is_passed_over_while_catching_up(launch, bucket, volumes):
    first, *rest = scans = [scan(*volume) for volume in volumes]
    bucket.put_chunks(*first.items)
    daemon = launch.daemon(config=settings(bucket), flags=["--sites", "KTLX"])
    daemon.wait_for("volume complete")
    daemon.stop()
    bucket.put_chunks(*(item for volume in rest for item in volume.items))
    launch.daemon(config=settings(bucket), flags=["--sites", "KTLX"])
    launch.wait_for_files(files(*scans))


def test_a_refused_object_is_one_hole_which_is_repaired_later_along_with_late_extras(launch, aws):
    holed, following = scan(20, 10), scan(21, 5)
    aws.put_chunks(*holed.without(2))
    aws.s3.put_object(Bucket="chunks", Key=chunk_key(holed[2]), Body=holed[2].data, ACL="private")
    daemon = launch.daemon(config=settings(aws) + "[assembly]\ngap_timeout = 0.5", flags=["--sites", "KTLX"])
    daemon.wait_for("volume partial")
    aws.put_chunks(*following.items)
    daemon.wait_for("volume complete")
    aws.put_chunks(holed.model, holed[2])
    launch.wait_for_files(files(holed, following) | {holed.name.replace(".raw", ".mdm"): holed.model.data})
