"""Where things are, in the data directory and the state directory."""

import errno
import math
import os
import posixpath
import threading
from dataclasses import dataclass, field
from typing import NamedTuple

from ..level2.assembly.volume import FileId
from .disk import Disk
from .layout import Layout
from .ledger.volumes import Ledger, Row

SPOOL = "spool"
_LARGEST_LOG = 4 << 20
_ONE_TRANSACTION = 64 << 10


class DataMount:
    """Tells whether the data directory's disk is mounted, so that nothing is written to the bare mount point.

    Everything here blocks, perhaps for long.
    """

    def __init__(self) -> None:
        #: Where the data directory's file system belongs. None until `learn`.
        self.point: str | None = None

    def learn(self, disk: Disk, ledger: Ledger, data_dir: str) -> None:
        """At start. An empty directory on which an earlier run saw a disk is taken for a mount that is still due."""
        self.point = before = ledger.mount_point(data_dir)
        if before and not disk.is_mount_point(before) and not disk.names(data_dir):
            return
        self.point = data_dir
        while self.point != "/" and not disk.is_mount_point(self.point):
            self.point = posixpath.dirname(self.point)
        if self.point != before:
            ledger.save_mount_point(data_dir, self.point)

    def is_mounted(self, disk: Disk) -> bool:
        return self.point in (None, "/") or disk.is_mount_point(str(self.point))


class StateRoom(NamedTuple):
    """On the state directory's disk, in bytes."""

    #: Infinite if the file system does not tell.
    free: float
    total: int
    #: What must stay free for the ledger's log to grow in.
    for_ledger: int


def working_name(key: FileId, *, imported: bool = False) -> str:
    """Relative to the state directory; part of the stored format."""
    (site, stamp, number, testbed), file_kind = key
    return f"{SPOOL}/{site}_{stamp}_{number}_{testbed}{file_kind}{'.fetched' if imported else ''}"


def _log_limit(disk_size: int) -> int:
    return min(_LARGEST_LOG, disk_size // 32) if disk_size else _LARGEST_LOG


@dataclass(frozen=True, slots=True)
class Store:
    data_dir: str
    state_dir: str
    layout: Layout
    disk: Disk
    ledger: Ledger
    #: Held while files enter or leave the data directory, so retention never removes a folder in use.
    tree_lock: threading.Lock = field(default_factory=threading.Lock)
    mount: DataMount = field(default_factory=DataMount)

    def survey(self) -> None:
        """At start, learn which disks we are on."""
        self.mount.learn(self.disk, self.ledger, self.data_dir)
        self.ledger.database.limit_log(_log_limit(self.disk.space(self.state_dir).total))

    def state_room(self) -> StateRoom:
        try:
            space = self.disk.space(self.state_dir)
        except OSError:  # a write will say what is wrong
            return StateRoom(math.inf, 0, 0)
        free = space.free + (space.reserved if os.geteuid() == 0 else 0)
        return StateRoom(free if space.total else math.inf, space.total, _log_limit(space.total) + _ONE_TRANSACTION)

    def require_room(self, size: int) -> None:
        """Raise OSError if a new file of this size in the state directory would leave the ledger no room."""
        room = self.state_room()
        if size + room.for_ledger > room.free:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def data_dir_is_there(self) -> bool:
        """False if it is gone, or its disk is not mounted. It blocks, perhaps for long."""
        return self.mount.is_mounted(self.disk) and self.disk.is_directory(self.data_dir)

    def lacks_file_of(self, row: Row) -> bool:
        """Whether the file that the row names is gone, or has been cut short. It blocks, perhaps for long."""
        if row.path is None:
            return False
        size = self.disk.size(self.in_data(row.path))
        return size is None or size < (row.size or 0)

    @property
    def spool(self) -> str:
        return self.in_state(SPOOL)

    def in_data(self, name: str) -> str:
        return f"{self.data_dir}/{name}"

    def in_state(self, name: str) -> str:
        return f"{self.state_dir}/{name}"

    def working_file(self, key: FileId) -> str:
        return f"{self.state_dir}/{working_name(key)}"

    def file_of(self, row: Row) -> str:
        """Where the row's records lie until it is finished and published."""
        return self.in_state(working_name(row.key, imported=row.imported))
