"""Tells which file system a path is on, without waiting for one that hangs."""

import contextlib
import os
import posixpath
import re
from collections.abc import Iterable
from pathlib import Path

from ...ldm.product import WIRE_TEXT
from ...runtime.hangs import has_returned
from ...runtime.threads import in_thread

_PATIENCE_SECONDS = 1.0
_MAX_KNOWN = 20_000
_MAX_LINKS = 40


def _mount_points() -> set[str]:
    with contextlib.suppress(OSError):
        lines = Path("/proc/self/mountinfo").read_text(WIRE_TEXT).split("\n")[:-1]
        return {re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), line.split(" ")[4]) for line in lines}
    return set()


class Mounts:
    def __init__(self) -> None:
        #: For each path, where it leads and the mount point above that.
        self.known: dict[str, tuple[str, str]] = {}
        self._points: set[str] = set()
        self._hung: set[str] = set()
        self._asked = ""
        self._answers = 0

    async def learn(self, paths: set[str], *, afresh: bool) -> None:
        """Make all of these `known`."""
        if afresh or not self.known or len(self.known) > _MAX_KNOWN:
            self.known, self._points = {"/": ("/", "/")}, await in_thread("pqact", _mount_points)
        while unknown := [path for path in paths if path not in self.known]:
            search = in_thread("pqact", self._locate_all, unknown)
            if await has_returned(search, _PATIENCE_SECONDS, lambda: self._answers):
                search.result()
            else:
                self._hung.add(self._asked)

    def _locate_all(self, paths: Iterable[str]) -> None:
        for path in paths:
            self._locate(path, 0)

    def _locate(self, path: str, links: int) -> tuple[str, str]:
        if path not in self.known:
            parent, _, name = path.rpartition("/")
            real, mount = self._locate(parent or "/", links) if len(parent) < 1000 else (parent, "/")
            real = posixpath.normpath(posixpath.join(real, name))
            if name == ".." and real != path:
                real, mount = self._locate(real, links)
            elif real in self._points:
                mount = real
            elif links < _MAX_LINKS and mount not in self._hung and (target := self._read_link(real, mount)):
                real, mount = self._locate(posixpath.join(posixpath.dirname(real), target), links + 1)
            self.known[path] = real, mount
            return real, mount
        return self.known[path]

    def _read_link(self, path: str, mount: str) -> str | None:
        self._asked = mount
        try:
            return os.readlink(path.encode(WIRE_TEXT)).decode(WIRE_TEXT)
        except (OSError, ValueError):
            return None
        finally:
            self._answers += 1
            self._hung.discard(mount)
