"""The data directory as HTTP may see it. Every look into it runs in a thread of ours, under a time limit."""

import errno
import os
import re
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TypeVar

from aiohttp import web

from ..runtime.hangs import FolderCalls
from ..runtime.problems import Area, Problems
from ..store.places import Store

T = TypeVar("T")
_RADAR_FOLDER = re.compile(r"(?:[^/]+/)*?[A-Z][A-Z0-9]{3}(?=/|$)")
_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP)


class FoundFile(NamedTuple):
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

    def __init__(self, store: Store, problems: Problems) -> None:
        self.root = Path(store.data_dir)
        self.state_dir = store.state_dir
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

    async def find(self, name: str) -> FoundFile | None:
        """None unless it exists and may be shown. Raises OSError."""
        return await self.call(name, self._find, name)

    def _find(self, name: str) -> FoundFile | None:
        path = Path(os.path.realpath(self.root / name))
        if not path.is_relative_to(self.root) or path.is_relative_to(self.state_dir):
            return None
        if any(part.startswith(".") for part in path.relative_to(self.root).parts):
            return None
        try:
            return FoundFile(path, path.stat())
        except OSError as error:
            if error.errno in _ABSENT:
                return None
            raise
