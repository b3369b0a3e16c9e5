"""Joins assembly to the store. It is told the time and has no event loop, so it can be simulated."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ..assembly.assembler import Assembler, Refusal, Rules
from ..assembly.volume import PartId, Stage, WorkingVolume, part_of
from ..errors import StateLost
from ..level2.keys import UNKNOWN_VERSION, Key, VolumeId
from ..level2.messages import Contents
from ..level2.records import FramingError, Record, fingerprint, parse_header
from ..level2.scan import Scan
from ..runtime.log import log
from ..store.checkpoint import Share
from ..store.committer import Batch, Change, Committer
from ..store.events import Event, EventKind, RecordEvent, SweepEvent, VolumeEvent, format_ranges
from ..store.ledger import ResumePoint, Row
from ..store.places import Store
from ..store.recovery import recover_volumes
from .stats import Stats

_FINISHED_IN_MEMORY = 256  # enough for a standby that runs a volume behind
_ADVICE = {
    Refusal.CONFLICT: "it contradicts a record that came first",
    Refusal.TOO_LATE: "its volume's repair_window has closed",
    Refusal.TOO_MANY_RECORDS: "its number is over limits.max_records",
    Refusal.TOO_MANY_VOLUMES: "limits.max_open_volumes volumes are open already",
}


@dataclass(slots=True)
class _Unsaved:
    volume: WorkingVolume
    path: str
    write: bool = False
    events: list[Event] = field(default_factory=list)


class Engine:
    """Use from one thread, with one batch at a time between `take_batch` and `settle`."""

    def __init__(self, store: Store, committer: Committer, rules: Rules, stats: Stats) -> None:
        self.store = store
        self.committer = committer
        self.assembler = Assembler(rules)
        self.stats = stats
        #: Bytes written since the last full batch.
        self.unsaved_bytes = 0
        self._unsaved: dict[PartId, _Unsaved] = {}
        self._urgent: dict[PartId, None] = {}
        self._in_flight: dict[PartId, WorkingVolume] = {}
        self._finished: dict[PartId, WorkingVolume] = {}
        self._unsaved_names: dict[str, VolumeId] = {}
        self._has_new_files = False

    def recover(self, now: float, wall: float, sites: tuple[str, ...] = ()) -> list[Event]:
        """Take up what an earlier run left. Return the events of publications that it had begun."""
        self.store.mount.learn(self.store.disk, self.store.ledger.database, self.store.data_dir)
        batch = Batch([], {}, has_new_files=False)
        self.committer.finish_intents(batch, wall)
        for newest in self.store.ledger.newest_volumes():
            self.assembler.radars.remember(newest)
            # So that a radar which fell silent before a restart still raises its alert.
            if (not sites or newest.site in sites) and (row := self.store.ledger.parts(newest).get("")):
                site = self.stats.site(newest.site)
                site.last_record = max(site.last_record, row.last_arrival)
                site.last_volume = max(site.last_volume, row.finished or 0.0)
        volumes = recover_volumes(self.store)
        for volume in volumes:
            self.assembler.restore(volume, now)
        for extra in (volume for volume in volumes if volume.part):
            self._release_extra(extra)
        self._note_decisions()
        return self.settle(batch, wall)

    @property
    def urgent(self) -> int:
        """How many volumes have a file or a sweep to announce."""
        return len(self._urgent)

    def find(self, key: PartId) -> WorkingVolume | None:
        """A volume at any stage, from memory or the ledger."""
        volume = self.assembler.find(key) or self._finished.get(key) or self._in_flight.get(key)
        if volume is None and key in self._unsaved:
            volume = self._unsaved[key].volume
        if volume is None and (row := self.store.ledger.parts(key[0]).get(key[1])):
            volume = row.volume()
            self._remember(volume)
        return volume

    def _remember(self, volume: WorkingVolume) -> None:
        self._finished[volume.key] = volume
        if len(self._finished) > _FINISHED_IN_MEMORY:
            del self._finished[next(iter(self._finished))]

    def live_volumes(self) -> list[WorkingVolume]:
        """Volumes that have a beginning but no file yet: still being scanned, or about to be published."""
        leaving = (*self._in_flight.values(), *(self._unsaved[key].volume for key in self._urgent))
        volumes = (*self.assembler.open.values(), *(v for v in leaving if v.stage is Stage.WHOLE))
        return [volume for volume in volumes if not volume.part and volume.index.prefix]

    def holds(self, key: Key) -> bool:
        part, number = part_of(key)
        volume = self.find(part)
        return volume is not None and (number in volume.index or volume.stage is Stage.WHOLE)

    def accept(
        self, record: Record, now: float, wall: float, contents: Contents | None = None, source: str = ""
    ) -> bool:
        """Store a record, or count why not. After an OSError nothing has changed: offer it again."""
        key, data = record
        part, number = part_of(key)
        volume = self.find(part)
        record_fingerprint = fingerprint(data)
        if refusal := self.assembler.refusal(volume, number, key.kind, record_fingerprint):
            self._refuse(record, volume, number, refusal)
            return False
        if key.version == UNKNOWN_VERSION:
            key = key._replace(version=self._version(record, volume))
        name = volume.name if volume else self._reserve_name(key)
        unsaved = self._unsaved.get(part)
        path = unsaved.path if unsaved else self.store.working_file(part)
        try:
            self.store.disk.append(path, volume.index.size if volume else 0, data)
        except FileNotFoundError:
            raise StateLost(f"the working file {path} or its folder has vanished") from None
        if volume is None:
            volume = self.assembler.begin(key, part[1], name, now, wall)
            self._unsaved_names[name] = key.volume
            self._has_new_files = True
        if unsaved is None:
            unsaved = self._unsaved[part] = _Unsaved(volume, path)
        self.unsaved_bytes += len(data)
        site = self.stats.site(key.volume.site)
        site.records[key.kind] += 1
        site.out_of_order += number < volume.index.highest
        site.late += volume.stage is Stage.GIVEN_UP
        site.last_record = volume.last_arrival = wall
        if strays := self.assembler.add(volume, number, key.kind, len(data), record_fingerprint, now):
            self.stats.totals["records_past_end"] += strays
            log.warning("records numbered past the E are left out of the volume", key=str(key), count=strays)
        if EventKind.RECORD in self.committer.posted:
            event = RecordEvent(EventKind.RECORD, key.volume, key.version, len(data), key.number, key.kind)
            unsaved.events.append(event)
        if volume.part:
            self._release_extra(volume)
        elif contents is not None:
            self._track_sweeps(unsaved, number, contents)
        if volume.stage is Stage.WHOLE:
            self._note_decisions()
        return True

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

    def _refuse(self, record: Record, volume: WorkingVolume | None, number: int, refusal: Refusal) -> None:
        if refusal is Refusal.DUPLICATE and volume and (held := self._held_copy(volume, number)):
            refusal = refusal if held == bytes(record.data) else Refusal.CONFLICT
        if refusal is Refusal.DUPLICATE:
            self.stats.site(record.key.volume.site).duplicate += 1
            return
        if refusal is Refusal.TOO_LATE:
            self.stats.site(record.key.volume.site).late += 1
        self.stats.rejected[refusal.value] += 1
        log.warning("record rejected", reason=refusal.value, detail=_ADVICE[refusal], key=str(record.key))

    def _held_copy(self, volume: WorkingVolume, number: int) -> bytes | None:
        """A record's bytes, if they are at hand. Otherwise its fingerprint alone tells copies apart."""
        store, index = self.store, volume.index
        if not volume.stage.is_final:
            path = store.working_file(volume.key)
            try:
                return store.disk.read(path, *index.extent(number))
            except FileNotFoundError:
                raise StateLost(f"the working file {path} has vanished") from None
        # A data directory apart from the state may be a network mount, on which the event loop must not wait.
        if not volume.is_complete or not store.state_dir.startswith(f"{store.data_dir}/"):
            return None
        path = store.in_data(store.layout.part_name(volume.name, volume.part))
        try:
            held = store.disk.read(path, index.length(number - 1), index.extent(number)[1])
        except OSError:
            return None
        return held if fingerprint(held) == index.fingerprint(number) else None

    def _reserve_name(self, key: Key) -> str:
        """Names go by first arrival, so the later of two volumes gets the suffix whichever ends first."""
        for name in self.store.layout.names(key.volume, key.version):
            owner = self._unsaved_names.get(name, key.volume)
            if owner == key.volume and not self.store.ledger.name_is_taken(name, key.volume):
                return name
        raise AssertionError("a layout's names never run out")

    def _release_extra(self, extra: WorkingVolume) -> None:
        if extra.stage is Stage.OPEN:
            host = self.find((extra.id, ""))
            if not self.assembler.rules.hold_extras or (host and host.stage.is_final):
                self.assembler.finish(extra)

    def _track_sweeps(self, unsaved: _Unsaved, number: int, contents: Contents) -> None:
        volume = unsaved.volume
        scan = volume.scan = volume.scan or Scan()
        scan.add(number, contents)
        for sweep in scan.announce(volume.index.prefix):
            size, last = volume.index.length(sweep.last_record), sweep.last_record
            where = (volume.id, volume.version, volume.name, size)
            unsaved.events.append(SweepEvent(EventKind.SWEEP, *where, last, sweep.number, scan.angle(sweep)))
            self._urgent[volume.key] = None

    def tick(self, now: float) -> None:
        self.assembler.tick(now)
        self._note_decisions()
        for site, number in self.assembler.radars.take_skipped(now - self.assembler.rules.gap_timeout):
            self.stats.site(site).skipped += 1
            log.warning("a volume never showed up", site=site, number=number)

    def _note_decisions(self) -> None:
        for volume, write in self.assembler.take_decisions():
            key = volume.key
            unsaved = self._unsaved.setdefault(key, _Unsaved(volume, self.store.working_file(key)))
            unsaved.write |= write
            self._urgent[key] = None
            self.store.disk.release(unsaved.path)

    def take_batch(self, resume_points: dict[str, ResumePoint] | None, shares: Sequence[Share] = ()) -> Batch:
        """With resume points, everything so far. With None, only what someone is waiting for."""
        keys = list(self._urgent if resume_points is None else self._unsaved)
        changes = []
        for key in keys:
            unsaved = self._unsaved.pop(key)
            volume = self._in_flight[key] = unsaved.volume
            is_newest = self.assembler.radars.newest(volume.id) == volume.id
            changes.append(Change(Row.of(volume), unsaved.write, is_newest, unsaved.events))
        self._urgent.clear()
        batch = Batch(changes, resume_points or {}, self._has_new_files, self.unsaved_bytes, shares)
        if resume_points is not None:
            self.unsaved_bytes = 0
        self._has_new_files = False
        return batch

    def settle(self, batch: Batch, wall: float) -> list[Event]:
        """Take note of a committed batch, and return its events."""
        self._has_new_files |= batch.has_new_files
        for share in batch.saved_shares:
            share.saved()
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
            if isinstance(event, VolumeEvent):
                self._count_volume(event, wall)
        return batch.events

    def _count_volume(self, event: VolumeEvent, wall: float) -> None:
        site = self.stats.site(event.volume.site)
        site.volumes[event.kind] += 1
        site.missing += event.lost
        site.last_volume = wall
        line = {"site": event.volume.site, "path": event.path, "records": event.records, "bytes": event.size}
        if event.kind is EventKind.PARTIAL:
            line |= {"missing": format_ranges(event.missing) or None, "end_missing": event.end_missing}
            if event.joined_late:
                line["note"] = "began before we subscribed"
        (log.warning if event.lost else log.info)(f"volume {event.kind}", **line, always=True)
