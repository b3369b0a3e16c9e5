"""How a fetch uses a data directory, from the command line and from Python alike.

Each file goes to whoever holds the state directory: the daemon, another guest, or else a daemon of our own that runs
as a guest. That may change at any moment, since a guest gives way when a daemon starts.
"""

import asyncio
import contextlib
import secrets
import shutil
import time
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from ..config.guest import as_guest
from ..config.load import Loaded
from ..config.sections import Archive, Http
from ..config.settings import Config
from ..errors import Error
from ..ingest.checked import WORKSPACE, Checked, Published
from ..ingest.fetched import files_of
from ..ingest.imports import DESCRIBE_REQUEST, PUBLISH_REQUEST, as_request
from ..outputs.base import Failure, Output
from ..outputs.build import build_outputs
from ..outputs.dispatcher import Dispatcher
from ..runtime.control_client import DAEMON_SOCKET, GUEST_SOCKET, ControlClient, NoAnswer, NotRunning
from ..runtime.retry import Backoff, retry
from ..runtime.threads import in_thread
from ..runtime.units import say_count
from ..sources.archive.catalogue import ArchivedVolume
from ..sources.archive.present import find_by_name
from ..store.events import Event
from ..store.layout import Layout
from ..store.state import NoState, Role, State, StateInUse, open_state
from .daemon import Daemon

T = TypeVar("T")
_POLL_SECONDS = 0.2
#: A daemon that takes longer to describe itself is frozen.
_DESCRIBE_SECONDS = 5.0
#: A daemon takes a moment between locking its directory and answering.
_SECONDS_BEFORE_TELLING = 1.0


class _NobodyTakesIt(Error):
    """Whoever holds the directory is starting or stopping, or is a guest without our outputs."""


