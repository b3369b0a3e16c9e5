"""Both public buckets on loopback."""

import sys
from datetime import UTC, datetime, timedelta

from benchmarks.bucket_server import LoopbackBucket

from .radar import Scan
from .services import chunk_key

SLOW_DOWN = (503, "<Error><Code>SlowDown</Code><Message>Please reduce your request rate.</Message></Error>")
_HASTY = """
from ldmingest.sources.archive import backfill, gaps
from ldmingest.sources.bucket import sqs
from ldmingest.cli import main
from ldmingest.runtime.retry import Backoff

usual_delay = Backoff.next_delay
Backoff.next_delay = lambda self: min(usual_delay(self), 0.2)
backfill._SCAN_SECONDS, backfill._IDLE_FACTOR, gaps._SHORTEST_WAIT, sqs._WAIT_SECONDS = 0.1, 1, 0.3, 1
"""


def hasten(launch, more=""):
    """What it starts from now on waits less before it asks again. `more` is further code to that end."""
    code = f"{_HASTY}{more}\nmain()"
    launch.start = lambda *arguments, **options: launch.spawn(sys.executable, "-c", code, *arguments, **options)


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
