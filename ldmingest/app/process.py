"""The daemon as a process: signals, systemd, reloading, and the choice between an exit and a re-exec."""

import asyncio
import ctypes
import errno
import signal
import time
from collections.abc import Callable
from dataclasses import replace
from typing import BinaryIO

from ..config.load import Loaded
from ..errors import ConfigError, Error, StateLost, describe
from ..runtime.listen import Listeners
from ..runtime.log import log
from ..runtime.problems import Area, Problems
from ..runtime.signals import hold_signals, release_signals
from ..runtime.systemd import Notifier
from ..runtime.textfile import remembering
from ..runtime.waiting import wait_for_look
from ..store.ledger.database import LedgerDamaged
from ..web.status import serve_while_waiting
from .daemon import Daemon
from .reexec import Handover, reap_inherited_children
from .reload import Closed, Reloader
from .stop import Unsaved, exit_at_the_latest

_SHORT_LIFE_SECONDS = 60.0
_LONGEST_PAUSE_SECONDS = 15.0
#: The event loop takes a few turns to pass on a signal that has just come.
_SIGNAL_DELIVERY_SECONDS = 0.01
# Parameters of glibc's mallopt.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_ARENA_MAX = -8


class Process:
    def __init__(self, read_config: Callable[[], Loaded], handover: Handover, pipe: BinaryIO | None = None) -> None:
        self._read_config = read_config
        self._handover = handover
        self._pipe = pipe
        self._sockets = Listeners(handover.sockets)
        self._notifier = Notifier()
        self._daemon: Daemon | None = None
        self._reloader: Reloader | None = None
        #: The files that this life has read, or was handed.
        self._texts = dict(handover.texts)
        self._hangup = asyncio.Event()
        self._began = time.monotonic()

    async def run(self, stop: asyncio.Event, prepare: Callable[[Loaded], None]) -> Handover | None:
        """Return None to exit, or what to re-exec with. `prepare` sets the process up for its configuration."""
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._hangup.set)
        release_signals()
        if self._handover.has_run:
            reap_inherited_children()  # only now: its thread may start programs, which inherit its signal mask
        pulse = asyncio.create_task(self._tell_systemd())
        try:
            following = await self._live(stop, prepare)
        except (Error, OSError) as error:
            following = await self._after_failure(error, stop)
        finally:
            pulse.cancel()
        if following is None:
            return None
        hold_signals()
        await asyncio.sleep(_SIGNAL_DELIVERY_SECONDS)
        if stop.is_set():
            return None
        if self._hangup.is_set():
            signal.raise_signal(signal.SIGHUP)  # for the next life
        return replace(following, sockets=self._sockets.descriptors(), has_run=True)

    async def _live(self, stop: asyncio.Event, prepare: Callable[[Loaded], None]) -> Handover | None:
        with remembering(self._texts):
            loaded = self._read_config()
            prepare(loaded)
            daemon = self._daemon = Daemon(loaded.config, pipe=self._pipe, sockets=self._sockets)
        reloader = self._reloader = Reloader(daemon, self._read_config, self._texts)
        if self._handover.refusal:
            reloader.refuse(self._handover.refusal)
        daemon.control.handlers["reload"] = lambda _request, _payload: reloader.reload()
        daemon.control.handlers["reload outcome"] = lambda _request, _payload: reloader.outcome()
        end = asyncio.Event()
        chores = [self._reload_on_hangup(daemon, reloader), self._end_on_signal(stop, reloader, end)]
        tasks = [asyncio.create_task(chore) for chore in (*chores, self._end_on_restart(reloader, end))]
        try:
            await daemon.run(end, is_ledger_suspect=self._handover.is_ledger_suspect)
        except Unsaved as error:
            if stop.is_set() or self._pipe or reloader.next_texts is None:
                raise
            log.error("starting over from what is safely on disk", detail=describe(error))
        finally:
            for task in tasks:
                task.cancel()
        return None if reloader.next_texts is None else Handover(reloader.next_texts, reloader.texts)

    async def _after_failure(self, error: Error | OSError, stop: asyncio.Event) -> Handover:
        """Raises the error again unless starting over is its cure."""
        before = self._handover
        has_started = self._daemon is not None and self._daemon.started.is_set()
        is_disk_full = isinstance(error, OSError) and error.errno == errno.ENOSPC
        can_be_cured = isinstance(error, StateLost | OSError) if has_started else before.has_run or is_disk_full
        if self._pipe or not can_be_cured or (stop.is_set() and has_started):
            raise error
        if not has_started and before.earlier_texts is not None:
            is_new_to_blame = self._texts != before.earlier_texts
            return Handover(before.earlier_texts, refusal=describe(error) if is_new_to_blame else None)
        log.error("starting over from what is safely on disk", detail=describe(error))
        short_lives = before.short_lives + 1 if time.monotonic() - self._began < _SHORT_LIFE_SECONDS else 0
        if short_lives > 1:
            await self._wait(min(2.0 ** min(short_lives - 2, 10), _LONGEST_PAUSE_SECONDS), describe(error), stop)
        texts = self._reloader.texts if self._reloader else self._texts
        is_ledger_suspect = isinstance(error, LedgerDamaged) or (before.is_ledger_suspect and not has_started)
        if self._hangup.is_set():  # the files on disk may cure it, and a life that cannot start takes no reload
            self._hangup.clear()
            return Handover(earlier_texts=texts, is_ledger_suspect=is_ledger_suspect)
        return Handover(
            texts,
            refusal=self._reloader.refusal if self._reloader else before.refusal,
            is_ledger_suspect=is_ledger_suspect,
            short_lives=short_lives,
        )

    async def _wait(self, seconds: float, cause: str, stop: asyncio.Event) -> None:
        """Before the next try. HTTP goes on answering, with the problem."""
        self._daemon = None
        problems = Problems()
        problems.report(
            Area.DISK,
            "start",
            what="Nothing is being received, because the daemon cannot open its state.",
            cause=cause,
            cure="Mend the disk or the folder. The daemon keeps trying by itself.",
            pauses_reading=True,
        )
        self._notifier.send(STATUS=f"cannot start: {cause}")
        async with serve_while_waiting(self._sockets.find("http.listen"), problems):
            signals = [asyncio.create_task(event.wait()) for event in (stop, self._hangup)]
            await asyncio.wait(signals, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
            for waiting in signals:
                waiting.cancel()

    async def _reload_on_hangup(self, daemon: Daemon, reloader: Reloader) -> None:
        await daemon.started.wait()
        self._notifier.send(READY=1, STATUS=daemon.view.summary())
        while await self._hangup.wait():
            self._hangup.clear()
            try:
                await reloader.reload()
            except ConfigError:
                pass  # the reloader has reported it
            except (Closed, asyncio.CancelledError):
                self._hangup.set()  # for the next life
                return

    async def _end_on_signal(self, stop: asyncio.Event, reloader: Reloader, end: asyncio.Event) -> None:
        await stop.wait()
        self._notifier.send(STOPPING=1)
        exit_at_the_latest()
        await reloader.close()
        end.set()

    async def _end_on_restart(self, reloader: Reloader, end: asyncio.Event) -> None:
        await reloader.restart_wanted.wait()
        end.set()

    async def _tell_systemd(self) -> None:
        """Runs on the event loop, so the watchdog goes hungry when the loop hangs, and only then."""
        notifier = self._notifier
        while notifier.is_heard:
            if notifier.watchdog_seconds:
                notifier.send(WATCHDOG=1)
            if self._daemon and self._daemon.started.is_set():
                notifier.send(STATUS=self._daemon.view.summary())
            await wait_for_look(seconds=notifier.watchdog_seconds / 3 or None)


def keep_heap_small() -> None:
    """Left alone, glibc gives each thread a heap of its own, and moves ever larger blocks into those heaps."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_ARENA_MAX, 1)
        mallopt(_MMAP_THRESHOLD, 1 << 20)
        mallopt(_TRIM_THRESHOLD, 12 << 20)  # pqact's next round needs the same room again
