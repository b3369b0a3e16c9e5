"""Moves files from the spool into the data directory, and makes that durable. Everything here blocks."""

import errno
import posixpath

from ..errors import StateLost
from .disk import Extent
from .places import Store


def copy_beside(target: str, source: str) -> str:
    """Named after the volume, so that its next file takes up what a failed attempt has left."""
    return posixpath.join(posixpath.dirname(target), f".{posixpath.basename(source).partition('.')[0]}.tmp")


class Placer:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._disk = store.disk
        self._unsynced_folders: set[str] = set()

    def require_folder(self, folder: str) -> None:
        """Raise OSError if the folder's disk is not there, in which case it would merely seem to be empty."""
        store = self._store
        if not store.mount.is_mounted(self._disk):
            raise OSError(errno.ENODEV, "No disk is mounted", store.mount.point)
        path = store.data_dir
        for name in filter(None, folder.split("/")):
            path = f"{path}/{name}"
            if self._disk.link_target(path):
                self._disk.follow_link(path)

    def move(self, source: str, path: str) -> None:
        """Give `source` this name in the data directory, unless an earlier attempt has. `sync` must follow."""
        target = self._store.in_data(path)
        folder = posixpath.dirname(target)
        if (size := self._disk.size(source)) is not None:
            self.require_folder(posixpath.dirname(path))
            self._make_folder(folder)
            try:
                self._disk.rename(source, target)
            except OSError as error:
                if error.errno != errno.EXDEV:
                    raise
                self._copy_across(Extent(source, 0, size), target)
                return
        self._unsynced_folders.update(self._with_parents(folder))

    def _copy_across(self, source: Extent, target: str) -> None:
        """To another file system: copy it beside the target, under a hidden name, first."""
        beside = copy_beside(target, source.path)
        self._disk.compose(beside, [source])
        self._sync_file(beside)
        self._disk.rename(beside, target)
        self._sync_name(target)
        self._disk.remove(source.path)

    def secure(self, path: str) -> None:
        """Make a file that is there already durable, since our own copy is about to go."""
        self._sync_file(self._store.in_data(path))
        self._sync_name(self._store.in_data(path))

    def _sync_file(self, file: str) -> None:
        try:
            self._disk.sync_files([file])
        except StateLost as error:  # nothing is lost: the spool still has it
            raise OSError(errno.EIO, str(error)) from None

    def _sync_name(self, file: str) -> None:
        for folder in self._with_parents(posixpath.dirname(file)):
            self._disk.sync_directory(folder)

    def remove(self, path: str) -> None:
        """`sync` must follow."""
        self.require_folder(posixpath.dirname(path))
        self._disk.remove(self._store.in_data(path))
        self._unsynced_folders.add(posixpath.dirname(self._store.in_data(path)))

    def sync(self) -> None:
        for folder in sorted(self._unsynced_folders):
            if self._disk.is_directory(folder):
                self._disk.sync_directory(folder)
        self._unsynced_folders.clear()

    def _make_folder(self, folder: str) -> None:
        if self._disk.size(folder) is None:
            self._make_folder(posixpath.dirname(folder))
            self._disk.make_directory(folder)

    def _with_parents(self, folder: str) -> list[str]:
        """A file is only as durable as the folders above it, which an interrupted run may have made."""
        folders = [folder]
        while len(folders[-1]) > len(self._store.data_dir):
            folders.append(posixpath.dirname(folders[-1]))
        return folders
