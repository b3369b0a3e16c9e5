"""Both public buckets on loopback."""

from datetime import UTC, datetime, timedelta

from benchmarks.bucket_server import LoopbackBucket

from .radar import Scan
from .services import chunk_key

SLOW_DOWN = (503, "<Error><Code>SlowDown</Code><Message>Please reduce your request rate.</Message></Error>")


def archive_key(site, stamp, ending="_V06"):
    return f"{stamp[:4]}/{stamp[4:6]}/{stamp[6:8]}/{site}/{site}{stamp[:8]}_{stamp[8:]}{ending}"


def scan(number, minutes_ago, count=5, site="KTLX"):
    return Scan(site, f"{datetime.now(UTC) - timedelta(minutes=minutes_ago):%Y%m%d%H%M%S}", number, count)


def files(*volumes):
    return {volume.name: volume.whole for volume in volumes}


class FakeBucket(LoopbackBucket):
    def put_chunks(self, *items, written=None):
        for item in items:
            self.put(chunk_key(item), item.data, written)
