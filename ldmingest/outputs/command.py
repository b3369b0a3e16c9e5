"""`[[command]]`: runs a program for each event, with no shell."""

import asyncio
import contextlib
import os
import signal
import tempfile
from pathlib import Path

from ..config.sections import Command
from ..runtime.children import SHORTAGE_CURE, Child, is_shortage
from ..runtime.threads import in_thread
from ..store.events import Event, SweepEvent, VolumeEvent
from ..store.places import Store
from ..store.reading import Removed, read_records, why_missing
from .base import GiveUp, Output, TryAgain

_SHOWN_LINES = 5


class CommandOutput(Output):
    settings: Command

    def __init__(self, settings: Command) -> None:
        label = f"command:{Path(settings.run[0]).name}"
        super().__init__(label, settings, (settings.run, settings.on), settings.on, settings.max_running)
        # Even without {path}: a program can find the file by its site and time.
        self.reads = self.kinds - {"lost"}

    async def deliver(self, event: Event, store: Store) -> None:
        if isinstance(event, VolumeEvent):
            await in_thread("output", lambda: _check_file(event, store))
        if not isinstance(event, SweepEvent) or "{path}" not in self.settings.run:
            await self._run(
                event, store.in_data(event.path) if isinstance(event, VolumeEvent | SweepEvent) else "", store
            )
            return
        # The volume has no file yet, so the program gets a copy of the prefix that holds the sweep.
        # It lies among the working files, where a restart clears away whatever a crash leaves.
        descriptor, path = tempfile.mkstemp(f"-{Path(str(event.path)).name}", "sweep-", store.spool)
        os.close(descriptor)
        try:
            records = read_records(store, (event.volume, ""), range(1, event.record + 1))
            await in_thread("output", lambda: store.disk.compose(path, records))
            await self._run(event, path, store)
        finally:
            with contextlib.suppress(OSError):
                os.unlink(path)

    async def _run(self, event: Event, path: str, store: Store) -> None:
        volume = event.volume
        values = {"path": path, "site": volume.site, "time": volume.iso_time, "number": volume.number}
        values |= {"event": event.kind, "sweep": 0, "angle": 0.0}
        if isinstance(event, SweepEvent):
            values |= {"sweep": event.sweep, "angle": event.angle}
        placeholders = {f"{{{name}}}": str(value) for name, value in values.items()}
        argv = [placeholders.get(word, word) for word in self.settings.run]
        retries = self.settings.retries
        try:
            child = await Child.start(argv, Path(store.data_dir), about={"output": self.label})
        except OSError as error:
            if is_shortage(error):
                raise TryAgain(f"cannot start {argv[0]}: {error.strerror}", SHORTAGE_CURE) from None
            cure = "correct run, or install the program where the daemon's user can run it"
            raise GiveUp(f"cannot start {argv[0]}: {error.strerror}", cure, retries=retries) from None
        try:
            problem = await child.finish(self.settings.timeout)
        except asyncio.CancelledError:
            child.signal(signal.SIGTERM)  # it runs again after the restart
            raise
        if problem:
            cure = "mend the program, or raise timeout" if "time limit" in problem else "mend the program"
            raise GiveUp(f"{argv[0]} {problem}{child.last_words(_SHOWN_LINES)}", cure, retries=retries)


def _check_file(event: VolumeEvent, store: Store) -> None:
    """The program still runs if the user has moved the file, which another command may be there to do."""
    if store.disk.size(store.in_data(event.path)) is None:
        reason = why_missing(store, event)
        if isinstance(reason, Removed | OSError):
            raise reason
