"""What the benchmarks send: a few model volumes, sent again under the names of many radars."""

import random
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from itertools import count, zip_longest
from pathlib import Path
from typing import NamedTuple

from ldmingest.level2.files import read_level2_file
from ldmingest.level2.keys import Key, Kind, VolumeId, to_stamp
from ldmingest.level2.records import build_header, split_records

_FIRST_SCAN = datetime(2026, 1, 1, tzinfo=UTC)
# The record counts and sizes of six real volumes, from clear air to storms.
_SHAPES = ((55, 1_760_000), (46, 3_980_000), (94, 11_620_000), (55, 3_130_000), (34, 3_900_000), (49, 1_270_000))


class Item(NamedTuple):
    key: Key
    data: bytes


class Volume(NamedTuple):
    id: VolumeId
    records: list[bytes]

    @classmethod
    def of(cls, radar: int, turn: int, records: list[bytes]) -> "Volume":
        site = f"K{radar:03d}" if radar < 1000 else f"{radar:04d}"
        return cls(VolumeId(site, to_stamp(_FIRST_SCAN + timedelta(minutes=5 * turn)), turn % 999 + 1), records)

    @property
    def name(self) -> str:
        return f"{self.id.site}/{self.id.stamp}.raw"

    @property
    def size(self) -> int:
        return sum(map(len, self.records))

    def items(self) -> list[Item]:
        kinds = [Kind.START, *[Kind.INTERMEDIATE] * (len(self.records) - 2), Kind.END]
        return [Item(Key(self.id, n + 1, kinds[n], "V06"), data) for n, data in enumerate(self.records)]

    def verify(self, folder: Path) -> None:
        if (folder / self.name).read_bytes() != b"".join(self.records):
            raise SystemExit(f"{folder / self.name} is not what was sent")


def noise_records(records: int, size: int) -> list[bytes]:
    """Framed as real records are, with noise in place of the bzip2 data."""
    chance = random.Random(size)
    sizes = [min(size, 2500), *(int(size / records * chance.uniform(0.3, 1.7)) for _ in range(records - 1))]
    framed = [(length + 4).to_bytes(4) + b"BZh9" + chance.randbytes(length) for length in sizes]
    return [build_header(Volume.of(0, 0, []).id, "V06") + framed[0], *framed[1:]]


def model_volumes(folder: Path | None) -> list[list[bytes]]:
    if folder is None:
        return [noise_records(*shape) for shape in _SHAPES]
    files = (read_level2_file(path)[0] for path in sorted(folder.iterdir()))
    return [[data[start:end] for start, end in split_records(data)] for data in files]


def scans(models: list[list[bytes]], radars: int, turns: int = 1) -> list[list[Volume]]:
    """For each turn, a volume of every radar."""
    return [[Volume.of(radar, turn, models[radar % len(models)]) for radar in range(radars)] for turn in range(turns)]


def side_by_side(volumes: Iterable[Volume]) -> Iterator[Item]:
    for row in zip_longest(*(volume.items() for volume in volumes)):
        yield from filter(None, row)


def scanning(radar: int, model: list[bytes]) -> Iterator[tuple[Item, Volume]]:
    """The first volume is cut short, so that the radars end their volumes at different times."""
    for turn in count():
        volume = Volume.of(radar, turn, model if turn else model[: 2 + radar * 7 % len(model)])
        yield from ((item, volume) for item in volume.items())
