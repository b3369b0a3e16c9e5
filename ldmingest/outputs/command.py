"""`[[command]]`: runs a program for each event, with no shell."""

import asyncio
import contextlib
import os
import signal
import tempfile
from pathlib import Path
from weakref import WeakValueDictionary

from ..config.sections import Command
from ..runtime.children import SHORTAGE_CURE, Child, is_shortage
from ..runtime.threads import in_thread
from ..runtime.units import iso
from ..store.events import Event, EventFilter, SweepEvent, VolumeEvent
from ..store.places import Store
from ..store.reading import Removed, read_sweep, why_missing
from .base import GiveUp, Output, TryAgain, apart_by

_SHOWN_LINES = 5
#: A run has this long before the next of its radar starts, unless it ends sooner.
_HEAD_START_SECONDS = 0.05


class CommandOutput(Output):
    settings: Command

    def __init__(self, settings: Command) -> None:
        label = f"command:{Path(settings.run[0]).name}"
        wanted = EventFilter(settings.sites, settings.lowest, settings.partial_sweeps)
        destination = apart_by((settings.run, settings.on), wanted)
        super().__init__(label, settings, destination, settings.on, settings.max_running, wanted)
        # Even without {path}: a program can find the file by its site and time.
        self.reads = self.kinds - {"lost"}
        self.takes_newest = settings.newest
        self.is_shared = True
        self._starting: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def deliver(self, event: Event, store: Store) -> None:
        with contextlib.ExitStack() as afterwards:
            async with self._starting.setdefault(event.volume.site, asyncio.Lock()):  # a radar's runs start in order
                path = await self._file_for(event, store, afterwards)
                child = await self._start(event, path, store)
                finishing = asyncio.ensure_future(self._see_out(child))
                afterwards.callback(finishing.cancel)
                await asyncio.wait([finishing], timeout=_HEAD_START_SECONDS)
            problem = await finishing
        if problem:
            cure = "mend the program, or raise timeout" if "time limit" in problem else "mend the program"
            cause = f"{self.settings.run[0]} {problem}{child.last_words(_SHOWN_LINES)}"
            raise GiveUp(cause, cure, retries=self.settings.retries)

    async def _see_out(self, child: Child) -> str | None:
        try:
            return await child.finish(self.settings.timeout)
        except asyncio.CancelledError:
            child.signal(signal.SIGTERM)  # it runs again after the restart
            raise

    async def _file_for(self, event: Event, store: Store, afterwards: contextlib.ExitStack) -> str:
        if isinstance(event, VolumeEvent):
            await in_thread("output", lambda: _check_file(event, store))
        if not isinstance(event, SweepEvent) or "{path}" not in self.settings.run:
            return store.in_data(event.path) if isinstance(event, VolumeEvent | SweepEvent) else ""
        # The volume has no file yet, so the program gets a copy of the part that holds the sweep.
        # It lies among the working files, where a restart clears away whatever a crash leaves.
        descriptor, path = tempfile.mkstemp(f"-{Path(str(event.path)).name}", "sweep-", store.spool)
        os.close(descriptor)
        afterwards.callback(_remove, path)
        await in_thread("output", lambda: store.disk.compose(path, read_sweep(store, event)))
        return path

    async def _start(self, event: Event, path: str, store: Store) -> Child:
        placeholders = {f"{{{name}}}": str(value) for name, value in _values_of(event, path).items()}
        argv = [placeholders.get(word, word) for word in self.settings.run]
        retries = self.settings.retries
        try:
            return await Child.start(argv, Path(store.data_dir), about={"output": self.label})
        except OSError as error:
            if is_shortage(error):
                raise TryAgain(f"cannot start {argv[0]}: {error.strerror}", SHORTAGE_CURE) from None
            cure = "correct run, or install the program where the daemon's user can run it"
            raise GiveUp(f"cannot start {argv[0]}: {error.strerror}", cure, retries=retries) from None


def _values_of(event: Event, path: str) -> dict[str, object]:
    volume = event.volume
    values = {"path": path, "site": volume.site, "time": volume.iso_time, "number": volume.number}
    values |= {"event": event.kind, "passed": event.passed}
    if not isinstance(event, SweepEvent):
        unknown = dict.fromkeys(("started", "ended", "moments"), "")
        return values | unknown | {"sweep": 0, "angle": 0.0, "repeat": 0, "outcome": event.kind}
    started, ended = map(iso, event.span)
    values |= {"sweep": event.sweep, "angle": event.angle, "started": started, "ended": ended}
    return values | {"moments": ",".join(event.moments), "repeat": int(event.is_repeat), "outcome": event.outcome}


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)


def _check_file(event: VolumeEvent, store: Store) -> None:
    """The program still runs if the user has moved the file, which another command may be there to do."""
    if store.disk.size(store.in_data(event.path)) is None:
        reason = why_missing(store, event)
        if isinstance(reason, Removed | OSError):
            raise reason
