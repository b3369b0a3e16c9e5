"""The one way into a state directory: its lock, its format, what its owner has saved, and what damage leads to.

A guest holds the usual lock, and puts a loan file beside it. A daemon that finds the lock taken removes that file,
which tells the guest to let go. Everything here blocks.
"""

import contextlib
import fcntl
import json
import os
import tempfile
import time
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import NO_ROOM, Error, describe
from ..runtime.log import log
from ..runtime.systemd import sandbox_cure
from .disk import Disk
from .layout import Layout
from .ledger.database import Database, LedgerDamaged
from .ledger.volumes import Ledger
from .places import SPOOL, Store
from .queue import FOLDER as QUEUE_FOLDER

FORMAT_VERSION = 3
LEDGER = "ledger.db"
_FORMAT = "FORMAT"
_LOCK = "lock"
_LOAN_FILE = "on-loan"
_SETTINGS = "settings.json"
#: In a data directory whose daemon keeps its state elsewhere. It holds that path.
_POINTER = ".ldmingest-state"
_ASIDE = "damaged-"
# Checking a larger ledger would delay every start, so its damage is left to show itself in use.
_CHECKED_UP_TO = 256 << 20
#: What the loan file holds. A brief guest, such as a fetch, also gives way to a lasting one, such as a stream.
_BRIEF = b""
_LASTING = b"lasting"
_WANTED = b"wanted"
#: A guest writes its loan file a moment after it has taken the lock.
_WAIT_FOR_A_LOAN_FILE = 0.3
_WAIT_FOR_THE_RETURN = 60.0
_POLL_SECONDS = 0.05


class Role(Enum):
    #: The daemon. It saves its settings and enrols its outputs here.
    OWNER = auto()
    #: A fetch or a Python program. It obeys those, and gives the directory up when a daemon starts.
    GUEST = auto()
    #: It takes no lock and changes nothing, so others may start and stop meanwhile.
    READER = auto()


class StateInUse(Error):
    """Another process holds the lock."""


class NoState(Error):
    """There is no ledger to read."""


class SavedSettings(NamedTuple):
    """What guests are to obey. It is stored as JSON."""

    #: False if only guests have used the directory so far.
    is_daemons: bool
    data_dir: str
    layout: str
    #: More of a daemon's settings, by table and key.
    tables: dict[str, dict[str, Any]]


@dataclass
class State:
    role: Role
    store: Store
    #: For a guest: whether a daemon works here at other times.
    has_daemon: bool
    _lock: "_Lock | None" = None
    _ledger_inode: int = 0

    def is_intact(self) -> bool:
        """False once someone has deleted or replaced the ledger under us."""
        try:
            return os.stat(self.store.in_state(LEDGER)).st_ino == self._ledger_inode
        except FileNotFoundError:
            return False

    def is_recalled(self) -> bool:
        return self._lock is not None and self._lock.is_recalled()

    def save_settings(self, tables: dict[str, dict[str, Any]]) -> None:
        """A guest saves only its layout, and only where there is no daemon."""
        is_owner = self.role is Role.OWNER
        store = self.store
        settings = SavedSettings(is_owner, store.data_dir, store.layout.template, tables if is_owner else {})
        if (is_owner or not self.has_daemon) and settings != read_settings(Path(store.state_dir)):
            store.disk.replace(store.in_state(_SETTINGS), json.dumps(settings._asdict()).encode())

    def point_here(self, usual: Path) -> None:
        """Let guests find this directory from the data directory, if it is not in the `usual` place."""
        pointer = Path(self.store.data_dir, _POINTER)
        if not self.store.mount.is_mounted(self.store.disk):
            return
        if os.path.realpath(usual) == self.store.state_dir:
            pointer.unlink(missing_ok=True)
        elif state_dir_of(pointer.parent) != Path(self.store.state_dir):
            pointer.write_bytes(os.fsencode(self.store.state_dir))

    def close(self) -> None:
        self.store.disk.close()
        self.store.ledger.database.close()
        if self._lock:
            self._lock.release()


