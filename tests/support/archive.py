"""An archive bucket on loopback, and volumes with real radials to put in it."""

from datetime import UTC, datetime, timedelta
from functools import cache

import pytest

from ldmingest.level2.keys import VolumeId
from ldmingest.level2.records import build_header

from .buckets import FakeBucket, archive_key
from .radar import Item, content, simulated

DAY = ["--sites", "KTLX", "--since", "2026-05-20", "--until", "20260521_0010"]
NOTE = '[[command]]\nrun = ["sh", "-c", "echo $1 >> ../ran", "sh", "{time}"]\n'


@cache
def sample():
    return simulated(extras=True)


class Volume:
    """The one simulated volume, under another time and number."""

    def __init__(self, stamp, number=1):
        self.stamp, self.name, self.key = stamp, f"KTLX/{stamp}.raw", archive_key("KTLX", stamp)
        self.model = next(item.data for item in sample() if "/M/" in item.identifier)
        self.items = [
            Item(item.identifier.replace("20260101154351/154", f"{stamp}/{number}"), item.data)
            for item in sample()
            if item.identifier.split("/")[5] in "SIE"
        ]
        header = build_header(VolumeId("KTLX", stamp, number), "V06")
        self.items[0] = self.items[0]._replace(data=header + self.items[0].data[24:])
        self.whole = content(self.items)


def recent(number, minutes_ago):
    return Volume(f"{datetime.now(UTC) - timedelta(minutes=minutes_ago):%Y%m%d%H%M%S}", number)


@pytest.fixture
def archive():
    bucket = FakeBucket(page=2)
    bucket.settings = f'[archive]\nendpoint = "{bucket.endpoint}"\n'
    # Whatever goes for the default endpoint ends up here, and not on the internet.
    bucket.guard = {"https_proxy": bucket.endpoint, "no_proxy": "127.0.0.1"}
    bucket.store = lambda *volumes: [bucket.put(volume.key, volume.whole) for volume in volumes]
    yield bucket
    bucket.close()
