"""The caller's loop as an output, so that the outbox keeps its place as it does that of any other."""

import asyncio
import contextlib
import os
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from ..level2.keys import VolumeId
from ..outputs.base import Output
from ..runtime.gate import Gate
from ..runtime.log import log
from ..runtime.threads import in_thread
from ..store.events import VOLUME_KINDS, Event, EventFilter, EventKind, SweepEvent, VolumeEvent
from ..store.layout import PARTIAL_SUFFIX
from ..store.ledger.outbox import Stay
from ..store.places import Store
from ..store.reading import Gone, Superseded, read_sweep, why_missing
from .mailbox import MAX_WAITING_BYTES, Mailbox
from .results import Sweep, Volume, with_scan

#: In a data directory.
_SWEEPS = "sweeps"


@dataclass(frozen=True, slots=True)
class Wishes:
    of_sweeps: bool
    partial: bool
    newest: bool
    resume: str | None
    lowest: bool = False


class CallerOutput(Output):
    """An item is delivered once the loop has asked for the next."""

    is_callers = True

    def __init__(self, wishes: Wishes, sites: tuple[str, ...], *, is_kept: bool) -> None:
        kinds = [EventKind.SWEEP] if wishes.of_sweeps else VOLUME_KINDS
        wanted = EventFilter(sites, wishes.lowest, wishes.partial and wishes.of_sweeps)
        super().__init__(f"stream:{wishes.resume or ''}", wishes, (wishes.resume, wishes.of_sweeps), kinds, 1, wanted)
        self.reads = self.kinds
        self.takes_newest = wishes.newest
        self.stay = Stay.FOR_GOOD if wishes.resume else Stay.NOT_AT_ALL
        #: Each item, and what the loop sets once it is done with it.
        self.items: Mailbox[tuple[Volume | Sweep, asyncio.Event]] = Mailbox(Gate())
        #: For a folder that is not kept.
        self.temporary: TemporaryVolumes | None = None
        self._partial = wishes.partial
        self._is_kept = is_kept

    def wants(self, event: Event) -> bool:
        if isinstance(event, VolumeEvent) and (
            event.imported or (event.kind is EventKind.PARTIAL and not self._partial)
        ):
            return False
        return super().wants(event)

    def note_passed(self, event: Event) -> None:
        self._let_go(event)

    def _let_go(self, event: Event) -> None:
        if self.temporary:
            self.temporary.note_done(event)

    async def deliver(self, event: Event, store: Store) -> None:
        try:
            item = await in_thread("output", self._item_for, event, store)
        except Superseded:
            pass  # its repair is an event too
        except Gone as error:
            about = {"site": event.volume.site, "time": event.volume.iso_time}
            log.warning("an item is left out", **about, detail=str(error), always=True)
        else:
            if event.passed:
                log.warning("the loop is behind, and skips to the newest", site=event.volume.site, passed=event.passed)
            self.items.put((item, done := asyncio.Event()), 0)
            await done.wait()
            if isinstance(item, Sweep) and not self._is_kept:
                item.path.unlink(missing_ok=True)
        self._let_go(event)

    def _item_for(self, event: Event, store: Store) -> Volume | Sweep:
        volume = event.volume
        about = (volume.site, volume.time, volume.number)
        if isinstance(event, SweepEvent):
            started, ended = (datetime.fromtimestamp(time, UTC) for time in event.span)
            return Sweep(
                *about,
                index=event.sweep - 1,
                angle=event.angle,
                path=_write_sweep(event, store),
                scan_pattern=event.scan_pattern,
                health=event.health,
                started=started,
                ended=ended,
                moments=event.moments,
                lowest=event.is_lowest,
                repeat=event.is_repeat,
                outcome=event.outcome,
                missing=event.missing,
                passed=event.passed,
            )
        assert isinstance(event, VolumeEvent)
        path = Path(store.in_data(event.path))
        if not path.exists():
            raise why_missing(store, event)
        return with_scan(Volume(*about, event.kind.value, path, event.missing, event.end_missing, passed=event.passed))


def _write_sweep(event: SweepEvent, store: Store) -> Path:
    site, stamp, number, _ = event.volume
    name = f"{site}_{stamp}_{number:03d}_{event.sweep:02d}.ar2v{PARTIAL_SUFFIX * event.is_partial}"
    path = Path(store.in_data(_SWEEPS), site, name)
    path.parent.mkdir(parents=True, exist_ok=True)
    store.disk.replace(str(path), b"".join(read_sweep(store, event)))
    return path


class TemporaryVolumes:
    """Removes each volume once the loop has had all of it that it wants, and slows the source while many wait."""

    def __init__(self, output: CallerOutput, folder: Path, gate: Gate) -> None:
        self._output = output
        self._folder = folder
        self._gate = gate
        #: An event may be delivered before it is announced, so a count can be below 0 for a moment.
        self._awaited: Counter[VolumeId] = Counter()
        self._files: dict[VolumeId, VolumeEvent] = {}

    def on_event(self, event: Event) -> None:
        self._awaited[event.volume] += self._output.wants(event)
        if isinstance(event, VolumeEvent):
            self._files[event.volume] = event
        self._tidy(event.volume)

    def note_done(self, event: Event) -> None:
        self._awaited[event.volume] -= 1
        self._tidy(event.volume)

    def _tidy(self, volume: VolumeId) -> None:
        if not self._awaited[volume]:
            del self._awaited[volume]
            if file := self._files.pop(volume, None):
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(self._folder / file.path)
        is_full = sum(file.size for file in self._files.values()) > MAX_WAITING_BYTES
        self._gate.hold("caller", is_full and not self._output.takes_newest)
