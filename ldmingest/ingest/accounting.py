"""Counts each finished or lost volume, and writes its one line in the log."""

from ..runtime.log import log
from ..store.events import Event, EventKind, LostEvent, VolumeEvent, format_ranges, say_lacking
from .stats import Stats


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
        line["lacks"] = "an unknown part" if event.imported else say_lacking(event.missing, event.end_missing)
        # People would read `missing=7` as a count.
        for_programs = {"missing": format_ranges(event.missing) or None, "end_missing": event.end_missing}
        line |= {**for_programs, "only_in_json": " ".join(for_programs)}
    if event.joined_late:
        line["note"] = "began before we subscribed"
    elif event.imported:
        line["note"] = "fetched as one file"
    (log.warning if event.lost else log.info)(f"volume {event.kind}", **line, always=True)
