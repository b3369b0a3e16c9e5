"""Made-up records: right in their framing, and noise inside."""

import bz2
import hashlib
import random
import struct
from functools import cache
from typing import NamedTuple

NEXRAD2 = 1 << 28


class Item(NamedTuple):
    identifier: str
    data: bytes
    feedtype: int = NEXRAD2
    created: float | None = None

    @property
    def signature(self):
        return hashlib.md5(self.identifier.encode("latin-1") + self.data).digest()


def frame(body):
    return struct.pack(">i", len(body)) + body


def variants(record, count):
    """So many records with its content. They differ after their bzip2 streams, or all but one would be left out."""
    return b"".join(frame(record[4:] + number.to_bytes(4)) for number in range(count))


class Scan:
    """One volume: `scan[3]` is record 3, and `scan.whole` the file."""

    def __init__(self, site="KTLX", stamp="20260101154351", number=154, count=5, *, testbed=0, size=200, real=False):
        self.site, self.stamp, self.number, self.testbed = site, stamp, number, testbed
        self._chance = random.Random(f"{site}{stamp}{number}{testbed}")
        self._size, self._real = size, real
        header = b"AR2V0006.%03d" % number + struct.pack(">II", 20455, 56631000) + site.encode()
        kinds = ["S", *"I" * (count - 2), "E"]
        self.items = [self._item(n, kind, header if n == 1 else b"") for n, kind in enumerate(kinds, 1)]
        self.model, self.ltr = self._item(count + 1, "M"), self._item(count + 2, "L")
        self.whole = self.joined(*range(1, count + 1))
        self.name = f"{site}/{stamp}.raw"

    def _item(self, record, kind, header=b""):
        noise = self._chance.randbytes(self._size + self._chance.randrange(8))
        key = f"L2-BZIP2/{self.site}/{self.stamp}/{self.number}/{record}/{kind}/V06/{self.testbed}"
        return Item(key, header + frame(bz2.compress(noise) if self._real else b"BZh9" + noise))

    def __getitem__(self, number):
        return self.items[number - 1]

    def without(self, *numbers):
        return without(self.items, *numbers)

    def joined(self, *numbers):
        return b"".join(self[n].data for n in numbers)


def simulated(site="KTLX", stamp="20260101154351", number=154, extras=False):
    """The items of a volume with real radials."""
    from ldmingest.cli.demo.simulator import Radar, simulate_volume
    from ldmingest.level2.keys import VolumeId

    records = simulate_volume(Radar(site), VolumeId(site, stamp, number), extras=extras)
    return [Item(str(key), bytes(data)) for key, data in records]


#: A split cut at the lowest angle, and again in mid-volume. Sweep n has records 3n - 1 to 3n + 1, and takes 0.72 s.
REPEATING = ((0.5, 1), (0.5, 2), (1.5, 4), (0.5, 1), (0.5, 2), (2.4, 4))
#: Operating, with maintenance action mandatory and alarms of the transmitter and the receiver.
AILING = struct.pack(">HH4xHh6xH8xH", 16, 8, 900, -25, 1900, 24)


@cache
def repeating(site="KTLX", stamp="20260101154351", number=154, cuts=REPEATING, status=AILING):
    """The items of a volume with real radials, from the angle and waveform of each sweep."""
    from ldmingest.cli.demo.simulator import Radar, simulate_volume
    from ldmingest.level2.keys import VolumeId
    from ldmingest.level2.messages import PlannedCut

    scan = [PlannedCut(angle, waveform, 360) for angle, waveform in cuts]
    records = simulate_volume(Radar(site), VolumeId(site, stamp, number), scan=scan, status=status)
    return tuple(Item(str(key), bytes(data)) for key, data in records)


def without(items, *numbers):
    return [item for number, item in enumerate(items, 1) if number not in numbers]


def content(items):
    return b"".join(item.data for item in items)


def pipe_stream(items):
    """What `PIPE -metadata` would write."""
    return b"".join(
        metadata(i.identifier, i.data, i.signature, i.created or 1767282235, i.feedtype, n, "test") + i.data
        for n, i in enumerate(items)
    )


def metadata(identifier, data, signature, created, feedtype, sequence, origin):
    name, host = identifier.encode("latin-1"), origin.encode()
    times = (int(created), round(created % 1 * 1e6))
    fixed = struct.pack("=I16sIQiII", 52 + len(name) + len(host), signature, len(data), *times, feedtype, sequence)
    return fixed + struct.pack("=I", len(name)) + name + struct.pack("=I", len(host)) + host
