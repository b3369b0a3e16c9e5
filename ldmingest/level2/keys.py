"""The LDM identifier of a Level II record: `L2-BZIP2/KTLX/20021016155526/154/4/I/V07/0`.

The older form ends after the status letter, with no version and no testbed.
"""

import re
from datetime import UTC, datetime
from enum import StrEnum
from functools import lru_cache
from typing import NamedTuple

SITE = re.compile("[A-Z0-9]{4}")
_KEY = re.compile(
    r"L2-BZIP2?/([A-Z0-9]{4})/([0-9]{14})/([0-9]{1,4})/([0-9]{1,9})/([SIEML])(?:/(V[0-9]{2})(?:/([0-9]))?)?"
)
#: Stands for the version in a key that states none.
UNKNOWN_VERSION = "V00"
_CHUNK = re.compile(r"([A-Z0-9]{4})/([0-9]+)/([0-9]{8})-([0-9]{6})-([0-9]+)-([SIEML])")


class Kind(StrEnum):
    START = "S"
    INTERMEDIATE = "I"
    END = "E"
    MODEL = "M"
    LTR = "L"


_KINDS = {kind.value: kind for kind in Kind}
EXTRA_KINDS = (Kind.MODEL, Kind.LTR)


class VolumeId(NamedTuple):
    """What tells one volume from another. `stamp` is its UTC start as YYYYMMDDHHMMSS."""

    site: str
    stamp: str
    number: int
    testbed: int = 0

    @property
    def time(self) -> datetime:
        s = self.stamp
        return datetime(int(s[:4]), int(s[4:6]), int(s[6:8]), int(s[8:10]), int(s[10:12]), int(s[12:]), tzinfo=UTC)

    @property
    def iso_time(self) -> str:
        s = self.stamp
        return f"{s[:4]}-{s[4:6]}-{s[6:8]}T{s[8:10]}:{s[10:12]}:{s[12:]}Z"


class Key(NamedTuple):
    volume: VolumeId
    number: int
    kind: Kind
    version: str

    def __str__(self) -> str:
        site, stamp, number, testbed = self.volume
        return f"L2-BZIP2/{site}/{stamp}/{number}/{self.number}/{self.kind}/{self.version}/{testbed}"


def to_stamp(time: datetime) -> str:
    return f"{time.year:04d}{time:%m%d%H%M%S}"


def parse_key(identifier: str) -> Key | None:
    """None for any identifier that is not a Level II key."""
    match = _KEY.fullmatch(identifier)
    if match is None:
        return None
    site, stamp, number, record, kind, version, testbed = match.groups()
    volume = _volume_id(site, stamp, number, testbed or "0")
    return volume and Key(volume, int(record), _KINDS[kind], version or UNKNOWN_VERSION)


@lru_cache(maxsize=8192)
def _volume_id(site: str, stamp: str, number: str, testbed: str) -> VolumeId | None:
    volume = VolumeId(site, stamp, int(number), int(testbed))
    try:
        return volume if volume.time and volume.number <= 999 else None
    except ValueError:  # no such date
        return None


def volume_prefix(volume: VolumeId) -> str:
    return f"{volume.site}/{volume.number}/{volume.stamp[:8]}-{volume.stamp[8:]}-"


def chunk_name(key: Key) -> str:
    return f"{volume_prefix(key.volume)}{key.number:03d}-{key.kind}"


def parse_chunk_name(name: str) -> Key | None:
    """The name carries no version, so the key has `V00` until the caller knows better."""
    match = _CHUNK.fullmatch(name)
    return match and parse_key(match.expand(r"L2-BZIP2/\1/\3\4/\2/\5/\6/V00/0"))
