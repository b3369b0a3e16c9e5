"""Volumes, sweeps and merged records from a daemon that runs inside the caller's program."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..app.daemon import Daemon
from ..app.guest import without_services
from ..config.guest import as_guest
from ..config.sections import VolumeFiles
from ..config.settings import Config
from ..errors import ConfigError, Error
from ..level2.records import Record
from ..outputs.base import Output
from ..runtime.threads import in_thread
from ..store.events import Event, FileEvent
from ..store.state import NoState, Role, StateInUse, open_state, read_settings
from .mailbox import Mailbox, running
from .reader import Reader, TemporaryVolumes, Wishes
from .remote import DaemonSource, RemoteDaemon
from .results import Sweep, Volume
from .source import Source, configure, configure_folder


def _folder_config(folder: Path, *, is_kept: bool, extras: bool) -> Config:
    """It blocks."""
    if is_kept:
        return without_services(as_guest(configure_folder({}, folder, is_kept=True)))
    return without_services(Config(folder, output=VolumeFiles(extras="separate" if extras else "drop", fsync=False)))


def _daemon(source: Source, config: Config, outputs: Sequence[Output] = ()) -> Daemon:
    if url := source.daemon_url:
        remote = RemoteDaemon(url, source)
        return Daemon(
            replace(config, sites=remote.sites), Role.GUEST, outputs=outputs, source=partial(DaemonSource, remote)
        )
    feed = source.config()
    config = replace(config, sites=feed.sites, upstream=feed.upstream, bucket=feed.bucket)
    return Daemon(config, Role.GUEST, outputs=outputs)


async def _run(daemon: Daemon, stop: asyncio.Event) -> None:
    """It ends by itself only when it has had to give way."""
    cure = "pass the URL of its page in place of the upstream, or use another data_dir"
    try:
        await daemon.run(stop)
    except StateInUse as error:
        raise Error(error.cause, f"if that is a daemon, {cure}") from None
    raise Error(f"a daemon has started on {daemon.config.data_dir}", cure)


def _seconds_away(config: Config) -> float:
    """Since a stream last received anything in that folder. It blocks, and raises ConfigError for a daemon's folder."""
    if (saved := read_settings(config.state_path)) and saved.is_daemons:
        cure = "give it a data_dir of its own, and the URL of that daemon's page as its source"
        raise ConfigError(f"a stream cannot resume in {config.data_dir}, which is a daemon's", cure)
    try:
        with contextlib.closing(open_state(Role.READER, config.data_dir, config.state_path)) as state:
            heard = state.store.ledger.last_heard()
    except NoState:
        heard = None
    return 0.0 if heard is None else max(0.0, time.time() - heard)


async def items(source: Source, folder: Path, wishes: Wishes, *, is_kept: bool) -> AsyncGenerator[Volume | Sweep, None]:
    config = await in_thread("state", partial(_folder_config, folder, is_kept=is_kept, extras=False))
    if wishes.resume:
        away = await in_thread("state", _seconds_away, config)
        source = source if wishes.newest else replace(source, backlog=source.backlog_seconds + away)
    reader = Reader(wishes, configure({("sites",): source.sites}).sites, is_kept=is_kept)
    daemon = _daemon(source, config, [reader])
    if not is_kept:
        reader.temporary = TemporaryVolumes(reader, folder, daemon.gate)
        daemon.listeners.append(reader.temporary.on_event)
    stop = asyncio.Event()
    async with running(_run(daemon, stop), stop) as task:
        while True:
            item, done = await reader.items.take(task)
            yield item
            done.set()


async def records(source: Source, folder: Path) -> AsyncGenerator[Record, None]:
    """Each record that assembly takes. The files are thrown away."""
    daemon = _daemon(source, _folder_config(folder, is_kept=False, extras=True))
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
