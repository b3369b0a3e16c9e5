"""Volumes, sweeps and merged records from a daemon that runs inside the caller's program."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncGenerator, Iterator, Sequence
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
from ..store.ledger.volumes import ResumePoint, save_resume_points
from ..store.state import Role, StateInUse, open_state, read_settings
from .caller import CallerOutput, TemporaryVolumes, Wishes
from .mailbox import Mailbox, running
from .remote import DaemonSource, RemoteDaemon
from .results import Sweep, Volume
from .source import Source, configure, configure_folder

_CURE = "pass the URL of its page in place of the upstream, or use another data_dir"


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


@contextlib.contextmanager
def _folder_in_use_as_error() -> Iterator[None]:
    try:
        yield
    except StateInUse as error:
        raise Error(error.cause, f"one loop at a time can use a folder; if that is a daemon, {_CURE}") from None


async def _run(daemon: Daemon, stop: asyncio.Event) -> None:
    """It ends by itself only when it has had to give way."""
    with _folder_in_use_as_error():
        await daemon.run(stop)
    raise Error(f"a daemon has started on {daemon.config.data_dir}", _CURE)


def _wanted_since(config: Config, name: str, sites: tuple[str, ...], backlog: float) -> float:
    """A named loop wants all since its first start. The sources' resume points spare it what it has had. It blocks."""
    if (saved := read_settings(config.state_path)) and saved.is_daemons:
        cure = "give it a data_dir of its own, and the URL of that daemon's page as its source"
        raise ConfigError(f"a stream cannot resume in {config.data_dir}, which is a daemon's", cure)
    radars = ",".join(sorted(sites)).encode()
    with (
        _folder_in_use_as_error(),
        contextlib.closing(open_state(Role.GUEST, config.data_dir, config.state_path)) as state,
    ):
        ledger = state.store.ledger
        point = ledger.resume_point(name)
        if point and point.position == radars:
            return point.heard
        # A radar that has been added is not wanted from so long ago.
        since = min(time.time(), (point and ledger.last_heard()) or math.inf) - backlog
        with ledger.database.write() as transaction:
            save_resume_points(transaction, {name: ResumePoint(radars, since)})
    return since


async def items(source: Source, folder: Path, wishes: Wishes, *, is_kept: bool) -> AsyncGenerator[Volume | Sweep, None]:
    config = await in_thread("state", partial(_folder_config, folder, is_kept=is_kept, extras=False))
    sites = configure({("sites",): source.sites}).sites
    output = CallerOutput(wishes, sites, is_kept=is_kept)
    if wishes.resume:
        since = await in_thread("state", _wanted_since, config, output.label, sites, source.backlog_seconds)
        if not wishes.newest:
            source = replace(source, backlog=max(source.backlog_seconds, time.time() - since))
    daemon = _daemon(source, config, [output])
    if not is_kept:
        output.temporary = TemporaryVolumes(output, folder, daemon.gate)
        daemon.listeners.append(output.temporary.on_event)
    stop = asyncio.Event()
    async with running(_run(daemon, stop), stop) as task:
        while True:
            item, done = await output.items.take(task)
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