class Guest:
    """Until `open`, nothing is written."""

    def __init__(self, loaded: Loaded, warn: Callable[[str], None]) -> None:
        """It blocks. Raises ConfigError, as for a layout that the directory does not have."""
        self.config = _as_running_daemon_says(loaded, as_guest(loaded))
        #: Whether an output has not got every file.
        self.has_undelivered = False
        self._warn = warn
        self._has_outputs = bool(build_outputs(self.config))
        self._reader: State | None = None
        self._own: Daemon | None = None
        self._running: asyncio.Task[None] | None = None
        self._stop = asyncio.Event()
        self._choosing = asyncio.Lock()
        self._has_told_of_waiting = False

    @property
    def workspace(self) -> Path:
        return self.config.state_path / WORKSPACE

    def find(self, volume: ArchivedVolume, file_kind: str) -> Path | None:
        config = self.config
        with contextlib.suppress(NoState):
            self._reader = self._reader or open_state(Role.READER, config.data_dir, config.state_path)
        known = files_of(self._reader.store, volume.site, volume.stamp, file_kind) if self._reader else iter(())
        return next(known, None) or find_by_name(config.data_dir, config.output.layout, volume, file_kind)

    async def open(self) -> None:
        """Wait until someone will take our files."""
        await self._persist(self._find_host)

    async def aclose(self) -> None:
        """What the outputs have not got yet waits in the outbox."""
        self._stop.set()
        if self._running:
            await asyncio.gather(self._running, return_exceptions=True)
        if self._reader:
            self._reader.close()

    async def finish(self) -> None:
        """Wait until our outputs have had every event, or cannot take it now."""
        while isinstance(own := await self._persist(self._find_host), Daemon):
            assert self._running
            own.input_ended.set()
            await asyncio.shield(self._running)
            if not self._stop.is_set():
                self._tell_what_is_left(own.dispatcher)
                return

    async def publish(self, checked: Checked) -> Published:
        published = await self._persist(partial(self._hand_over, checked))
        await in_thread("archive", partial(checked.file.unlink, missing_ok=True))
        return published

    async def _persist(self, attempt: Callable[[], Awaitable[T]]) -> T:
        began = time.monotonic()

        def tell(_error: Error) -> None:
            if time.monotonic() - began >= _SECONDS_BEFORE_TELLING and not self._has_told_of_waiting:
                self._has_told_of_waiting = True
                self._warn(f"waiting for another ldmingest that is using {self.config.state_path}")

        return await retry(attempt, (_NobodyTakesIt, NotRunning, NoAnswer), Backoff(_POLL_SECONDS), tell)

    async def _find_host(self) -> Daemon | str:
        """Our own daemon, or the name of the socket on which another listens."""
        async with self._choosing:
            if self._own and self._running and not self._running.done():
                return self._own
            if ended := self._running:
                self._own = self._running = None
                ended.result()
                await asyncio.sleep(_POLL_SECONDS)  # for whoever recalled the directory to take it
            for name in (DAEMON_SOCKET,) if self._has_outputs else (DAEMON_SOCKET, GUEST_SOCKET):
                with contextlib.suppress(NotRunning):
                    await in_thread("archive", partial(_ask, self.config, name, DESCRIBE_REQUEST))
                    return name
            try:
                return await self._start_own()
            except StateInUse:
                self._own = self._running = None
                raise _NobodyTakesIt from None

    async def _start_own(self) -> Daemon:
        own = self._own = Daemon(without_services(self.config), Role.GUEST)
        own.on_give_up = self._note_give_up
        self._stop = asyncio.Event()
        self._running = asyncio.create_task(own.run(self._stop))
        await self._while_running(own.started.wait())
        await self._while_running(own.imports.publish_parked())
        return own

    async def _while_running(self, work: Coroutine[Any, Any, T]) -> T:
        running = self._running
        task = asyncio.create_task(work)
        try:
            if running:
                await asyncio.wait([task, running], return_when=asyncio.FIRST_COMPLETED)
            if running and not task.done():
                running.result()
            if not task.done():
                raise _NobodyTakesIt
            return task.result()
        finally:
            task.cancel()

    async def _hand_over(self, checked: Checked) -> Published:
        """The host gets a second name of the file, so that ours is still there if the host ends before it answers."""
        host = await self._find_host()
        given = checked._replace(file=await in_thread("archive", _second_name, checked.file))
        try:
            if isinstance(host, Daemon):
                return await self._while_running(host.imports.publish_for_guest(given))
            answer = await in_thread("archive", partial(_ask, self.config, host, PUBLISH_REQUEST, **as_request(given)))
            return Published(answer["path"] and Path(answer["path"]), answer["is_new"], answer["is_waiting"])
        finally:
            await in_thread("archive", partial(given.file.unlink, missing_ok=True))

    def _note_give_up(self, output: Output, event: Event, failure: Failure) -> None:
        self.has_undelivered = True
        self._warn(f"{output.label}: {event.public().get('path') or event.volume.site}: {failure.cause}")

    def _tell_what_is_left(self, dispatcher: Dispatcher) -> None:
        for delivery, count in dispatcher.left_over.items():
            self.has_undelivered = True
            cause = delivery.health.problem or "an output that it follows is down"
            self._warn(f"{delivery.output.label} has yet to get {say_count(count, 'event')}: {cause}")
        if count := dispatcher.left_for_others:
            self._warn(f"{say_count(count, 'event')} will go to the directory's own outputs when they next run")


def without_services(config: Config) -> Config:
    """Only what a guest uses: where files go, how they are made, and the outputs."""
    return Config(
        data_dir=config.data_dir,
        state_dir=config.state_dir,
        assembly=config.assembly,
        limits=config.limits,
        output=config.output,
        http=Http(None),
        command=config.command,
        s3=config.s3,
        sns=config.sns,
        mqtt=config.mqtt,
    )


def _as_running_daemon_says(loaded: Loaded, config: Config) -> Config:
    """It knows best, and may be of a release that saves no settings."""
    try:
        told = _ask(config, DAEMON_SOCKET, DESCRIBE_REQUEST)
    except (NotRunning, NoAnswer):
        return config
    output = replace(config.output, layout=Layout(told["layout"]))
    return replace(
        config,
        data_dir=Path(told["data_dir"]),
        state_dir=config.state_path,
        output=output if told["extras"] else replace(output, extras="drop"),
        archive=config.archive if "archive" in loaded.stated else Archive(**told["archive"]),
    )


def _ask(config: Config, socket_name: str, request: str, **fields: Any) -> dict[str, Any]:
    timeout = _DESCRIBE_SECONDS if request == DESCRIBE_REQUEST else None
    with contextlib.closing(ControlClient(config.state_path, socket_name, timeout)) as client:
        return client.ask(request, **fields)


def _second_name(file: Path) -> Path:
    second = file.with_stem(secrets.token_hex(8))
    try:
        second.hardlink_to(file)
    except OSError:  # the file system has no links
        shutil.copyfile(file, second)
    return second
