"""Tells whether the data directory already has what the archive lists. Everything here blocks."""

import contextlib
import glob
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from ...level2.inspection import inspect
from ...level2.keys import VolumeId
from ...level2.records import FramingError, parse_header
from ...level2.wrapping import MAX_SIZE
from ...store.layout import Layout
from .catalogue import ArchivedVolume

# These stand in a name for what only the file's header tells.
_ANY_NUMBER = 987_654_321
_ANY_VERSION = "V987654"
#: How far the time in a header may be from that in the name.
_SAME_TIME = 20.0


def find_by_name(folder: Path, layout: Layout, volume: ArchivedVolume, file_kind: str) -> Path | None:
    """For a file that the ledger has forgotten, or never knew."""
    names = layout.names(VolumeId(volume.site, volume.stamp, _ANY_NUMBER), volume.version or _ANY_VERSION)
    for name in islice(names, 2):  # the second is for a volume whose name another had taken
        paths = list(_matching(folder, layout.file_name(name, file_kind)))
        for path in paths:
            with contextlib.suppress(OSError, FramingError):
                if _holds(path, volume, file_kind, name_tells_second="%S" in layout.template):
                    return path
        if not paths:
            break
    return None


def _matching(folder: Path, name: str) -> Iterator[Path]:
    pattern = glob.escape(name).replace(str(_ANY_NUMBER), "*[0-9]").replace(_ANY_VERSION, "V[0-9][0-9]")
    return (folder / found for found in glob.iglob(pattern, root_dir=folder))


def _holds(path: Path, volume: ArchivedVolume, file_kind: str, *, name_tells_second: bool) -> bool:
    """A name is no proof: a layout may give two volumes one, and another program may have left a cut-off file."""
    size = path.stat().st_size
    # Only the first copy is likely to be whole, and only a plain one tells the size to expect.
    if any(
        copy.size == size and not copy.key.endswith((".gz", ".bz2", ".Z"))
        for copy in volume.copies.get(file_kind, ())[:1]
    ):
        return True
    if not path.is_file() or size > MAX_SIZE:
        return False
    data = path.read_bytes()
    if not file_kind and not name_tells_second:
        apart = parse_header(data).volume.time - VolumeId(volume.site, volume.stamp, 0).time
        if abs(apart.total_seconds()) > _SAME_TIME:
            return False
    return inspect(data).ok
