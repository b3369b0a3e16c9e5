"""Counts each volume that is finished or lost and each record that is refused, and writes its line in the log."""

from ..errors import StateLost
from ..level2.assembly.assembler import Refusal
from ..level2.assembly.volume import WorkingVolume, file_id_of
from ..level2.records import Record, fingerprint
from ..runtime.log import log
from ..store.events import Event, EventKind, LostEvent, VolumeEvent, format_ranges, say_lacking
from ..store.places import Store
from .stats import Stats

_ADVICE = {
    Refusal.CONFLICT: "it contradicts a record that came first",
    Refusal.TOO_LATE: "its volume's repair window has closed",
    Refusal.TOO_MANY_RECORDS: "its number is over limits.max_records",
    Refusal.TOO_MANY_VOLUMES: "limits.max_open_volumes volumes are open already",
}


def account_for(stats: Stats, event: Event, wall: float) -> None:
    if isinstance(event, VolumeEvent):
        _count_volume(stats, event, wall)
        _log_volume(event)
    elif isinstance(event, LostEvent):
        stats.site(event.volume.site).skipped += 1
        told = event.public()
        log.warning("a volume never showed up", **{name: told[name] for name in ("site", "number", "after", "before")})


def _count_volume(stats: Stats, event: VolumeEvent, wall: float) -> None:
    # A fetched volume says nothing of how its radar is doing now, and must not make us watch that radar.
    if event.imported and event.volume.site not in stats.sites:
        return
    site = stats.site(event.volume.site)
    site.volumes[event.kind] += 1
    if not event.imported:
        site.missing += event.lost
        site.last_volume = wall


def _log_volume(event: VolumeEvent) -> None:
    line = {"site": event.volume.site, "path": event.path, "records": event.records, "bytes": event.size}
    if event.kind is EventKind.PARTIAL:
        line["lacks"] = (
            say_lacking(event.missing, event.end_missing) if event.missing or not event.imported else "an unknown part"
        )
        # People would read `missing=7` as a count.
        for_programs = {"missing": format_ranges(event.missing) or None, "end_missing": event.end_missing}
        line |= {**for_programs, "only_in_json": " ".join(for_programs)}
    if event.joined_late:
        line["note"] = "began before we subscribed"
    elif event.imported:
        line["note"] = "fetched as one file"
    (log.warning if event.lost else log.info)(f"volume {event.kind}", **line, always=True)


def count_refusal(store: Store, stats: Stats, record: Record, volume: WorkingVolume | None, refusal: Refusal) -> None:
    _, number = file_id_of(record.key)
    if refusal is Refusal.DUPLICATE and volume and (held := _held_copy(store, volume, number)):
        refusal = refusal if held == bytes(record.data) else Refusal.CONFLICT
    if refusal is Refusal.DUPLICATE:
        stats.site(record.key.volume.site).duplicate += 1
        return
    if refusal is Refusal.TOO_LATE:
        stats.site(record.key.volume.site).late += 1
    stats.rejected[refusal.value] += 1
    log.warning("record rejected", reason=refusal.value, detail=_ADVICE[refusal], key=str(record.key))


def _held_copy(store: Store, volume: WorkingVolume, number: int) -> bytes | None:
    """A record's bytes, if they are at hand. Otherwise its fingerprint alone tells copies apart."""
    index = volume.index
    if not volume.stage.is_final:
        path = store.working_file(volume.key)
        try:
            return store.disk.read(path, *index.extent(number))
        except FileNotFoundError:
            raise StateLost(f"the working file {path} has vanished") from None
    # A data directory apart from the state may be a network mount, on which the event loop must not wait.
    if not volume.is_complete or volume.imported or not store.state_dir.startswith(f"{store.data_dir}/"):
        return None
    if store.disk.link_target(store.in_data(volume.name.partition("/")[0])):  # and so may this
        return None
    path = store.in_data(store.layout.file_name(volume.name, volume.file_kind))
    try:
        held = store.disk.read(path, index.length(number - 1), index.extent(number)[1])
    except OSError:
        return None
    return held if fingerprint(held) == index.fingerprint(number) else None
