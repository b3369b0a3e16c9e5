"""Keeps up with each radar: its newest volume, its state, and the problems that it gives."""

import asyncio
import contextlib
import math
import time
from collections import Counter, defaultdict
from dataclasses import asdict, dataclass
from functools import lru_cache, partial
from typing import Annotated, NamedTuple

from ..ingest.stats import OTHER_SITES
from ..ldm.feedtypes import NEXRAD2
from ..level2.assembly.radars import WILD_FUTURE
from ..level2.assembly.volume import Stage, WorkingVolume
from ..level2.health import Health
from ..level2.keys import VolumeId
from ..level2.scan import Scan
from ..level2.stations import STATIONS, is_simulated
from ..runtime.commands import BRIEF_WATCH, own_command
from ..runtime.problems import Area
from ..runtime.status import NOT_IN_JSON, Label, Metric, Status
from ..runtime.threads import in_thread
from ..runtime.waiting import Alarm, wait_for_look
from ..store.events import Event, EventKind, LostEvent, VolumeEvent
from ..store.flaws import Flaw, fetch_flags, in_spells, recent_flaws
from ..store.ledger.volumes import Selection
from .radar_health import (
    HOLES_SECONDS,
    LOSS_SECONDS,
    DataState,
    RadarState,
    Signs,
    judge,
    loss_trouble,
    silence_troubles,
)
from .view import View

#: Volumes are given up in bunches, which share one count.
_GATHER_SECONDS = 0.5
#: Losses also stop counting by age.
_RECOUNT_SECONDS = 30.0
_MAX_RADARS = 10_000
_MAX_HOLED_VOLUMES = 50
_MOST_FETCHES = 3
_OF_THE_ARCHIVE = "The archive gets a scan minutes after its end; `backfill = true` under [archive] asks for you."
_MAX_LISTED_NUMBERS = 200
RADARS_PER_TURN = 100
_NO_SCAN = Scan()
_RANKS = {state: rank for rank, state in enumerate(RadarState)}


@dataclass(frozen=True, slots=True)
class VolumeProgress(Status):
    time: str
    number: int
    name: str
    open: bool
    records: int
    highest: int
    end: int | None
    joined_at: int
    holes: list[int]
    out_of_order: list[int]


@dataclass(frozen=True, slots=True)
class HealthStatus(Status):
    site: Annotated[str, NOT_IN_JSON, Label("site")]
    operability: str
    state: str
    alarms: tuple[str, ...]
    build: str | None
    transmitter_power: Annotated[int | None, Metric("radar_transmitter_power_watts", "The radar's average power.")]
    calibration_correction: Annotated[
        float | None, Metric("radar_calibration_correction_decibels", "The correction of the radar's reflectivity.")
    ]
    #: What is amiss, and all of it, in words.
    concern: str
    summary: str
    urgency: Annotated[
        int, Metric("radar_operability", "0 on-line, 1 maintenance required, 2 mandatory, 3 shut down, 4 inoperable.")
    ]

    @property
    def alarm_series(
        self,
    ) -> Annotated[dict[str, int], NOT_IN_JSON, Metric("radar_alarm", "1 for each alarm.", by="part")]:
        return dict.fromkeys(self.alarms, 1)

    @property
    def is_operating(
        self,
    ) -> Annotated[bool, NOT_IN_JSON, Metric("radar_operating", "1 while its state is operating.")]:
        return self.state == "operating"

    @property
    def build_series(
        self,
    ) -> Annotated[dict[str, int], NOT_IN_JSON, Metric("radar_build_info", "Its software.", by="build")]:
        return {self.build: 1} if self.build else {}


@lru_cache(maxsize=1024)
def _health_status(site: str, health: Health) -> HealthStatus:
    return HealthStatus(
        site, **asdict(health), concern=health.concern, summary=health.describe(), urgency=health.urgency
    )


@dataclass(frozen=True, slots=True)
class RadarStatus(Status):
    site: str
    place: str | None
    simulated: bool
    state: RadarState
    remark: str
    last_record: float | None
    data_time: float | None
    data_state: DataState | None
    scan_pattern: int | None
    health: HealthStatus | None
    awaited: int
    missing: int | None
    lost: int
    volume: VolumeProgress | None

    @property
    def troubled(self) -> bool:
        return self.state in (RadarState.SILENT, RadarState.MISSING)


class _Holed(NamedTuple):
    """A volume that was given up."""

    #: On the steady clock.
    at: float
    records: int
    lacks_end: bool
    sweeps: int

    @classmethod
    def of(cls, volume: WorkingVolume | None, at: float, missing: int, *, lacks_end: bool) -> "_Holed":
        """`missing` counts a missing end as one."""
        return cls(at, missing - lacks_end, lacks_end, len(volume.sweeps_missing or ()) if volume else 0)


