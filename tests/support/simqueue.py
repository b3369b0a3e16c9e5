"""The queue's disk, on top of a simulated one."""

from ldmingest.store.queue import QueueDisk
from tests.support.simdisk import File

_SHARED = ["read", "size", "names", "compose", "truncate", "rename", "remove", "make_directory"]
_SYNCS = ["start_sync", "sync_files", "sync_directory"]


class SimQueueDisk(QueueDisk):
    def __init__(self, disk):
        self._disk = disk
        for name in _SHARED + _SYNCS:
            setattr(self, name, getattr(disk, name))

    def reserve(self, path, size):
        self._disk.step()
        self._disk._create(path, File())

    def write(self, path, offset, pieces, size):
        file, data = self._disk._file(path), b"".join(pieces)
        assert len(data) == size and offset <= len(file.data)
        file.data[offset : offset + size // 2] = data[: size // 2]
        self._disk.step()
        file.data[offset : offset + size] = data

    def overwrite(self, path, offset, data):
        self._disk._create(path, File())
        self.write(path, offset, [data], len(data))

    def free_room(self, directory):
        return 1 << 30

    def close(self):
        """It holds no descriptors."""
