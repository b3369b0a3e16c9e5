"""Volumes and merged records from a daemon that runs inside the caller's program."""

import asyncio
from collections.abc import AsyncGenerator
from pathlib import Path

from ..app.daemon import Daemon
from ..app.node import Node
from ..app.part import Part
from ..app.parts.intake import IntakePart
from ..level2.records import Record
from ..store.events import Event, EventKind, FileEvent, VolumeEvent
from .mailbox import Mailbox, running
from .results import Volume
from .source import Source


def _daemon(source: Source, folder: Path, *, is_kept: bool, extras: bool) -> Daemon:
    settings = {("data_dir",): str(folder), ("http", "listen"): "", ("output", "fsync"): is_kept}
    config = source.config(settings if extras else settings | {("output", "extras"): "drop"})
    return Daemon(config, raise_refusal=True)


async def volumes(source: Source, folder: Path, *, is_kept: bool, partial: bool) -> AsyncGenerator[Volume, None]:
    daemon, stop = _daemon(source, folder, is_kept=is_kept, extras=is_kept), asyncio.Event()
    mailbox: Mailbox[VolumeEvent] = Mailbox(daemon.node.gate)

    def on_event(event: Event) -> None:
        if isinstance(event, VolumeEvent):
            mailbox.put(event, 0 if is_kept else event.size)

    daemon.listeners.append(on_event)
    async with running(daemon.run(stop), stop) as task:
        while True:
            event = await mailbox.take(task)
            volume, path = event.volume, folder / event.path
            if event.kind is not EventKind.PARTIAL or (partial and path.exists()):
                outcome = event.kind.value
                yield Volume(volume.site, volume.time, volume.number, outcome, path, event.missing, event.end_missing)
            if not is_kept:
                path.unlink(missing_ok=True)


class _RecordsPart(Part):
    """Hands on each record that assembly takes, and throws the files away."""

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.mailbox: Mailbox[Record] = Mailbox(node.gate)

    async def open(self) -> None:
        self.node.part(IntakePart).intake.on_record = self._keep

    def _keep(self, record: Record) -> None:
        self.mailbox.put(Record(record.key, bytes(record.data)), len(record.data))

    def on_event(self, event: Event) -> None:
        if isinstance(event, FileEvent):
            (self.node.config.data_dir / event.path).unlink(missing_ok=True)


async def records(source: Source, folder: Path) -> AsyncGenerator[Record, None]:
    daemon, stop = _daemon(source, folder, is_kept=False, extras=True), asyncio.Event()
    daemon.node.parts.append(part := _RecordsPart(daemon.node))
    async with running(daemon.run(stop), stop) as task:
        while True:
            yield await part.mailbox.take(task)
