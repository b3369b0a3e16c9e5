"""Each radar's scan pattern. Assembly does not open records, so it is read from the files while someone looks."""

import asyncio
import contextlib

from ..level2.assembly.volume import Stage, WorkingVolume
from ..level2.files import scan_pattern_in
from ..level2.keys import VolumeId
from ..runtime.threads import in_thread
from ..store.layout import PARTIAL_SUFFIX
from ..store.places import Store
from .tree import DataTree

_MAX_RADARS = 10_000


class ScanPatterns:
    def __init__(self, store: Store, tree: DataTree) -> None:
        self._store = store
        self._tree = tree
        self._patterns: dict[str, int] = {}
        #: By site, the file that was looked at last.
        self._looked_at: dict[str, tuple[VolumeId, Stage]] = {}
        self._wanted: dict[str, WorkingVolume] = {}
        self._wake = asyncio.Event()

    def of(self, volume: WorkingVolume) -> int | None:
        """Until this volume's pattern has been read, the last one known of its radar."""
        site = volume.id.site
        if volume.scan and volume.scan.pattern:
            self._patterns[site] = volume.scan.pattern
        elif self._looked_at.get(site) != (volume.id, volume.stage) and _begins_with_metadata(volume):
            self._wanted[site] = volume
            self._wake.set()
        return self._patterns.get(site)

    async def run(self) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            if len(self._looked_at) + len(self._patterns) > 2 * _MAX_RADARS:
                self._looked_at.clear()
                self._patterns.clear()
            while self._wanted:
                site, volume = self._wanted.popitem()
                self._looked_at[site] = (volume.id, volume.stage)
                with contextlib.suppress(OSError):  # a folder that hangs is reported by the tree
                    if pattern := await self._read(volume):
                        self._patterns[site] = pattern

    async def _read(self, volume: WorkingVolume) -> int | None:
        if volume.stage is Stage.OPEN:
            return await in_thread("http", scan_pattern_in, self._store.working_file(volume.key))
        name = volume.name if volume.stage is Stage.WHOLE else volume.name + PARTIAL_SUFFIX
        return await self._tree.call(name, scan_pattern_in, self._store.in_data(name))


def _begins_with_metadata(volume: WorkingVolume) -> bool:
    """A working file holds the records in the order in which they came."""
    return volume.stage is not Stage.OPEN or (volume.index.prefix > 0 and volume.index.extent(1)[0] == 0)
