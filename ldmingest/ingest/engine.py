"""Joins assembly to the store. It is told the time and has no event loop, so it can be simulated."""

import errno
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from ..errors import StateLost
from ..level2.assembly.assembler import Assembler, Rules
from ..level2.assembly.radars import RadarId
from ..level2.assembly.volume import FileId, Stage, WorkingVolume, file_id_of
from ..level2.keys import UNKNOWN_VERSION, Key, VolumeId
from ..level2.messages import Contents
from ..level2.records import FramingError, Record, fingerprint, parse_header
from ..runtime.log import log
from ..store.committer import Batch, Change, Committer
from ..store.events import Event, EventKind, RecordEvent
from ..store.ledger.volumes import ResumePoint, Row
from ..store.obstacles import Scope
from ..store.places import StateRoom, Store, working_name
from ..store.recovery import recover_volumes
from .accounting import account_for, count_refusal
from .budget import SpoolBudget
from .fetched import Fetched, adds_to
from .parking import Parking
from .stats import Stats
from .sweeps import SweepWatch

_FINISHED_IN_MEMORY = 256  # enough for a standby that runs a volume behind


@dataclass(slots=True)
class _Unsaved:
    volume: WorkingVolume
    path: str
    is_new: bool = False
    write: bool = False
    events: list[Event] = field(default_factory=list)


