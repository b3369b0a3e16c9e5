"""Where fetched files go: what every such place does, and the plain folder that is the simplest of them."""

import contextlib
import filecmp
import glob
import os
import shutil
import threading
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ...level2.keys import VolumeId
from ...level2.records import HEADER_SIZE, FramingError, parse_header
from ...runtime.threads import in_thread
from ...store.layout import PARTIAL_SUFFIX, Layout
from .catalogue import ArchivedVolume
from .download import Checked

# These stand in a name for what only the file's header tells.
_ANY_NUMBER, _ANY_VERSION = 987_654_321, "V987654"
#: How far the time in a header may be from that in the name.
_SAME_TIME = 20.0


class Kept(NamedTuple):
    #: None if it has no file of its own, or none yet.
    path: Path | None
    is_new: bool
    #: Its folder cannot be written. It is safe in the state directory, and appears once that is mended.
    is_waiting: bool = False


class Destination:
    def __init__(self, folder: Path, layout: Layout, workspace: Path) -> None:
        self.folder = folder
        self.layout = layout
        #: For downloads under way.
        self.workspace = workspace

    async def keep(self, checked: Checked) -> Kept:
        """Give the file its final name, overwriting nothing."""
        raise NotImplementedError

    def find(self, volume: ArchivedVolume, part: str) -> Path | None:
        """The file that holds this part already. It blocks."""
        names = self.layout.names(VolumeId(volume.site, volume.stamp, _ANY_NUMBER), volume.version or _ANY_VERSION)
        for name in islice(names, 2):  # the second is for a volume whose name another had taken
            paths = list(self._matching(self.layout.part_name(name, part)))
            for path in paths:
                if _holds(path, volume, part, name_tells_second="%S" in self.layout.template):
                    return path
            if not paths:
                break
        return None

    def _matching(self, name: str) -> Iterator[Path]:
        pattern = glob.escape(name).replace(str(_ANY_NUMBER), "*[0-9]").replace(_ANY_VERSION, "V[0-9][0-9]")
        return (self.folder / found for found in glob.iglob(pattern, root_dir=self.folder))


def _holds(path: Path, volume: ArchivedVolume, part: str, *, name_tells_second: bool) -> bool:
    """A name is no proof: a layout may give two volumes one, and another program may have left a cut-off file."""
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            head = file.read(HEADER_SIZE)
    except OSError:
        return False
    plain = [copy.size for copy in volume.copies.get(part, ()) if not copy.key.endswith((".gz", ".bz2", ".Z"))]
    if size in plain or (part and size):
        return True
    try:
        apart = parse_header(head).volume.time - VolumeId(volume.site, volume.stamp, 0).time
    except FramingError:
        return False
    return (name_tells_second or abs(apart.total_seconds()) <= _SAME_TIME) and size >= min(plain, default=0)


class Folder(Destination):
    """Files in a folder, with no ledger and no outputs."""

    def __init__(self, folder: Path, layout: Layout) -> None:
        super().__init__(folder, layout, folder / ".downloads")
        self._naming = threading.Lock()

    async def keep(self, checked: Checked) -> Kept:
        return await in_thread("archive", self._keep, checked)

    def _keep(self, checked: Checked) -> Kept:
        with checked.file.open("rb") as file:
            os.fsync(file.fileno())
        with self._naming:
            for name in self.layout.names(checked.volume, checked.version):
                path = self.folder / (self.layout.part_name(name, checked.part) + PARTIAL_SUFFIX * bool(checked.lack))
                if not os.path.lexists(path):
                    _move(checked.file, path)
                    return Kept(path, is_new=True)
                if path.is_file() and filecmp.cmp(checked.file, path, shallow=False):
                    checked.file.unlink()
                    return Kept(path, is_new=False)
        raise AssertionError("a layout's names never run out")


def _move(source: Path, target: Path) -> None:
    """By way of a hidden name, in case the target's folder is on another file system."""
    target.parent.mkdir(parents=True, exist_ok=True)
    beside = target.with_name(f".{target.name}.tmp")
    try:
        shutil.move(source, beside)
        beside.rename(target)
    except OSError:
        with contextlib.suppress(OSError):
            beside.unlink()
        raise
