"""Both public buckets on loopback."""

from benchmarks.bucket_server import LoopbackBucket

from .services import chunk_key

SLOW_DOWN = (503, "<Error><Code>SlowDown</Code><Message>Please reduce your request rate.</Message></Error>")


def archive_key(site, stamp, ending="_V06"):
    return f"{stamp[:4]}/{stamp[4:6]}/{stamp[6:8]}/{site}/{site}{stamp[:8]}_{stamp[8:]}{ending}"


class FakeBucket(LoopbackBucket):
    def put_chunks(self, *items, written=None):
        for item in items:
            self.put(chunk_key(item), item.data, written)