class RadarWatch:
    def __init__(self, view: View) -> None:
        self._view = view
        self._engine = view.engine
        self._clock = view.clock
        self._finished: dict[str, WorkingVolume] = {}
        #: By site, the latest.
        self._holed: dict[str, dict[VolumeId, _Holed]] = {}
        self._flaws: list[Flaw] = []
        self._lost: Counter[str] = Counter()
        self._lost_changes = -1
        self._lost_counted_at = -math.inf
        self._fed_since: float | None = None
        self._wake = Alarm()

    async def open(self) -> None:
        """Take up each radar's last volume from the ledger, so that no tile is blank after a restart."""
        ledger = self._engine.store.ledger
        with contextlib.suppress(OSError):  # the commits report trouble with the ledger
            rows = await in_thread("http", ledger.newest_finished)
            self._finished |= {site: row.volume() for site, row in rows.items() if self._view.follows(site)}
            lately = partial(ledger.finished, Selection(), only_partial=True, since=time.time() - HOLES_SECONDS)
            for row in await in_thread("http", lately):
                if (volume := row.volume()).missing and row.finished and not row.imported:
                    at = self._clock.now() - self._clock.age(row.finished)
                    holed = _Holed.of(volume, at, volume.missing, lacks_end=volume.end is None)
                    self._holed.setdefault(row.id.site, {})[row.id] = holed
        await self._count_losses()

    def on_event(self, event: Event) -> None:
        site = event.volume.site
        if isinstance(event, LostEvent):  # ahead of the ledger's count, so that no status says ok meanwhile
            self._lost[site] += 1
            self._wake.set_within(_GATHER_SECONDS)
        if not isinstance(event, VolumeEvent):
            return
        if event.kind is not EventKind.COMPLETE:
            self._lost_changes = -1
            self._wake.set_within(_GATHER_SECONDS)
        if len(self._finished) >= _MAX_RADARS:
            self._finished.clear()
            self._holed.clear()
        holed = self._holed.get(site, {})
        holed.pop(event.volume, None)
        if event.imported and site not in self._finished:
            return  # a fetched file does not make its radar one that we follow
        volume = self._engine.find((event.volume, ""))
        if event.lost and not event.imported:
            self._holed[site] = dict([*holed.items()][-_MAX_HOLED_VOLUMES:])
            self._holed[site][event.volume] = _Holed.of(
                volume, self._clock.now(), event.lost, lacks_end=event.end_missing
            )
        previous = self._finished.get(site)
        if volume and (previous is None or _newness(volume) >= _newness(previous)):
            self._finished[site] = volume

    async def run(self) -> None:
        while True:
            await self._count_losses()
            self.review()
            await wait_for_look(self._wake)

    def review(self) -> None:
        """Bring the radars' problems up to date. It does no I/O, so the status answers even while a disk hangs."""
        config = self._view.config
        if self._view.not_ready():
            self._fed_since = None
        elif self._fed_since is None:
            self._fed_since = self._clock.now()
        listed = config.sites if config.assembly.enabled else ()
        troubles = list(silence_troubles([self._signs(site, []) for site in listed], self._how_to_look))
        if flaws := [flaw for flaw in self._flaws if self._view.follows(flaw.site)]:
            troubles.append(loss_trouble(flaws, self._cure_for(flaws)))
        self._view.problems.show_only(Area.RADAR, troubles)

    def _how_to_look(self, site: str) -> str:
        if upstreams := [each for each in self._view.config.upstream if each.feed & NEXRAD2]:
            watch = own_command("watch", str(upstreams[0].address), "--sites", site, *BRIEF_WATCH)
            return f"`{watch}` shows whether the upstream has it."
        search = self._view.problems.command("search", "--sites", site, "--since", "1h")
        return f"`{search}` shows whether the archive gets it."

    def _cure_for(self, flaws: list[Flaw]) -> str:
        if self._view.simulated:
            return "None is needed: the demo holds a record back on purpose, and sends it a few seconds later."
        spells = in_spells(flaws)
        commands = (
            f"`{self._view.problems.command('fetch', *fetch_flags(spell))}`" for spell in spells[:_MOST_FETCHES]
        )
        fetch = f"Fetch what the archive has{' of the newest' * (len(spells) > _MOST_FETCHES)}: {' '.join(commands)}"
        if self._view.config.archive.backfill:
            return f"None may be needed, since backfill is asking the archive. {fetch}"
        return f"{_OF_THE_ARCHIVE} {fetch}"

    async def _count_losses(self) -> None:
        now = self._clock.now()
        is_ageing = self._flaws and now - self._lost_counted_at > _RECOUNT_SECONDS
        if self._engine.loss_changes != self._lost_changes or is_ageing:
            self._lost_changes = self._engine.loss_changes
            try:
                ledger = self._engine.store.ledger
                self._flaws = await in_thread("http", recent_flaws, ledger, time.time() - LOSS_SECONDS)
            except OSError:  # the commits report trouble with the ledger
                self._lost_changes = -1
            else:
                self._lost = Counter(flaw.site for flaw in self._flaws if flaw.is_lost)
                self._lost_counted_at = now

    def _open_volumes(self) -> dict[str, list[WorkingVolume]]:
        by_site = defaultdict(list)
        for volume in self._engine.assembler.open.values():
            if not volume.file_kind:
                by_site[volume.id.site].append(volume)
        return by_site

    def _newest_scan(self, site: str, open_volumes: list[WorkingVolume]) -> Scan:
        """Of the newest volume whose first record has been read."""
        volumes = sorted(filter(None, [*open_volumes, self._finished.get(site)]), key=_newness, reverse=True)
        return next((each.scan for each in volumes if each.scan and (each.scan.pattern or each.scan.health)), _NO_SCAN)

    def healths(self) -> list[HealthStatus]:
        """Of the radars that have metrics of their own."""
        open_volumes = self._open_volumes()
        sites = filter(self._view.follows, self._engine.stats.sites)
        scans = ((site, self._newest_scan(site, open_volumes[site])) for site in sites)
        return [_health_status(site, scan.health) for site, scan in scans if scan.health]

    async def describe(self) -> list[RadarStatus]:
        """The troubled first. It pauses often, since thousands of radars take a while."""
        open_volumes = self._open_volumes()
        sites = {*self._view.config.sites, *self._engine.stats.sites, *self._finished, *open_volumes}
        described = []
        for count, site in enumerate(filter(self._view.follows, sites - {OTHER_SITES}), 1):
            if count % RADARS_PER_TURN == 0:
                await asyncio.sleep(0)
            if radar := self._describe(site, open_volumes[site]):
                described.append(radar)
        return sorted(described, key=lambda radar: (_RANKS[radar.state], radar.site))

    def _describe(self, site: str, open_volumes: list[WorkingVolume]) -> RadarStatus | None:
        config = self._view.config
        finished = self._finished.get(site)
        signs = self._signs(site, open_volumes)
        is_expected = site in config.sites and config.assembly.enabled
        if not is_expected and signs.quiet_for is None:
            return None
        shown = max(open_volumes, key=lambda volume: (not volume.superseded, volume.id), default=finished)
        newest = max(filter(None, (shown, finished)), key=_newness, default=None)
        scan = self._newest_scan(site, open_volumes)
        counts = self._engine.stats.sites.get(site)
        station = STATIONS.get(site)
        state, remark = judge(signs)
        data_time = newest.id.time.timestamp() if newest else None
        return RadarStatus(
            site=site,
            place=station and station.place,
            simulated=self._view.simulated or is_simulated(site),
            state=state,
            remark=remark,
            last_record=self._last_record(site, open_volumes),
            data_time=data_time,
            data_state=None if data_time is None else DataState.at_age(time.time() - data_time),
            scan_pattern=scan.pattern,
            health=_health_status(site, scan.health) if scan.health else None,
            awaited=signs.awaited_records,
            missing=counts.missing if counts else None,
            lost=signs.lost_volumes,
            volume=_progress(shown) if shown else None,
        )

    def _last_record(self, site: str, open_volumes: list[WorkingVolume]) -> float | None:
        if (counts := self._engine.stats.sites.get(site)) and counts.last_record:
            return counts.last_record
        # Past the cap on sites a radar has no counters of its own.
        volumes = [*open_volumes, self._finished.get(site)]
        return max((volume.last_arrival for volume in volumes if volume and not volume.imported), default=None)

    def _signs(self, site: str, open_volumes: list[WorkingVolume]) -> Signs:
        now = self._clock.now()
        heard = self._last_record(site, open_volumes)
        holed = [each for each in self._holed.get(site, {}).values() if now - each.at < HOLES_SECONDS]
        return Signs(
            site,
            quiet_for=None if heard is None else self._clock.age(heard),
            fed_for=None if self._fed_since is None else now - self._fed_since,
            lost_volumes=self._lost.get(site, 0),
            missing_records=sum(each.records for each in holed),
            awaited_records=sum(volume.awaited for volume in open_volumes),
            lacks_end=any(each.lacks_end for each in holed),
            sweeps_hit=sum(each.sweeps for each in holed),
        )


def _newness(volume: WorkingVolume) -> tuple[bool, VolumeId]:
    """A volume with a wild date would otherwise stay the newest for good."""
    return volume.id.time.timestamp() < time.time() + WILD_FUTURE, volume.id


def _progress(volume: WorkingVolume) -> VolumeProgress:
    index = volume.index
    return VolumeProgress(
        time=volume.id.iso_time,
        number=volume.id.number,
        name=volume.name,
        open=volume.stage is Stage.OPEN,
        records=len(index),
        highest=index.highest,
        end=volume.end,
        joined_at=index.lowest if volume.joined_late else 1,
        holes=index.holes()[:_MAX_LISTED_NUMBERS],
        out_of_order=index.out_of_order()[:_MAX_LISTED_NUMBERS],
    )
