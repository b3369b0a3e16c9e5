"""Following the chunks bucket when it is slow, wrong or far ahead of us, and through an SQS queue."""

import json
import socket
import threading
import time
from datetime import datetime

import pytest

from tests.support.buckets import SLOW_DOWN, FakeBucket, files, hasten, scan
from tests.support.processes import eventually
from tests.support.radar import Scan
from tests.support.services import Aws, chunk_key


def settings(bucket, more=""):
    return f'[bucket]\nendpoint = "{bucket.endpoint}"\npoll_interval = 0.1\n{more}\n'


def problem(daemon, subject):
    return next((p for p in daemon.json("api/status")["problems"] if p["subject"] == subject), None)


@pytest.fixture
def bucket():
    server = FakeBucket(page=3)
    yield server
    server.close()


def test_volumes_dated_in_the_past_or_far_ahead_are_found_and_stale_ones_are_not(launch, bucket):
    first, stale = scan(20, 25), scan(23, 5000)
    rest = [Scan("KTLX", "19700101000000", 21), scan(22, 200), scan(23, 10), scan(24, -5000), scan(25, 1)]
    bucket.put_chunks(*stale.items, written=time.time() - 5000 * 60)
    bucket.put_chunks(*first.items, written=time.time() - 1500)
    daemon = launch.daemon(config=settings(bucket, "max_requests_per_second = 200"), flags=["--sites", "KTLX"])
    daemon.wait_for("volume complete")
    for place, volume in enumerate(rest):
        bucket.put_chunks(*volume.items, written=time.time() - 1200 + 240 * place)
    launch.wait_for_files(files(first, *rest))


def test_backlog_applies_after_an_outage_of_the_bucket_and_no_answer_ends_the_daemon(launch, bucket):
    hasten(launch)
    first, *passed_over, recent, newest = (scan(20 + n, ago) for n, ago in enumerate((50, 40, 30, 20, 8, 3)))
    bucket.put_chunks(*first.items)
    daemon = launch.daemon(
        config=settings(bucket, 'backlog = "10m"\nmax_requests_per_second = 200'), flags=["--sites", "KTLX"]
    )
    daemon.wait_for("volume complete")
    bucket.fault = lambda key: (200, "<html>Please log in to the hotel's network</html>")
    assert "not a bucket listing" in eventually(lambda: problem(daemon, "access"))["cause"]
    for volume in (first, *passed_over, recent, newest):
        began = datetime.strptime(f"{volume.stamp}Z", "%Y%m%d%H%M%S%z").timestamp()
        bucket.put_chunks(*volume.items, written=began + 60)
    bucket.fault = lambda key: None
    launch.wait_for_files(files(first, recent, newest))
    assert daemon.metric("bucket_backlog_jumps_total") == 1
    eventually(lambda: not problem(daemon, "access"))


def test_falling_behind_and_slow_down_are_named_and_end_with_a_reload(launch, bucket):
    volumes = [scan(7, 2, 12, site) for site in ("KTLX", "KFWS")]
    bucket.page = 100
    bucket.put_chunks(*volumes[0].items, *volumes[1].items)
    rest = "max_lag = 1\n"
    daemon = launch.daemon(config='sites = ["KTLX"]\n' + settings(bucket, f"{rest}max_requests_per_second = 1"))
    assert "max_requests_per_second = 1" in eventually(lambda: problem(daemon, "behind"))["cause"]
    bucket.fault = lambda key: SLOW_DOWN
    assert "503 SlowDown" in eventually(lambda: problem(daemon, "slow down"))["cause"]
    assert not problem(daemon, "access")
    bucket.fault = lambda key: None
    launch.config('sites = ["KTLX", "KFWS", "KTXL"]\n' + settings(bucket, rest))
    daemon.reload()
    launch.wait_for_files(files(*volumes))
    assert "KTLX" in eventually(lambda: problem(daemon, "KTXL"))["cure"]
    eventually(lambda: not problem(daemon, "behind"))


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_proxy_without_a_scheme_is_used_and_its_password_is_never_shown(launch, scheme):
    with socket.create_server(("127.0.0.1", 0)) as proxy:

        def refuse():
            with proxy.accept()[0] as peer:
                peer.recv(4096)
                peer.sendall(b"HTTP/1.1 407 Proxy Authentication Required\r\nContent-Length: 0\r\n\r\n")

        threading.Thread(target=refuse, daemon=True).start()
        port = proxy.getsockname()[1]
        env = {f"{scheme}_proxy": f"me:s3cr@127.0.0.1:{port}", "no_proxy": ""}
        config = f'[bucket]\nendpoint = "{scheme}://127.0.0.1:{port}"'
        daemon = launch.daemon(config=config, flags=["--sites", "KTLX"], env=env)
        assert "407" in eventually(lambda: problem(daemon, "access"))["cause"]
        assert "s3cr" not in daemon.output + daemon.get("api/status")[1].decode()


def notice(item, *, wrapped):
    text = json.dumps({"S3Bucket": "chunks", "Key": chunk_key(item), "L2Version": "V06"})
    return json.dumps({"Type": "Notification", "Message": text}) if wrapped else text


def test_notifications_replace_polling_are_deleted_once_durable_and_polling_returns_without_them(launch, bucket):
    hasten(launch)
    aws = Aws(launch).start()
    url = aws.sqs.create_queue(QueueName="radar")["QueueUrl"]

    def waiting():
        counts = aws.sqs.get_queue_attributes(QueueUrl=url, AttributeNames=["All"])["Attributes"]
        return int(counts["ApproximateNumberOfMessages"]) + int(counts["ApproximateNumberOfMessagesNotVisible"])

    def announce(*items):
        bucket.put_chunks(*items)
        for place, item in enumerate(items):
            aws.sqs.send_message(QueueUrl=url, MessageBody=notice(item, wrapped=place % 2))

    before, during, after = scan(20, 10), scan(21, 5), scan(22, 1)
    bucket.put_chunks(*before.items)
    config = settings(bucket, f'queue_url = "{url}"')
    daemon = launch.daemon(config=config, flags=["--sites", "KTLX"])
    launch.wait_for_files(files(before))
    eventually(lambda: daemon.metric("bucket_lag_seconds") == 0)
    listings = len(bucket.listings)
    aws.sqs.send_message(QueueUrl=url, MessageBody="[not ours")
    announce(*reversed(during.without(5)), scan(3, 1, site="KFWS")[1])
    eventually(lambda: waiting() == 0)
    assert len(bucket.listings) == listings
    results = daemon.json("api/status")["bucket"]["notifications"]
    # SQS may deliver a message twice, and then it counts twice.
    assert results["fetched"] >= 4 and results["other_site"] and results["unreadable"]
    assert daemon.metric("records_total") == daemon.metric("records_total", site="KTLX") == len(before.items) + 4
    daemon.stop(9)

    # What was deleted must be on disk, for the bucket will not give it again.
    bucket.fault = lambda key: (404, "") if key in map(chunk_key, during.without(5)) else None
    announce(during[5])
    daemon = launch.daemon(config=config, flags=["--sites", "KTLX"])
    launch.wait_for_files(files(before, during))
    aws.sqs.delete_queue(QueueUrl=url)
    bucket.put_chunks(*after.items)
    assert "queue_url" in eventually(lambda: problem(daemon, "queue"))["cure"]
    launch.wait_for_files(files(before, during, after))
