"""Volumes and merged records from a daemon that runs inside the caller's program."""

import asyncio
from collections.abc import AsyncGenerator
from dataclasses import replace
from pathlib import Path

from ..app.daemon import Daemon
from ..app.guest import without_services
from ..config.guest import as_guest
from ..config.sections import VolumeFiles
from ..config.settings import Config
from ..errors import Error
from ..level2.records import Record
from ..runtime.threads import in_thread
from ..store.events import Event, EventKind, FileEvent, VolumeEvent
from ..store.state import Role, StateInUse
from .mailbox import Mailbox, running
from .results import Volume, with_scan
from .source import Source, configure_folder


async def _daemon(source: Source, folder: Path, *, is_kept: bool, extras: bool) -> Daemon:
    feed = source.config()
    if is_kept:
        config = without_services(
            await in_thread("state", lambda: as_guest(configure_folder({}, folder, is_kept=True)))
        )
    else:
        output = VolumeFiles(extras="separate" if extras else "drop", fsync=False)
        config = without_services(Config(folder, output=output))
    return Daemon(replace(config, sites=feed.sites, upstream=feed.upstream, bucket=feed.bucket), Role.GUEST)


async def _run(daemon: Daemon, stop: asyncio.Event) -> None:
    """It ends by itself only when it has had to give way."""
    cure = "pass the URL of its page in place of the upstream, or use another data_dir"
    try:
        await daemon.run(stop)
    except StateInUse as error:
        raise Error(error.cause, f"if that is a daemon, {cure}") from None
    raise Error(f"a daemon has started on {daemon.config.data_dir}", cure)


async def volumes(source: Source, folder: Path, *, is_kept: bool, partial: bool) -> AsyncGenerator[Volume, None]:
    daemon = await _daemon(source, folder, is_kept=is_kept, extras=is_kept)
    stop = asyncio.Event()
    mailbox: Mailbox[VolumeEvent] = Mailbox(daemon.gate)

    def on_event(event: Event) -> None:
        if isinstance(event, VolumeEvent) and not event.imported:
            mailbox.put(event, 0 if is_kept else event.size)

    daemon.listeners.append(on_event)
    async with running(_run(daemon, stop), stop) as task:
        while True:
            event = await mailbox.take(task)
            volume = event.volume
            path = daemon.config.data_dir / event.path
            if event.kind is not EventKind.PARTIAL or (partial and path.exists()):
                outcome = event.kind.value
                found = Volume(volume.site, volume.time, volume.number, outcome, path, event.missing, event.end_missing)
                yield await in_thread("volumes", with_scan, found)
            if not is_kept:
                path.unlink(missing_ok=True)


async def records(source: Source, folder: Path) -> AsyncGenerator[Record, None]:
    """Each record that assembly takes. The files are thrown away."""
    daemon = await _daemon(source, folder, is_kept=False, extras=True)
    stop = asyncio.Event()
    mailbox: Mailbox[Record] = Mailbox(daemon.gate)

    def discard_file(event: Event) -> None:
        if isinstance(event, FileEvent):
            (folder / event.path).unlink(missing_ok=True)

    daemon.listeners.append(discard_file)
    daemon.on_record = lambda record: mailbox.put(Record(record.key, bytes(record.data)), len(record.data))
    async with running(_run(daemon, stop), stop) as task:
        while True:
            yield await mailbox.take(task)