def open_state(
    role: Role,
    data_dir: Path,
    state_dir: Path,
    layout: Layout = Layout("icd"),  # noqa: B008 - immutable
    *,
    sync: bool = True,
    is_lasting: bool = False,
    is_suspect: bool = False,
) -> State:
    """Raises StateInUse, or for a reader NoState. `is_suspect` has the whole ledger checked, however large it is."""
    disk = Disk(sync=sync)
    with contextlib.ExitStack() as undo:
        lock = None
        if role is Role.READER:
            database = _open_for_reading(state_dir / LEDGER)
        else:
            require_writable(data_dir, "data_dir")
            require_writable(state_dir, "state_dir")
            lock = _Lock(state_dir, None if role is Role.OWNER else _LASTING if is_lasting else _BRIEF)
            undo.callback(lock.release)
            database = _open_for_writing(state_dir, role, sync=sync, is_suspect=is_suspect)
        undo.callback(database.close)
        if lock:
            _complete_folder(state_dir, data_dir, disk)
        store = Store(os.path.realpath(data_dir), os.path.realpath(state_dir), layout, disk, Ledger(database))
        has_daemon = role is Role.GUEST and _has_daemon(store)
        state = State(role, store, has_daemon, lock, (state_dir / LEDGER).stat().st_ino)
        undo.pop_all()
    return state


def _has_daemon(store: Store) -> bool:
    if saved := read_settings(Path(store.state_dir)):
        return saved.is_daemons
    # Up to release 1.1.0, nothing else tells a daemon's directory from that of a Python stream.
    return store.ledger.has_consumers() or os.path.isdir(store.in_state(QUEUE_FOLDER))


def read_settings(state_dir: Path) -> SavedSettings | None:
    """None where nobody has saved any, as releases up to 1.1.0 did not."""
    try:
        saved = json.loads((state_dir / _SETTINGS).read_bytes())
        return SavedSettings(*(saved[name] for name in SavedSettings._fields))
    except (FileNotFoundError, NotADirectoryError, ValueError, LookupError, TypeError):
        return None


def state_dir_of(data_dir: Path) -> Path | None:
    """Where its daemon keeps the state, if that is elsewhere. A copy of a data directory does not share that state."""
    try:
        state_dir = Path(os.fsdecode((data_dir / _POINTER).read_bytes()))
        saved = read_settings(state_dir)
    except (OSError, ValueError):
        return None
    return state_dir if saved and saved.data_dir == os.path.realpath(data_dir) else None


