"""The files that could not be published, by folder, and when to try each again. It is told the time."""

import math
import posixpath
from dataclasses import dataclass, field

from ..level2.assembly.volume import FileId, WorkingVolume
from ..store.obstacles import Obstacle, Scope

_FIRST_DELAY = 0.5
_LONGEST_DELAY = 5.0
#: Once a folder is mended, its files go a few at a time, so that live volumes do not wait behind them.
_RETRIES_PER_TICK = 20


@dataclass(slots=True)
class ParkedFolder:
    #: The size of each working file that waits.
    sizes: dict[FileId, int] = field(default_factory=dict)
    #: None until the first attempt after a restart.
    obstacle: Obstacle | None = None
    #: The last attempt there succeeded.
    seems_mended: bool = False
    retry_at: float = float("-inf")
    delay: float = _FIRST_DELAY


class Parking:
    def __init__(self) -> None:
        self.folders: dict[str, ParkedFolder] = {}
        self._folder_of: dict[FileId, str] = {}
        #: Of all the working files that wait.
        self.size = 0

    def __len__(self) -> int:
        return len(self._folder_of)

    def __contains__(self, key: object) -> bool:
        return key in self._folder_of

    def size_of(self, key: FileId) -> int:
        return self.folders[self._folder_of[key]].sizes[key] if key in self else 0

    def park(self, volume: WorkingVolume, obstacle: Obstacle | None) -> None:
        self.size += volume.index.size - self.size_of(volume.key)
        name = self._folder_of.setdefault(volume.key, posixpath.dirname(volume.name))
        folder = self.folders.setdefault(name, ParkedFolder())
        folder.sizes.pop(volume.key, None)  # to the back, so that one bad file cannot keep the others waiting
        folder.sizes[volume.key] = volume.index.size
        if obstacle:
            folder.obstacle = obstacle
            folder.seems_mended = False

    def note_published(self, volume: WorkingVolume) -> None:
        name = self._folder_of.pop(volume.key, posixpath.dirname(volume.name))
        if folder := self.folders.get(name):
            self.size -= folder.sizes.pop(volume.key, 0)
            folder.seems_mended = True
            if not folder.sizes:
                del self.folders[name]

    @property
    def due(self) -> float:
        """When `take_due` next has something."""
        return min(
            (-math.inf if each.seems_mended else each.retry_at for each in self.folders.values()), default=math.inf
        )

    def take_due(self, now: float) -> list[FileId]:
        """The files to try again: one for each folder that is still broken, and many for those that are mended."""
        probes: list[FileId] = []
        backlog: list[FileId] = []
        for folder in self.folders.values():
            if folder.seems_mended:
                if len(backlog) < _RETRIES_PER_TICK:
                    backlog += sorted(folder.sizes)[:_RETRIES_PER_TICK]
            elif now >= folder.retry_at:
                volume, _ = next(iter(folder.sizes))
                probes += [(volume, file_kind) for file_kind in ("", "M", "L") if (volume, file_kind) in folder.sizes]
                pauses_reading = folder.obstacle is not None and folder.obstacle.scope is not Scope.FOLDER
                folder.delay = min(2 * folder.delay, 2 * _FIRST_DELAY if pauses_reading else _LONGEST_DELAY)
                folder.retry_at = now + folder.delay
        return probes + backlog
