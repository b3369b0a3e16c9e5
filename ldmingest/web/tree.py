"""The data directory as HTTP may see it. Every look into it runs in a thread of ours, under a time limit."""

import errno
import os
import re
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from aiohttp import web

from ..runtime.hangs import FolderCalls
from ..runtime.problems import Area, Problems
from ..store.places import Store
from .exposure import Exposure

T = TypeVar("T")
_RADAR_FOLDER = re.compile(r"(?:[^/]+/)*?[A-Z][A-Z0-9]{3}(?=/|$)")
_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP)


class ServedFile(NamedTuple):
    path: Path
    status: os.stat_result

    @property
    def is_file(self) -> bool:
        return stat.S_ISREG(self.status.st_mode)

    @property
    def is_folder(self) -> bool:
        return stat.S_ISDIR(self.status.st_mode)


def clean_name(requested: str) -> str:
    """Without empty parts: Supercell Wx adds a slash to a base address that may end in one. Raises HTTPNotFound."""
    parts = [part for part in requested.split("/") if part]
    if any(part.startswith(".") or not part.isprintable() for part in parts):
        raise web.HTTPNotFound
    return "/".join(parts)


@contextmanager
def disk_errors_as_http() -> Iterator[None]:
    try:
        yield
    except ConnectionError:
        raise
    except OSError as error:
        if error.errno in _ABSENT:
            raise web.HTTPNotFound from None
        text = f"this cannot be read: {error.strerror}\n"
        if isinstance(error, PermissionError):
            raise web.HTTPForbidden(text=text) from None
        raise web.HTTPServiceUnavailable(text=text, headers={"Retry-After": "10"}) from None


class DataTree:
    """Names are relative to the data directory."""

    def __init__(self, store: Store, problems: Problems, *, only_volumes: bool) -> None:
        self._exposure = Exposure(store, only_volumes=only_volumes)
        self.root = Path(store.data_dir)
        self._state_dir = store.state_dir
        self._problems = problems
        self._calls = FolderCalls("http-files", on_change=self._note_hang)

    async def call(self, name: str, function: Callable[..., T], *arguments: object) -> T:
        """Run a function that touches `name`. If it hangs, only that radar's folder is given up."""
        radar = _RADAR_FOLDER.match(name)
        return await self._calls.run(radar[0] if radar else name.partition("/")[0], function, *arguments)

    def _note_hang(self, folder: str, hangs: bool) -> None:
        if not hangs:
            self._problems.clear(Area.WEB, f"/data/{folder}")
            return
        self._problems.report(
            Area.WEB,
            f"/data/{folder}",
            what=f"{self.root / folder} cannot be served over HTTP",
            cause="the folder does not answer",
            cure="check the disk or file server that holds it",
        )

    async def find(self, name: str) -> ServedFile | None:
        """None unless it exists and may be shown. Raises OSError."""
        return await self.call(name, self._find, name)

    def _find(self, name: str) -> ServedFile | None:
        path = Path(os.path.realpath(self.root / name))
        if not path.is_relative_to(self.root) or path.is_relative_to(self._state_dir):
            return None
        if any(part.startswith(".") for part in path.relative_to(self.root).parts):
            return None
        try:
            status = path.stat()
        except OSError as error:
            if error.errno in _ABSENT:
                return None
            raise
        is_shown = path == self.root or self._exposure.shown(path.parent, {path.name: status.st_mode})
        return ServedFile(path, status) if is_shown else None

    def entries(self, folder: Path) -> list[os.DirEntry[str]]:
        """What may be shown of a folder that `find` has given, in order. It blocks."""
        with os.scandir(folder) as found:
            entries = [e for e in found if e.name.isprintable() and e.name[0] != "." and e.path != self._state_dir]
        modes = {entry.name: _mode_of(entry) for entry in entries}
        if not os.stat(folder).st_mode & stat.S_IROTH:  # then even the names are private
            modes = {name: mode & ~stat.S_IROTH for name, mode in modes.items()}
        shown = self._exposure.shown(folder, modes)
        return sorted((entry for entry in entries if entry.name in shown), key=lambda entry: entry.name)


def _mode_of(entry: os.DirEntry[str]) -> int:
    """Folders and links are not looked at: one may be a mount that hangs, and must not take a list with it.

    Their names are no secret from those who may list their folder.
    """
    with suppress(OSError):
        if entry.is_file(follow_symlinks=False):
            return entry.stat(follow_symlinks=False).st_mode
    return stat.S_IFDIR | stat.S_IROTH