def require_writable(directory: Path, setting: str) -> None:
    """A full disk may pass, so it is no reason to refuse a directory that is there. It raises OSError otherwise."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except (FileExistsError, NotADirectoryError):
        raise Error(f"cannot write to {setting} {directory}: a file is in the way", "choose a directory") from None
    except OSError as error:
        if error.errno in NO_ROOM and os.path.isdir(directory):
            return
        if error.errno in NO_ROOM:
            raise
        cure = sandbox_cure(error, directory) or f"give user {os.geteuid()} write access, or choose another directory"
        raise Error(f"cannot write to {setting} {directory}: {error.strerror}", cure) from None


class _Lock:
    def __init__(self, folder: Path, loan: bytes | None) -> None:
        """`loan` is None for the owner."""
        self._loan_file = folder / _LOAN_FILE
        self._loan = loan
        try:
            self._descriptor = os.open(folder / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            if error.errno in NO_ROOM:
                raise
            raise Error(f"cannot lock the state directory: {describe(error)}") from None
        try:
            self._take(folder)
            if loan is None:
                self._remove_loan_file()  # a guest that was killed has left it
            else:
                self._loan_file.write_bytes(loan)
        except BaseException:
            os.close(self._descriptor)
            raise

    def _take(self, folder: Path) -> None:
        deadline = time.monotonic() + (0 if self._loan == _BRIEF else _WAIT_FOR_A_LOAN_FILE)
        while True:
            with contextlib.suppress(BlockingIOError):
                return fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if self._recall():
                deadline = time.monotonic() + _WAIT_FOR_THE_RETURN
            elif time.monotonic() >= deadline:
                cure = "stop it, or give this one its own --data-dir"
                raise StateInUse(f"another ldmingest is already using {folder}", cure)
            time.sleep(_POLL_SECONDS)

    def _recall(self) -> bool:
        """Ask the holder to let go, if it is one who gives way to us."""
        if self._loan is None:
            return self._remove_loan_file()
        with contextlib.suppress(OSError), self._loan_file.open("r+b") as file:
            return self._loan == _LASTING and file.read() == _BRIEF and bool(file.write(_WANTED))
        return False

    def _remove_loan_file(self) -> bool:
        with contextlib.suppress(OSError):
            self._loan_file.unlink()
            return True
        return False

    def is_recalled(self) -> bool:
        try:
            return self._loan is not None and self._loan_file.read_bytes() != self._loan
        except FileNotFoundError:
            return True

    def release(self) -> None:
        if self._loan is not None:  # first, or it might be the next guest's
            self._remove_loan_file()
        with contextlib.suppress(OSError):
            fcntl.flock(self._descriptor, fcntl.LOCK_UN)  # a process that the caller has forked shares the descriptor
        os.close(self._descriptor)


def _open_for_reading(file: Path) -> Database:
    if not file.is_file():
        raise NoState(
            f"there is no ledger at {file}", "give the daemon's -c FILE or --data-dir (the demo's is demo-data)"
        )
    database = Database.open_read_only(file)
    if not database.format_version():
        raise NoState(f"the ledger {file} is empty", "has ldmingest run yet?")
    return database


def _open_for_writing(folder: Path, role: Role, *, sync: bool, is_suspect: bool) -> Database:
    if (version := _format(folder)) > FORMAT_VERSION:
        raise Error(f"{folder} has format {version}, from a newer release of ldmingest", "upgrade")
    try:
        return _open_ledger(folder, sync=sync, is_suspect=is_suspect)
    except LedgerDamaged as error:
        if role is Role.GUEST and (saved := read_settings(folder)) and saved.is_daemons:
            raise Error(error, "start the daemon, which sets it aside") from None
        _set_aside(folder, str(error))
    return _open_ledger(folder, sync=sync, is_suspect=is_suspect)


def _format(folder: Path) -> int:
    """0 if it is not stated."""
    try:
        return int((folder / _FORMAT).read_bytes())
    except (FileNotFoundError, ValueError):
        return 0


def _open_ledger(folder: Path, *, sync: bool, is_suspect: bool) -> Database:
    file = folder / LEDGER
    spool = folder / SPOOL
    size = file.stat().st_size if file.is_file() else 0
    if not size and (file.is_dir() or (spool.is_dir() and any(spool.iterdir()))):
        raise LedgerDamaged(f"the ledger {file} is missing or empty")
    if spool.is_file():
        raise LedgerDamaged(f"{spool} is not a directory")
    database = Database.open(file, sync=sync)
    try:
        if is_suspect or size <= _CHECKED_UP_TO:
            database.verify()
        database.migrate()
        Ledger(database).active()
    except BaseException:
        database.close()
        raise
    return database


def _complete_folder(folder: Path, data_dir: Path, disk: Disk) -> None:
    (folder / SPOOL).mkdir(exist_ok=True)
    if _format(folder) != FORMAT_VERSION:
        (folder / _FORMAT).write_text(f"{FORMAT_VERSION}\n")
        disk.sync_files([str(folder / _FORMAT)])
        for above in (folder, folder.parent, data_dir.parent):
            if os.access(above, os.R_OK):
                disk.sync_directory(str(above))


def _set_aside(folder: Path, reason: str) -> None:
    aside = Path(tempfile.mkdtemp(prefix=time.strftime(f"{_ASIDE}%Y%m%d-%H%M%S-"), dir=folder))
    for name in (SPOOL, f"{LEDGER}-wal", f"{LEDGER}-shm", LEDGER):
        if (folder / name).exists():
            (folder / name).rename(aside / name)
    log.error(
        "the state directory is damaged and was set aside; starting afresh, finished volumes are untouched",
        reason=reason,
        moved_to=str(aside),
    )
