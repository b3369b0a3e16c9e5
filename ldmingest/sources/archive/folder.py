"""Where fetched files go, and the simplest such place: a folder with no ledger, which works on any system."""

import contextlib
import errno
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from ...config.settings import Config
from ...errors import NO_ROOM
from ...ingest.checked import WORKSPACE, Checked, Published
from ...level2.wrapping import ENDINGS
from ...runtime.system import try_lock, unlock
from ...runtime.threads import in_thread
from ...store.layout import PARTIAL_SUFFIX, partial_names
from .catalogue import ArchivedVolume
from .present import find_by_name


class Destination(Protocol):
    """Until `open`, nothing is written."""

    #: With the layout and the archive that the folder calls for.
    config: Config
    #: Whether an output has not got every file.
    has_undelivered: bool

    @property
    def workspace(self) -> Path:
        """For downloads under way."""

    def find(self, volume: ArchivedVolume, file_kind: str) -> Path | None:
        """The file that holds this already. It blocks."""

    async def open(self) -> None: ...

    async def publish(self, checked: Checked) -> Published: ...

    async def finish(self) -> None:
        """Wait until the outputs have had every file, or cannot take it now."""

    async def aclose(self) -> None: ...


class PlainFolder:
    """The files have the names that a daemon would give them. Nothing is replaced but by more of the same."""

    has_undelivered = False

    def __init__(self, config: Config) -> None:
        self.config = config

    @property
    def workspace(self) -> Path:
        return self.config.state_path / WORKSPACE

    def find(self, volume: ArchivedVolume, file_kind: str, ending: str = "") -> Path | None:
        return find_by_name(self.config.data_dir, self.config.output.layout, volume, file_kind, ending)

    def find_wrapped(self, volume: ArchivedVolume, file_kind: str) -> Path | None:
        return next(filter(None, (self.find(volume, file_kind, ending) for ending in ENDINGS.values())), None)

    async def open(self) -> None:
        await in_thread("archive", lambda: self.workspace.mkdir(parents=True, exist_ok=True))

    async def publish(self, checked: Checked) -> Published:
        return await in_thread("archive", self._publish, checked)

    async def finish(self) -> None:
        """It has no outputs."""

    async def aclose(self) -> None:
        """It holds nothing."""

    def _publish(self, checked: Checked) -> Published:
        self._sync(checked.file)
        try:
            with self._choosing_a_name():
                return self._place(checked)
        except OSError as error:
            if error.errno in NO_ROOM:
                raise
            checked.file.unlink(missing_ok=True)
            return Published(None, is_new=False, is_waiting=True)

    @contextlib.contextmanager
    def _choosing_a_name(self) -> Iterator[None]:
        """A layout may give two volumes one name, and other threads and processes may have the other."""
        with open(self.workspace / "names.lock", "ab") as lock:
            while not try_lock(lock):
                time.sleep(0.005)
            try:
                yield
            finally:
                unlock(lock)

    def _place(self, checked: Checked) -> Published:
        layout = self.config.output.layout
        names: Iterator[str]
        names = (layout.file_name(name, checked.file_kind) for name in layout.names(checked.volume, checked.version))
        if checked.lack:
            names = partial_names(next(names))
        paths = (self.config.data_dir / f"{name}{checked.ending}" for name in names)
        path = next(path for path in paths if not os.path.lexists(path) or _begins_with(checked.file, path))
        if path.exists() and path.stat().st_size == checked.file.stat().st_size:
            checked.file.unlink()
            return Published(path, is_new=False)
        self._move(checked.file, path)
        # Beside a wrapped file it may be a ledger's, and with a coarser layout another volume's.
        if not (checked.lack or checked.ending) and "%S" in layout.template:
            path.with_name(path.name + PARTIAL_SUFFIX).unlink(missing_ok=True)
        return Published(path, is_new=True)

    def _move(self, file: Path, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            file.replace(path)
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            beside = path.with_name(f".{secrets.token_hex(8)}.tmp")
            try:
                self._sync(shutil.copyfile(file, beside))
                beside.replace(path)
            finally:
                beside.unlink(missing_ok=True)
            file.unlink()

    def _sync(self, file: Path) -> None:
        if self.config.output.fsync:
            with file.open("r+b") as opened:
                os.fsync(opened.fileno())


def _begins_with(file: Path, start: Path) -> bool:
    return (
        start.is_file()
        and start.stat().st_size <= file.stat().st_size
        and file.read_bytes().startswith(start.read_bytes())
    )
