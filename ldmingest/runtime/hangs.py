"""The one way to notice a call that hangs, such as one into a file server that has gone."""

import asyncio
import errno
from collections.abc import Callable
from concurrent import futures
from dataclasses import dataclass, field
from typing import Any, TypeVar

from .threads import in_thread, start_in_thread
from .units import say_duration

T = TypeVar("T")
#: Its value changes for as long as a call is getting somewhere.
Progress = Callable[[], object]
_PATIENCE_SECONDS = 5.0
_CALLS_PER_FOLDER = 2
_CALLS_IN_ALL = 16
#: A hung call keeps its thread, and the whole tree may hang.
_MAX_HUNG = 256


async def has_returned(call: "asyncio.Future[Any]", patience: float, progress: Progress = lambda: None) -> bool:
    """Wait for the call. False once it has made no progress for `patience` seconds; the call goes on all the same."""
    while True:
        before = progress()
        await asyncio.wait([call], timeout=patience)
        if call.done() or progress() == before:
            return call.done()


async def wait_out(
    call: "asyncio.Future[T]", patience: float, on_hang: Callable[[], None], progress: Progress = lambda: None
) -> T:
    """The call's result, however long it takes. `on_hang` is called again and again while it hangs."""
    while not await has_returned(call, patience, progress):
        on_hang()
    return call.result()


class FolderHangs(TimeoutError):
    def __init__(self, patience: float) -> None:
        super().__init__(errno.ETIMEDOUT, f"the folder has not answered for {say_duration(patience)} or more")


@dataclass(slots=True)
class _Turns:
    free: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_CALLS_PER_FOLDER))
    callers: int = 0


class FolderCalls:
    """Gives up a call that hangs. Until that has returned, others into its folder fail at once.

    `on_change` is told a folder and whether it hangs, when that begins and when it ends.
    """

    def __init__(
        self, name: str, patience: float | None = None, on_change: Callable[[str, bool], None] | None = None
    ) -> None:
        self._name = name
        self.patience = patience or _PATIENCE_SECONDS
        self._on_change = on_change or (lambda _folder, _hangs: None)
        self._turns_in_all = asyncio.Semaphore(_CALLS_IN_ALL)
        self._turns: dict[str, _Turns] = {}
        self._hung: dict[object, str] = {}

    def __contains__(self, folder: object) -> bool:
        """Whether it hangs. Any thread may ask."""
        return folder in list(self._hung.values())

    async def run(
        self, folder: str, function: Callable[..., T], *arguments: object, progress: Progress = lambda: None
    ) -> T:
        """Raises FolderHangs, or whatever the function does."""
        turns = self._turns.setdefault(folder, _Turns())
        turns.callers += 1
        try:
            async with turns.free, self._turns_in_all:
                self._require_answering(folder)
                call = in_thread(self._name, function, *arguments)
                if await has_returned(call, self.patience, progress):
                    return call.result()
                self.leave_behind(folder, call)
                raise FolderHangs(self.patience)
        finally:
            turns.callers -= 1
            if not turns.callers:
                del self._turns[folder]

    def run_now(self, folder: str, function: Callable[..., T], *arguments: object) -> T:
        """Like `run`, but it blocks."""
        self._require_answering(folder)
        call = start_in_thread(self._name, function, *arguments)
        if futures.wait([call], self.patience).done:
            return call.result()
        self.leave_behind(folder, call)
        raise FolderHangs(self.patience)

    def leave_behind(self, folder: str, call: "asyncio.Future[Any] | futures.Future[Any]") -> None:
        """The folder counts as hung until this call returns."""

        def note_return(_call: object) -> None:
            call.exception()  # nobody wants it any more, but asyncio would log it as lost
            del self._hung[call]
            self._on_change(folder, folder in self)

        self._hung[call] = folder
        self._on_change(folder, True)
        call.add_done_callback(note_return)

    def _require_answering(self, folder: str) -> None:
        if folder in self or len(self._hung) >= _MAX_HUNG:
            raise FolderHangs(self.patience)
