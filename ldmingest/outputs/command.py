"""`[[command]]`: runs a program for each event, with no shell."""

import asyncio
import contextlib
import os
import signal
import tempfile
from pathlib import Path

from ..config.sections.outputs import Command
from ..runtime.children import Child
from ..store.events import Event, SweepEvent, VolumeEvent
from ..store.places import Store
from ..store.reading import read_records
from .base import GiveUp, Output


class CommandOutput(Output):
    def __init__(self, settings: Command) -> None:
        label = f"command:{Path(settings.run[0]).name}"
        super().__init__(label, (settings.run, settings.on), settings.on, settings.max_running)
        self._settings = settings

    async def deliver(self, event: Event, store: Store) -> None:
        assert isinstance(event, VolumeEvent | SweepEvent)
        if not isinstance(event, SweepEvent) or "{path}" not in self._settings.run:
            await self._run(event, store.in_data(str(event.path)), store)
            return
        # The volume has no file yet, so the program gets a copy of the prefix that holds the sweep.
        # It lies among the working files, where a restart clears away whatever a crash leaves.
        descriptor, path = tempfile.mkstemp(f"-{Path(str(event.path)).name}", "sweep-", store.spool)
        os.close(descriptor)
        try:
            records = read_records(store, (event.volume, ""), range(1, event.record + 1))
            await self.in_thread(lambda: store.disk.compose(path, records))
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
        argv = [placeholders.get(word, word) for word in self._settings.run]
        try:
            child = await Child.start(argv, Path(store.data_dir))
        except OSError as error:
            raise GiveUp(f"cannot start {argv[0]}: {error.strerror}") from None
        try:
            problem = await child.finish(self._settings.timeout)
        except asyncio.CancelledError:
            child.signal(signal.SIGTERM)  # it runs again after the restart
            raise
        if problem:
            raise GiveUp(f"{argv[0]} {problem}")
