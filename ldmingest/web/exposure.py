"""What of the data directory HTTP may show. Everything here blocks.

The port has no login. So beside our own volumes it shows only what any user of this machine could read anyway.
"""

import contextlib
import os
import stat
import tempfile
from collections.abc import Mapping
from pathlib import Path

from ..runtime.owner import is_home
from ..runtime.systemd import TEMPORARY_FOLDERS, is_below
from ..store.places import Store


class Exposure:
    def __init__(self, store: Store, *, only_volumes: bool) -> None:
        self._root = Path(store.data_dir)
        self._store = store
        self._only_volumes = only_volumes

    def shown(self, folder: Path, modes: Mapping[str, int]) -> set[str]:
        """Those of a folder's entries that may be shown. Each is given with its `st_mode`."""
        prefix = "" if folder == self._root else f"{folder.relative_to(self._root)}/"
        is_open = self._others_may_enter(folder)
        shown = set()
        others = []
        for name, mode in modes.items():
            is_folder = stat.S_ISDIR(mode)
            has_form = self._store.layout.has_form(prefix + name, is_folder=is_folder)
            is_public = is_open and mode & stat.S_IROTH
            if (is_folder and has_form) or (is_public and (has_form or not self._only_volumes)):
                shown.add(name)
            elif stat.S_ISREG(mode):
                others.append(prefix + name)
        own = self._store.ledger.own_paths_among(others) if others else ()
        return shown | {path.removeprefix(prefix) for path in own}

    def _others_may_enter(self, folder: Path) -> bool:
        with contextlib.suppress(OSError):
            return all(
                os.stat(each).st_mode & stat.S_IXOTH or self._is_scratch(each) for each in (folder, *folder.parents)
            )
        return False

    def _is_scratch(self, folder: Path) -> bool:
        """A temporary folder above the data directory is private by mktemp's habit, and not by anybody's choice."""
        is_temporary = is_below(folder, (*TEMPORARY_FOLDERS, tempfile.gettempdir()))
        return is_temporary and folder in self._root.parents and not is_home(folder)
