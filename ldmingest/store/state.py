"""The state directory: its lock, its format version, and what happens when it is damaged."""

import contextlib
import fcntl
import os
import tempfile
import time
from pathlib import Path

from ..errors import Error, describe
from ..runtime.log import log
from ..runtime.systemd import sandbox_cure
from .disk import Disk
from .layout import Layout
from .ledger.database import Database, LedgerDamaged
from .ledger.volumes import Ledger
from .places import SPOOL, Store

FORMAT_VERSION = 2
LEDGER = "ledger.db"
_FORMAT, _LOCK, _ASIDE = "FORMAT", "lock", "damaged-"
# Checking a larger ledger would delay every start, so its damage is left to show itself in use.
_CHECKED_UP_TO = 256 << 20
_MARK = "on-loan"
#: A command makes its mark a moment after it has taken the lock.
_WAIT_FOR_A_MARK = 0.3
_WAIT_FOR_THE_RETURN = 60.0
_POLL_SECONDS = 0.05


class StateInUse(Error):
    """Another process holds the lock."""


def require_writable(directory: Path, setting: str) -> None:
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except (FileExistsError, NotADirectoryError):
        raise Error(f"cannot write to {setting} {directory}: a file is in the way; choose a directory") from None
    except OSError as error:
        cure = sandbox_cure(error, directory) or f"give user {os.geteuid()} write access, or choose another directory"
        raise Error(f"cannot write to {setting} {directory}: {error.strerror}; {cure}") from None


class StateDirectory:
    """Opens the store, and keeps other daemons out until `close()`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._store: Store | None = None
        require_writable(path, "state_dir")
        try:
            self._lock = os.open(path / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise Error(f"cannot lock the state directory: {describe(error)}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._lock)
            cure = "stop it, or give this one its own --data-dir"
            raise StateInUse(f"another ldmingest is already using {path}; {cure}") from None

    def is_intact(self) -> bool:
        """False once someone has deleted or replaced the ledger under us."""
        try:
            return (self._path / LEDGER).stat().st_ino == self._ledger_inode
        except FileNotFoundError:
            return False

    def open(self, data_dir: Path, layout: Layout, *, sync: bool, suspect: bool = False) -> Store:
        disk = Disk(sync=sync)
        self._check_format()
        try:
            database = self._open_ledger(sync, suspect)
        except LedgerDamaged as error:
            self._set_aside(str(error))
            database = self._open_ledger(sync, suspect)
        (self._path / SPOOL).mkdir(exist_ok=True)
        if self._format() != FORMAT_VERSION:
            (self._path / _FORMAT).write_text(f"{FORMAT_VERSION}\n")
            disk.sync_files([str(self._path / _FORMAT)])
            for folder in (self._path, self._path.parent, data_dir.parent):
                if os.access(folder, os.R_OK):
                    disk.sync_directory(str(folder))
        self._ledger_inode = (self._path / LEDGER).stat().st_ino
        self._store = Store(str(data_dir.resolve()), str(self._path.resolve()), layout, disk, Ledger(database))
        return self._store

    def _format(self) -> int:
        """0 if it is not stated."""
        try:
            return int((self._path / _FORMAT).read_bytes())
        except (FileNotFoundError, ValueError):
            return 0

    def _check_format(self) -> None:
        if (version := self._format()) > FORMAT_VERSION:
            raise Error(f"{self._path} has format {version}, from a newer release of ldmingest; upgrade")

    def _open_ledger(self, sync: bool, suspect: bool) -> Database:
        file, spool = self._path / LEDGER, self._path / SPOOL
        size = file.stat().st_size if file.is_file() else 0
        if not size and (file.is_dir() or (spool.is_dir() and any(spool.iterdir()))):
            raise LedgerDamaged(f"the ledger {file} is missing or empty")
        if spool.is_file():
            raise LedgerDamaged(f"{spool} is not a directory")
        database = Database.open(file, sync=sync)
        try:
            if suspect or size <= _CHECKED_UP_TO:
                database.verify()
            database.migrate()
            Ledger(database).active()
        except BaseException:
            database.close()
            raise
        return database

    def _set_aside(self, reason: str) -> None:
        aside = Path(tempfile.mkdtemp(prefix=time.strftime(f"{_ASIDE}%Y%m%d-%H%M%S-"), dir=self._path))
        for name in (SPOOL, f"{LEDGER}-wal", f"{LEDGER}-shm", LEDGER):
            if (self._path / name).exists():
                (self._path / name).rename(aside / name)
        log.error(
            "the state directory is damaged and was set aside; starting afresh, finished volumes are untouched",
            reason=reason,
            moved_to=str(aside),
        )

    def close(self) -> None:
        if self._store:
            self._store.disk.close()
            self._store.ledger.database.close()
        os.close(self._lock)


class Loan:
    def __init__(self, path: Path) -> None:
        """Raises StateInUse."""
        self.state = StateDirectory(path)
        self._mark = path / _MARK
        try:
            self._mark.touch()
        except OSError:
            self.state.close()
            raise

    def is_recalled(self) -> bool:
        return not self._mark.exists()

    def close(self) -> None:
        try:
            self.state.close()
        finally:
            _remove(self._mark)


def lock_for_daemon(path: Path) -> StateDirectory:
    """Raises StateInUse if another daemon has it."""
    deadline = time.monotonic() + _WAIT_FOR_A_MARK
    while True:
        try:
            state = StateDirectory(path)
        except StateInUse:
            if _remove(path / _MARK):
                deadline = time.monotonic() + _WAIT_FOR_THE_RETURN
            elif time.monotonic() > deadline:
                raise
            time.sleep(_POLL_SECONDS)
        else:
            _remove(path / _MARK)  # a command that was killed has left it
            return state


def _remove(mark: Path) -> bool:
    with contextlib.suppress(OSError):
        mark.unlink()
        return True
    return False
