"""Calls into folders that may hang for good, each with a time limit, and none held up by another folder."""

import asyncio
import errno
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from .threads import Threads
from .units import say_duration

T = TypeVar("T")
_PATIENCE_SECONDS = 5.0
_CALLS_PER_FOLDER = 2
_CALLS_IN_ALL = 16
#: A hung call keeps its thread, and the whole tree may hang.
_MAX_HUNG = 256


class FolderHangs(OSError):
    def __init__(self) -> None:
        super().__init__(errno.ETIMEDOUT, f"the folder has not answered for {say_duration(_PATIENCE_SECONDS)} or more")


@dataclass(slots=True)
class _Folder:
    turns: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_CALLS_PER_FOLDER))
    callers: int = 0
    hung: int = 0


class FolderCalls:
    """While one call hangs, others into its folder fail at once. `on_change` is told when that begins and ends."""

    def __init__(self, name: str, on_change: Callable[[str, bool], None] | None = None) -> None:
        self._on_change = on_change or (lambda _name, _hangs: None)
        self._threads = Threads(name)
        self._turns = asyncio.Semaphore(_CALLS_IN_ALL)
        self._folders: dict[str, _Folder] = {}
        self._hung = 0

    async def run(self, name: str, function: Callable[..., T], *arguments: object) -> T:
        """Raises FolderHangs, or whatever the function does."""
        folder = self._folders.setdefault(name, _Folder())
        folder.callers += 1
        try:
            async with folder.turns, self._turns:
                if folder.hung or self._hung >= _MAX_HUNG:
                    raise FolderHangs
                call = self._threads.run(function, *arguments)
                await asyncio.wait([call], timeout=_PATIENCE_SECONDS)
                if not call.done():
                    self._abandon(name, folder, call)
                    raise FolderHangs
                return call.result()
        finally:
            folder.callers -= 1
            self._forget_if_idle(name, folder)

    def _abandon(self, name: str, folder: _Folder, call: "asyncio.Future[Any]") -> None:
        def note_return(_call: object) -> None:
            call.exception()  # nobody wants it any more, but asyncio would log it as lost
            folder.hung -= 1
            self._hung -= 1
            self._on_change(name, folder.hung > 0)
            self._forget_if_idle(name, folder)

        folder.hung += 1
        self._hung += 1
        self._on_change(name, True)
        call.add_done_callback(note_return)

    def _forget_if_idle(self, name: str, folder: _Folder) -> None:
        if not folder.callers and not folder.hung:
            del self._folders[name]
