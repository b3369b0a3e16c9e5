"""The chunks bucket in both roles, against S3 servers on loopback."""

import contextlib
import time
from types import SimpleNamespace

import pytest

from tests.support.buckets import FakeBucket, files, hasten, scan
from tests.support.processes import eventually, free_port
from tests.support.services import Aws, chunk_key


def settings(server, role="source", more=""):
    return (
        f'[bucket]\nendpoint = "{server.endpoint}"\nname = "chunks"\nrole = "{role}"\n'
        f"poll_interval = 0.1\nrepair_after = 0.5\n{more}\n"
    )


@pytest.fixture
def aws(launch):
    server = Aws(launch).start(MOTO_S3_DEFAULT_MAX_KEYS="20")  # so that listings come in pages
    server.s3.create_bucket(Bucket="chunks", ACL="public-read")
    return server


def test_it_finds_the_newest_volume_in_few_requests_and_follows_it_over_the_wrap_and_a_restart(launch, aws):
    history = [scan(number, 20 + 5 * (999 - number)) for number in range(940, 999)]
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


def test_it_backs_off_while_the_bucket_is_down_and_then_follows_a_restart_of_numbering(launch):
    before, after, port = scan(57, 10), scan(1, 5), free_port()
    for volume in (before, after):
        volume.items[0] = volume[1]._replace(data=volume[1].data.replace(b"AR2V0006", b"AR2V0007"))
    config = settings(SimpleNamespace(endpoint=f"http://127.0.0.1:{port}"))
    daemon = launch.daemon(config=config, flags=["--sites", "KTLX", "--layout", "{number}_{time:%Y}_{version}"])
    daemon.wait_for("bucket request failed")
    began = time.monotonic()
    time.sleep(1)
    assert daemon.metric("bucket_requests_total", result="error") <= 3 + (time.monotonic() - began) / 2
    assert daemon.get("readyz")[0] == 503
    with contextlib.closing(FakeBucket(port=port)) as bucket:
        bucket.put_chunks(*reversed(before.items))
        eventually(launch.files, 90)
        bucket.put_chunks(*after.items)
        # The version is the header's.
        launch.wait_for_files({f"{v.number}_{v.stamp[:4]}_V07": v.joined(1, 2, 3, 4, 5) for v in (before, after)})


def test_repair_fills_holes_a_lost_start_and_a_lost_end(launch, bucket, upstream):
    holed, headless, endless, whole = (scan(n, 20 - n, count=8) for n in (1, 2, 3, 4))
    bucket.put_chunks(*holed.items, *headless.items, *endless.items, *whole.items)
    upstream.send(*holed.without(3, 6), *headless.without(1), *endless.without(7, 8), *whole.items)
    daemon = launch.daemon(upstream, config=settings(bucket, "repair"))
    launch.wait_for_files(files(holed, headless, endless, whole))
    assert (daemon.metric("records_repaired_total"), daemon.metric("records_missing_total")) == (5, 0)
    assert daemon.metric("bucket_requests_total") == len(bucket.listings + bucket.downloads) == 6
    assert daemon.counters_add_up()


def test_repair_keeps_to_its_rate_and_asks_again_for_what_was_not_there_yet(launch, bucket, upstream):
    volume = scan(1, 5, count=12)
    upstream.send(volume[1], volume[12])
    began = time.monotonic()
    daemon = launch.daemon(upstream, config=settings(bucket, "repair", "max_requests_per_second = 8"))
    eventually(lambda: daemon.metric("bucket_requests_total", result="not_found") >= 12)
    assert len(bucket.listings + bucket.downloads) <= 1 + 8 * (time.monotonic() - began)
    bucket.put_chunks(*volume.items)
    launch.wait_for_files(files(volume))


def test_no_volume_is_passed_over_while_catching_up(launch, bucket):
    numbers_and_ages = {
        "JUMP": [(20, 30), (23, 15), (24, 10), (25, 5)],
        "ANEW": [(2, 19), (1, 15), (2, 10), (3, 5)],  # a restart of the numbering soon after another
        "ZERO": [(999, 15), (0, 10), (1, 5)],
        "SOON": [(20, 15), (21, -50), (22, 5), (23, 0)],  # one is dated in the future
    }
    radars = [[scan(*volume, site=site) for volume in volumes] for site, volumes in numbers_and_ages.items()]
    options = {
        "config": settings(bucket, more="max_requests_per_second = 200"),
        "flags": ["--sites", ",".join(numbers_and_ages)],
    }
    bucket.put_chunks(*(item for first, *_ in radars for item in first.items))
    daemon = launch.daemon(**options)
    eventually(lambda: len(daemon.lines("volume complete")) == len(radars))
    daemon.stop()
    bucket.put_chunks(*(item for _, *rest in radars for volume in rest for item in volume.items))
    launch.daemon(**options)
    launch.wait_for_files(files(*(volume for volumes in radars for volume in volumes)))


def test_a_record_that_is_refused_or_fails_holds_up_no_other_and_is_repaired_along_with_late_extras(launch, bucket):
    hasten(launch)
    refused, failing = scan(20, 10), scan(20, 10, site="KFWS")
    following = scan(21, 5), scan(21, 5, site="KFWS")
    faults = {
        chunk_key(refused[2]): (403, "<Error><Code>AccessDenied</Code></Error>"),
        chunk_key(failing[2]): (500, ""),
    }
    bucket.fault = faults.get
    bucket.put_chunks(*refused.items, *failing.items)
    config = settings(bucket, more="max_requests_per_second = 200\n[assembly]\ngap_timeout = 0.5")
    daemon = launch.daemon(config=config, flags=["--sites", "KTLX,KFWS"])
    eventually(lambda: f"{refused.name}.partial" in launch.files() and chunk_key(failing[2]) in bucket.downloads)
    bucket.put_chunks(*following[0].items, *following[1].items)
    eventually(lambda: len(daemon.lines("volume complete")) == 2)
    bucket.put_chunks(refused.model)
    del faults[chunk_key(refused[2])]
    others = {refused.name.replace(".raw", ".mdm"): refused.model.data}
    others[f"{failing.name}.partial"] = failing.joined(1, 3, 4, 5)
    launch.wait_for_files(files(refused, *following) | others)
