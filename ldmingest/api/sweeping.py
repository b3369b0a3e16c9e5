"""Makes sweeps of records: each volume grows in a file, which is handed out whenever a sweep in it is whole."""

import contextlib
import shutil
from collections.abc import AsyncGenerator
from pathlib import Path

from ..level2.keys import EXTRA_KINDS, Kind, VolumeId
from ..level2.messages import DecodeError, read_contents
from ..level2.records import MAX_UNPACKED, FramingError, Record, unpack_record
from ..level2.scan import Scan
from ..runtime.log import log
from ..runtime.threads import in_thread
from .results import Sweep

#: A radar's older volumes are forgotten, with whatever holes they still had.
_VOLUMES_FOR_EACH_RADAR = 4


class _GrowingVolume:
    """Its methods block. Records that come before their turn wait in files of their own."""

    def __init__(self, volume: VolumeId, root: Path) -> None:
        self.folder = root / "_".join(map(str, volume))
        self.is_over = False
        self._volume = volume
        self._path = self.folder / f"{volume.site}_{volume.stamp}.ar2v"
        self._scan = Scan()
        self._length = 0
        self._end: int | None = None

    def add(self, record: Record) -> None:
        if record.key.number > self._length:
            self.folder.mkdir(exist_ok=True)
            (self.folder / str(record.key.number)).write_bytes(record.data)
        if record.key.kind is Kind.END:
            self._end = record.key.number

    def grow(self) -> list[Sweep]:
        """Append the records whose turn has come, but none after one that makes a sweep whole."""
        volume = self._volume
        while (waiting := self.folder / str(self._length + 1)).exists():
            data = waiting.read_bytes()
            waiting.unlink()
            try:
                self._scan.add(self._length + 1, read_contents(unpack_record(data, MAX_UNPACKED)))
            except (FramingError, DecodeError) as error:
                log.warning("a record cannot be decoded", site=volume.site, time=volume.iso_time, detail=str(error))
                return []
            with self._path.open("ab") as file:
                file.write(data)
            self._length += 1
            if whole := self._scan.announce(self._length):
                about = (volume.site, volume.time, volume.number)
                scan = self._scan
                return [Sweep(*about, sweep.number - 1, scan.angle(sweep), self._path, scan.pattern) for sweep in whole]
        if self._length == self._end:
            self.discard()
        return []

    def discard(self) -> None:
        self.is_over = True
        shutil.rmtree(self.folder, ignore_errors=True)


async def sweeps(records: AsyncGenerator[Record, None], root: Path) -> AsyncGenerator[Sweep, None]:
    by_radar: dict[str, dict[VolumeId, _GrowingVolume]] = {}
    async with contextlib.aclosing(records):
        async for record in records:
            if record.key.kind in EXTRA_KINDS:
                continue
            known = by_radar.setdefault(record.key.volume.site, {})
            volume = known.pop(record.key.volume, None) or _GrowingVolume(record.key.volume, root)
            known[record.key.volume] = volume
            if len(known) > _VOLUMES_FOR_EACH_RADAR:
                known.pop(next(iter(known))).discard()
            if not volume.is_over:
                await in_thread("sweeps", volume.add, record)
                while whole := await in_thread("sweeps", volume.grow):
                    for sweep in whole:
                        yield sweep
