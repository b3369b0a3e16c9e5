"""Object keys of the public chunks bucket: `KDFX/602/20190510-143508-028-I`."""

import re

from .keys import Key, VolumeId, parse_key

_CHUNK = re.compile(r"([A-Z0-9]{4})/([0-9]+)/([0-9]{8})-([0-9]{6})-([0-9]+)-([SIEML])")


def volume_prefix(volume: VolumeId) -> str:
    return f"{volume.site}/{volume.number}/{volume.stamp[:8]}-{volume.stamp[8:]}-"


def chunk_name(key: Key) -> str:
    return f"{volume_prefix(key.volume)}{key.number:03d}-{key.kind}"


def parse_chunk_name(name: str) -> Key | None:
    """The name carries no version, so the key has `V00` until the caller knows better."""
    match = _CHUNK.fullmatch(name)
    return match and parse_key(match.expand(r"L2-BZIP2/\1/\3\4/\2/\5/\6/V00/0"))