class Engine:
    """Use from one thread, with one batch at a time between taking it and `apply_commit`."""

    def __init__(self, store: Store, committer: Committer, rules: Rules, stats: Stats) -> None:
        self.store = store
        self.committer = committer
        self.assembler = Assembler(rules)
        self.parking = Parking()
        self.sweeps = SweepWatch()
        self.stats = stats
        #: Bytes written since the last full batch.
        self.unsaved_bytes = 0
        #: Goes up whenever a volume is named as lost, or comes after all.
        self.loss_changes = 0
        self._budget = SpoolBudget(store, self._unpublished)
        self._unsaved: dict[FileId, _Unsaved] = {}
        self._urgent: dict[FileId, None] = {}
        self._in_flight: dict[FileId, WorkingVolume] = {}
        self._finished: dict[FileId, WorkingVolume] = {}
        self._unsaved_names: dict[str, VolumeId] = {}
        self._search_through: dict[RadarId, VolumeId] = {}
        self._has_new_files = False

    def recover(self, now: float, wall: float, sites: tuple[str, ...] = ()) -> list[Event]:
        """Take up what an earlier run left. Return the events of publications that it had begun."""
        self.store.survey()
        batch = Batch()
        self.committer.finish_intents(batch, wall)
        for newest in self.store.ledger.newest_volumes():
            self.assembler.radars.remember(newest, now)
            # So that a radar which fell silent before a restart still raises its alert.
            if (not sites or newest.site in sites) and (row := self.store.ledger.rows_of(newest).get("")):
                site = self.stats.site(newest.site)
                site.last_record = max(site.last_record, row.last_arrival)
                site.last_volume = max(site.last_volume, row.finished or 0.0)
        recovered = recover_volumes(self.store)
        for volume in recovered.unfinished:
            self.assembler.restore(volume, now)
            self._budget.watch(volume)
        for volume in recovered.parked:
            self.parking.park(volume, None)
        if self.assembler.rules.is_visiting:
            self.assembler.untimed = {volume.key for volume in recovered.unfinished}
        else:
            for extra in (volume for volume in recovered.unfinished if volume.file_kind):
                self._release_extra(extra)
        self._note_decisions()
        return self.apply_commit(batch, wall)

    @property
    def urgent(self) -> int:
        """How many volumes have a file or a sweep to announce."""
        return len(self._urgent)

    @property
    def spool_bytes(self) -> int:
        """The size of the working files that stay for a while: open, in their repair window, or parked."""
        volumes = (*self.assembler.open.values(), *self.assembler.given_up.values())
        return self.parking.size + sum(volume.index.size - self.parking.size_of(volume.key) for volume in volumes)

    def find(self, key: FileId) -> WorkingVolume | None:
        """A volume at any stage, from memory or the ledger."""
        volume = self.assembler.find(key) or self._finished.get(key) or self._in_flight.get(key)
        if volume is None and key in self._unsaved:
            volume = self._unsaved[key].volume
        if volume is None and (row := self.store.ledger.rows_of(key[0]).get(key[1])):
            volume = row.volume()
            self._remember(volume)
        return volume

    def _remember(self, volume: WorkingVolume) -> None:
        self._finished[volume.key] = volume
        if len(self._finished) > _FINISHED_IN_MEMORY:
            del self._finished[next(iter(self._finished))]

    def _leaving(self) -> Iterator[WorkingVolume]:
        yield from self._in_flight.values()
        yield from (self._unsaved[key].volume for key in self._urgent)

    def _unpublished(self) -> list[WorkingVolume]:
        return [*self.assembler.open.values(), *self.assembler.given_up.values(), *self._leaving()]

    def live_volumes(self) -> list[WorkingVolume]:
        """Volumes that have a beginning but no file yet: still being scanned, or about to be published."""
        leaving = (volume for volume in self._leaving() if volume.stage is Stage.WHOLE and not volume.imported)
        return [
            volume
            for volume in (*self.assembler.open.values(), *leaving)
            if not volume.file_kind and volume.index.prefix
        ]

    def holds(self, key: Key) -> bool:
        file_id, number = file_id_of(key)
        volume = self.find(file_id)
        return volume is not None and (number in volume.index or volume.stage is Stage.WHOLE)

    def accept(
        self, record: Record, now: float, wall: float, contents: Contents | None = None, source: str = ""
    ) -> bool:
        """Store a record, or count why not. After an OSError the record is not stored: offer it again."""
        key, data = record
        file_id, number = file_id_of(key)
        volume = self.find(file_id)
        record_fingerprint = fingerprint(data)
        if refusal := self.assembler.refusal(volume, number, key.kind, record_fingerprint):
            count_refusal(self.store, self.stats, record, volume, refusal)
            return False
        if key.version == UNKNOWN_VERSION:
            key = key._replace(version=self._version(record, volume))
        name = volume.name if volume else self._reserve_name(key.volume, key.version)
        unsaved = self._unsaved.get(file_id)
        path = unsaved.path if unsaved else self.store.working_file(file_id)
        self._write(path, volume, record)
        is_new = volume is None
        if volume is None:
            volume = self.assembler.begin(key, file_id[1], name, now, wall)
            self._unsaved_names[name] = key.volume
            self._has_new_files = True
        if unsaved is None:
            unsaved = self._unsaved[file_id] = _Unsaved(volume, path, is_new)
        self.unsaved_bytes += len(data)
        site = self.stats.site(key.volume.site)
        site.records[key.kind] += 1
        site.out_of_order += number < volume.index.highest
        site.late += volume.stage is Stage.GIVEN_UP
        site.last_record = volume.last_arrival = wall
        volume.credit(source)
        if strays := self.assembler.add(volume, number, key.kind, len(data), record_fingerprint, now):
            self.stats.past_end += strays
            log.warning("records numbered past the E are left out of the volume", key=str(key), count=strays)
        self._budget.take(len(data), volume)
        if EventKind.RECORD in self.committer.posted:
            event = RecordEvent(EventKind.RECORD, key.volume, key.version, len(data), key.number, key.kind)
            unsaved.events.append(event)
        if volume.file_kind:
            self._release_extra(volume)
        elif (contents or volume.scan) and (sweeps := self.sweeps.note(volume, number, contents)):
            unsaved.events += sweeps
            self._urgent[file_id] = None
        if volume.stage is Stage.WHOLE:
            self._note_decisions()
        return True

    def _write(self, path: str, volume: WorkingVolume | None, record: Record) -> None:
        size = len(record.data)
        if (lacking := self._budget.shortfall(size)) and self.close_repair_windows(lacking, spare=volume) < lacking:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), self.store.spool)
        try:
            self.store.disk.append(path, volume.index.size if volume else 0, record.data)
        except FileNotFoundError:
            raise StateLost(f"the working file {path} or its folder has vanished") from None
        except OSError as error:
            if error.errno == errno.EDQUOT:  # which the disk's free room does not show
                self.close_repair_windows(size, spare=volume)
            raise

    def _version(self, record: Record, volume: WorkingVolume | None) -> str:
        """For a key that states none: the volume header's, or else that of the radar's last volume."""
        if volume:
            return volume.version
        try:
            return parse_header(record.data).version
        except FramingError:
            newest = self.assembler.radars.newest(record.key.volume)
            last = self.find((newest, "")) if newest else None
            return last.version if last else UNKNOWN_VERSION

    def _reserve_name(self, volume: VolumeId, version: str) -> str:
        """Names go by first arrival, so the later of two volumes gets the suffix whichever ends first."""
        for name in self.store.layout.names(volume, version):
            owner = self._unsaved_names.get(name, volume)
            if owner == volume and not self.store.ledger.name_is_taken(name, volume):
                return name
        raise AssertionError("a layout's names never run out")

    def _release_extra(self, extra: WorkingVolume) -> None:
        if extra.stage is Stage.OPEN:
            host = self.find((extra.id, ""))
            if not self.assembler.rules.hold_extras or (host and host.stage.is_final):
                self.assembler.finish(extra)

    def adopt(self, fetched: Fetched, now: float, wall: float, *, restore_removed: bool = False) -> bool:
        """Take over a fetched file, for the next batch to publish; or remove it and return False if it adds nothing.

        `restore_removed` says that the file we had of it is gone or cut short, and is wanted back. After an OSError
        nothing has changed.
        """
        identity, file_kind = fetched.key
        volume = self.find(fetched.key)
        if volume and not self._gains_by(volume, fetched, restore_removed):
            self.store.disk.remove(fetched.path)
            return False
        name = volume.name if volume else self._reserve_name(identity, fetched.version)
        self.store.disk.rename(fetched.path, self.store.in_state(working_name(fetched.key, imported=True)))
        self._has_new_files = True
        if volume is None:
            volume = WorkingVolume(identity, file_kind, fetched.version, name, first_arrival=wall)
            self._unsaved[fetched.key] = _Unsaved(volume, self.store.working_file(fetched.key), is_new=True)
            if not file_kind:
                self._unsaved_names[name] = identity
        volume.credit(fetched.source, max(0, len(fetched.index) - len(volume.index)))
        volume.last_arrival = wall
        self.assembler.replace(volume, fetched.index, fetched.scan, whole=fetched.whole)
        self._note_decisions()
        return True

    def _gains_by(self, volume: WorkingVolume, fetched: Fetched, restore_removed: bool) -> bool:
        key = volume.key
        is_on_its_way = key in self._unsaved or key in self._in_flight or key in self.parking
        if is_on_its_way and (volume.stage is Stage.WHOLE or volume.imported):
            return False
        return adds_to(
            volume, fetched, self.store.ledger.rows_of(volume.id).get(volume.file_kind), restore_removed=restore_removed
        )

    @property
    def due(self) -> float:
        """`tick` has nothing to do before this time."""
        assembler = self.assembler
        due = min(assembler.due, self.sweeps.due, assembler.radars.first_advance + assembler.rules.gap_timeout)
        return min(due, self.parking.due) if self.parking.folders else due

    @property
    def has_unsaved(self) -> bool:
        return bool(self._unsaved or self._search_through)

    def tick(self, now: float) -> None:
        for volume, sweeps in self.sweeps.tick(self.assembler.open.values(), now, self.assembler.rules.sweep_wait):
            self._note_change(volume, write=False).events += sweeps
        self.assembler.tick(now)
        self._note_decisions()
        self.search_for_losses(now - self.assembler.rules.gap_timeout)
        self.retry_parked(now)

    def give_up(self, volume: VolumeId, now: float) -> None:
        """For one whose holes are known not to fill."""
        if found := self.assembler.open.get((volume, "")):
            self.assembler.give_up(found, now)
            self._note_decisions()

    def retry_parked(self, now: float) -> None:
        for key in self.parking.take_due(now):
            if key not in self._in_flight and (volume := self.find(key)):
                self._note_change(volume, write=True)

    def make_room(self, room: StateRoom, size: int = 0) -> None:
        """Take note of the state directory's room, and close repair windows if `size` more would not fit."""
        self._budget.note(room)
        if lacking := self._budget.shortfall(size):
            self.close_repair_windows(lacking)

    def search_for_losses(self, before: float = math.inf) -> None:
        """The next full batch names the volumes that had been overtaken by then, and have still not come."""
        advances = self.assembler.radars.take_advances(before)
        if not self.assembler.rules.is_visiting:
            self._search_through |= advances

    def close_repair_windows(self, size: int, *, spare: WorkingVolume | None = None) -> int:
        """Remove the working files of partial volumes, oldest first, until `size` bytes are free. Return how many."""
        freed = closed = 0
        for key, volume in list(self.assembler.given_up.items()):
            if freed >= size:
                break
            is_busy = key in self._unsaved or key in self._in_flight or key in self.parking
            if not (is_busy or volume.unwritten or volume is spare):
                # The file first and the ledger after, since on a full disk only that order makes room.
                self.store.disk.remove(self.store.working_file(key))
                self.assembler.expire(volume)
                self._note_decisions()
                freed += volume.index.size
                closed += 1
        if closed:
            self.stats.windows_closed_early += closed
            log.warning("repair windows were closed early, to make room", volumes=closed, bytes=freed)
        return freed

    def _note_decisions(self) -> None:
        for volume, write in self.assembler.take_decisions():
            unsaved = self._note_change(volume, write=write)
            if volume.stage is Stage.GIVEN_UP:
                unsaved.events += self.sweeps.give_up(volume)

    def _note_change(self, volume: WorkingVolume, *, write: bool) -> _Unsaved:
        key = volume.key
        unsaved = self._unsaved.setdefault(key, _Unsaved(volume, self.store.working_file(key)))
        unsaved.write |= write
        self._urgent[key] = None
        self.store.disk.release(unsaved.path)
        return unsaved

    def take_urgent_batch(self) -> Batch:
        """Only what someone is waiting for."""
        return self._take_batch(list(self._urgent))

    def take_checkpoint(
        self, resume_points: dict[str, ResumePoint], sync_queue: Callable[[], None] | None = None
    ) -> Batch:
        """Everything so far."""
        batch = self._take_batch(list(self._unsaved))
        batch.resume_points = resume_points
        batch.sync_queue = sync_queue
        batch.search_through = list(self._search_through.values())
        self._search_through = {}
        self.unsaved_bytes = 0
        return batch

    def _take_batch(self, keys: list[FileId]) -> Batch:
        batch = Batch(has_new_files=self._has_new_files, written=self.unsaved_bytes)
        for key in keys:
            unsaved = self._unsaved.pop(key)
            volume = self._in_flight[key] = unsaved.volume
            # The working file of a finished volume goes, so one that is parked gets its last chance or stays parked.
            write = unsaved.write or (volume.stage.is_final and key in self.parking)
            is_newest = self.assembler.radars.newest(volume.id) == volume.id
            batch.changes.append(Change(Row.of(volume), write, unsaved.is_new, is_newest, unsaved.events))
        self._urgent.clear()
        self._has_new_files = False
        return batch

    def apply_commit(self, batch: Batch, wall: float) -> list[Event]:
        """Take note of a committed batch, and return its events."""
        self._has_new_files |= batch.has_new_files
        for change in batch.changes:
            if change.write and change.row.key not in batch.parked:
                self.parking.note_published(self._in_flight[change.row.key])
        for key, obstacle in batch.parked.items():
            if volume := self.find(key):
                self.parking.park(volume, obstacle)
                if obstacle and obstacle.scope is Scope.STATE_DIR and obstacle.is_lack_of_room:
                    self.make_room(self.store.state_room(), volume.index.size)
        for volume in self._in_flight.values():
            self._unsaved_names.pop(volume.name, None)
            if volume.stage.is_final:
                self._remember(volume)
        self._in_flight.clear()
        for key in batch.found_whole:
            log.info("its whole file is there already", site=key[0].site, time=key[0].iso_time)
            if found := self.assembler.find(key):
                self.assembler.finish(found, write=False)
        self._note_decisions()
        for event in batch.events:
            account_for(self.stats, event, wall)
        self.loss_changes += batch.recovered_losses + sum(event.kind is EventKind.LOST for event in batch.events)
        return batch.events

    def flush(self, wall: float) -> list[Event]:
        """Commit everything in this thread, for a caller with no event loop."""
        events = []
        while True:
            batch = self.take_checkpoint({})
            self.committer.commit(batch, wall)
            events += self.apply_commit(batch, wall)
            if not self.urgent:
                return events
