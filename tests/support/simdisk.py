"""A disk in memory that can fail, crash at any operation, and lose whatever was not synced."""

import contextlib
import enum
import errno
import posixpath
import sqlite3

from ldmingest.store.disk import Disk, Extent, Space
from ldmingest.store.ledger.database import Database


class Crash(BaseException):
    pass


class File:
    def __init__(self):
        self.data = bytearray()
        self.synced = b""


FOLDER = "folder"


class Fault(enum.Enum):
    READ_ONLY = enum.auto()  # it belongs to another user
    CLOSED = enum.auto()  # we may not even look inside
    UNMOUNTED = enum.auto()  # a link to a disk that is not there


class SimDisk(Disk):
    """A name is durable once its folder is synced, and content once its file is. A rename is atomic."""

    def __init__(self, chance, *, two_file_systems=False, capacity=1 << 50):
        self.chance = chance
        self.two_file_systems = two_file_systems
        #: Of each file system, in bytes. A write that would exceed it fails.
        self.capacity = capacity
        #: While False, /data is an empty mount point. It makes sense with `two_file_systems`.
        self.mounted = True
        #: The folders that are broken, and how. Use `break_folder`.
        self.faults = {}
        self.live = dict.fromkeys(["/data", "/state", "/state/spool"], FOLDER)
        self.operations = 0
        self.crash_at = None
        self.failure_rate = 0.0
        self.on_rename = lambda path, data: None
        self._durable = dict(self.live)
        self._pending = []  # (name that appears, name that goes, what they name)

    def step(self):
        self.operations += 1
        if self.operations == self.crash_at:
            raise Crash
        if self.failure_rate and self.chance.random() < self.failure_rate:
            raise OSError(errno.ENOSPC, "No space left on device")

    def _file(self, path):
        if (node := self._look_up(path)) is None:
            raise FileNotFoundError(errno.ENOENT, "No such file", path)
        return node

    def _look_up(self, path):
        fault = self._fault_above(path)
        if fault is Fault.CLOSED:
            raise PermissionError(errno.EACCES, "Permission denied", path)
        is_hidden = fault is Fault.UNMOUNTED or (not self.mounted and path.startswith("/data/"))
        return None if is_hidden else self.live.get(path)

    def _fault_above(self, path):
        return next((fault for folder, fault in self.faults.items() if path.startswith(f"{folder}/")), None)

    def _require_writable(self, path):
        """For a change to the folder that holds `path`."""
        self._file(posixpath.dirname(path))
        if (fault := self._fault_above(path)) is Fault.UNMOUNTED:
            raise FileNotFoundError(errno.ENOENT, "No such file", path)
        if fault:
            raise PermissionError(errno.EACCES, "Permission denied", path)
        assert self.mounted or not path.startswith("/data/"), f"{path} was written to the bare mount point"

    def set_mounted(self, mounted):
        """Unmounting writes out what the disk was still to save."""
        if not mounted:
            for path in [path for path, node in self.live.items() if node is FOLDER and path.startswith("/data")]:
                self.settle(path)
        self.mounted = mounted

    def break_folder(self, folder, fault):
        """Until it is taken out of `faults`. A journal saves what came before that change no later than the change."""
        self.live.setdefault(folder, FOLDER)
        self._durable[folder] = FOLDER
        self.settle(folder)
        self.faults[folder] = fault

    def _create(self, path, node):
        self._require_writable(path)
        if path not in self.live:
            self.live[path] = node
            self._pending.append((path, None, node))
        return self.live[path]

    def append(self, path, offset, data):
        file = self._file(path) if offset else self._create(path, File())
        if not offset:
            file.data.clear()
        if self.capacity < 1 << 50 and offset + len(data) - len(file.data) > self.space(path).free:
            raise OSError(errno.ENOSPC, "No space left on device")
        half = len(data) // 2
        file.data[offset : offset + half] = data[:half]
        self.step()
        file.data[offset : offset + len(data)] = data

    def release(self, path):
        """It holds no descriptors."""

    def read(self, path, offset, size):
        return bytes(self._file(path).data[offset : offset + size])

    def size(self, path):
        node = self._look_up(path)
        return None if node is None else 0 if node is FOLDER else len(node.data)

    def file_size(self, path):
        return None if self._look_up(path) is FOLDER else self.size(path)

    def is_directory(self, path):
        is_out_of_reach = self.faults.get(path) is Fault.UNMOUNTED or self._fault_above(path) is Fault.CLOSED
        return not is_out_of_reach and self._look_up(path) is FOLDER

    def is_writable(self, directory):
        return self.is_directory(directory) and not self._fault_above(f"{directory}/")

    def owner(self, path):
        return 0

    def link_target(self, path):
        return "/mnt/elsewhere" if self.faults.get(path) is Fault.UNMOUNTED else None

    def follow_link(self, path):
        raise FileNotFoundError(errno.ENOENT, "No such file", path)

    def is_mount_point(self, path):
        return path == "/" or (path == "/data" and self.two_file_systems and self.mounted)

    def space(self, path):
        root = "/" + path.split("/")[1] if self.two_file_systems else "/"
        used = sum(len(file.data) for name, file in self.live.items() if file is not FOLDER and name.startswith(root))
        return Space(self.capacity, max(0, self.capacity - used), device=int(root == "/data"))

    def names(self, directory):
        inside = [path for path in self.live if posixpath.dirname(path) == directory]
        return [posixpath.basename(path) for path in inside if self._look_up(path)]

    def compose(self, path, pieces):
        self.step()
        try:
            self.append(path, 0, b"".join(self.read(*p) if isinstance(p, Extent) else p for p in pieces))
        except OSError:
            if path in self.live and not self._fault_above(path):
                self._pending.append((None, path, self.live.pop(path)))
            raise

    def truncate(self, path, size):
        self.step()
        del self._file(path).data[size:]

    def rename(self, source, target):
        self.step()
        if self.two_file_systems and source[:3] != target[:3]:
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        self._require_writable(target)
        file = self.live[target] = self.live.pop(source)
        self._pending.append((target, source, file))
        self.on_rename(target, bytes(file.data))

    def remove(self, path):
        self.step()
        if self._look_up(path):
            self._require_writable(path)
            self._pending.append((None, path, self.live.pop(path)))

    def remove_directory(self, path):
        self._file(path)
        if self.names(path):
            raise OSError(errno.ENOTEMPTY, "Directory not empty", path)
        self.settle(path)  # a journal never keeps the removal of a folder without that of its files
        self.remove(path)

    def make_directory(self, path):
        self.step()
        self._create(path, FOLDER)

    def start_sync(self, path):
        """Unsynced data may reach this disk at any time anyway."""

    def sync_files(self, paths, written=0):
        for path in paths:
            self.step()
            self._file(path).synced = bytes(self._file(path).data)

    def sync_directory(self, path):
        self.step()
        self.settle(path)

    def settle(self, folder):
        for change in [c for c in self._pending if folder in [posixpath.dirname(name or "") for name in c[:2]]]:
            self._apply(change, with_parents=posixpath.dirname(change[0] or "") != folder)

    def _apply(self, change, *, with_parents):
        if change not in self._pending:
            return
        appears, goes, node = change
        for earlier in self._pending[: self._pending.index(change)]:
            same_file = node is not FOLDER and earlier[2] is node
            parent = with_parents and earlier[2] is FOLDER and (appears or "").startswith(f"{earlier[0]}/")
            if same_file or parent or (appears and appears in earlier[:2]):
                self._apply(earlier, with_parents=True)
        self._pending.remove(change)
        if goes and self._durable.get(goes) is node:
            del self._durable[goes]
        if appears:
            self._durable[appears] = node

    def cut_power(self):
        for change in list(self._pending):
            if self.chance.random() < 0.5:
                self._apply(change, with_parents=True)
        self._pending.clear()
        for path in sorted(self._durable):
            if path.count("/") > 1 and posixpath.dirname(path) not in self._durable:
                del self._durable[path]
        self.live = dict(self._durable)
        for file in self.live.values():
            if file is not FOLDER and file.data != file.synced:
                written, safe = bytes(file.data), file.synced
                start = self.chance.randint(min(len(safe), len(written)), len(written))
                end = self.chance.randint(start, len(written))
                torn = written[:start] + bytes(end - start) + written[end:]
                file.synced = self.chance.choice([written, safe, written[:start], torn])
                file.data = bytearray(file.synced)

    def visible(self):
        files = {path: node for path, node in self.live.items() if path.startswith("/data/") and node is not FOLDER}
        return {path.removeprefix("/data/"): bytes(file.data) for path, file in files.items()}


class SimDatabase(Database):
    """Real SQLite, trusted to make a commit atomic and durable. A crash can come on either side of one."""

    def __init__(self, disk):
        connection = sqlite3.connect(":memory:", isolation_level=None)
        super().__init__(lambda: connection, "memory")
        self._disk = None
        self.migrate()
        self._disk = disk

    @contextlib.contextmanager
    def write(self, *, durable=True):
        with super().write() as transaction:
            yield transaction
            if self._disk:
                self._disk.step()
        if self._disk:
            with contextlib.suppress(OSError):
                self._disk.step()
