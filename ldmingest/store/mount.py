"""Tells whether the data directory's disk is mounted, so that nothing is written to the bare mount point."""

import posixpath

from .database import Database
from .disk import Disk


class DataMount:
    """Everything here blocks, perhaps for long."""

    def __init__(self) -> None:
        #: Where the data directory's file system belongs. None until `learn`.
        self.point: str | None = None

    def learn(self, disk: Disk, database: Database, data_dir: str) -> None:
        """At start. An empty directory on which an earlier run saw a disk is taken for a mount that is still due."""
        found = database.read("SELECT mount_point FROM data_mount WHERE data_dir = ?", (data_dir,))
        self.point = before = found[0][0] if found else None
        if before and not disk.is_mount_point(before) and not disk.names(data_dir):
            return
        self.point = data_dir
        while self.point != "/" and not disk.is_mount_point(self.point):
            self.point = posixpath.dirname(self.point)
        if self.point != before:
            with database.write() as transaction:
                transaction.execute("DELETE FROM data_mount")
                transaction.execute("INSERT INTO data_mount VALUES (?, ?)", (data_dir, self.point))

    def is_mounted(self, disk: Disk) -> bool:
        return self.point in (None, "/") or disk.is_mount_point(str(self.point))
