"""Measures each disk that we write to, works out when it will be full, and warns if that is soon."""

import asyncio
import math
from collections import deque
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from ..config.settings import Config
from ..runtime.clock import Clock
from ..runtime.hangs import FolderCalls, FolderHangs
from ..runtime.problems import Area, Problems
from ..runtime.service import Apply, Service
from ..runtime.status import NOT_IN_JSON, Label, Metric, Report, Status
from ..runtime.units import say_duration, say_roughly, say_size
from ..runtime.waiting import wait_for_look
from ..store.disk import Space
from ..store.events import Event, ExtraEvent, VolumeEvent
from ..store.places import Store
from ..store.queue import ProductQueue
from ..store.retention import RetentionLimits
from .health import HUNG_DISK_CURE
from .housekeeping import Housekeeping

_WINDOW_SECONDS = 86_400.0
_SAMPLE_SECONDS = 600.0
#: A rate is taken over at least this long. Other programs write in bursts, so theirs takes longer to believe.
_LEAST_SECONDS_OURS = 60.0
_LEAST_SECONDS_OTHERS = 6 * 3600.0
DATA_DIR = "data_dir"
STATE_DIR = "state_dir"
_DAY = 86_400
#: Long enough to act on after a weekend. The problem ends only at a third more, so that it does not come and go.
_SOON_SECONDS = 3 * _DAY
_NEARLY_FULL_SHARE = 0.05
_NEARLY_FULL_BYTES = 1_000_000_000
_LONGEST_HEAD_START = 3600.0


class Sample(NamedTuple):
    #: In steady time.
    time: float
    #: Bytes in use on the disk, without the working files, which come and go, and the queue, which has a limit.
    used: int
    #: Bytes of volumes that we have written to it, and that retention has removed from it, so far.
    written: int = 0
    removed: int = 0


class Forecast:
    def __init__(self) -> None:
        self._past: deque[Sample] = deque()
        self._last = Sample(0.0, 0)

    def add(self, sample: Sample) -> None:
        self._last = sample
        if not self._past or sample.time - self._past[-1].time >= _SAMPLE_SECONDS:
            self._past.append(sample)
        while sample.time - self._past[0].time > _WINDOW_SECONDS:
            self._past.popleft()

    def rates(self, head_start: float = 0.0) -> tuple[float, float]:
        """How fast our volumes, and all else, take up room, in bytes a second and before retention.

        `head_start` is how far back the first volumes reached, since a backlog comes much faster than it was scanned.
        """
        first = self._past[0]
        last = self._last
        seconds = last.time - first.time
        ours = last.written - first.written
        others = last.used - first.used - ours + last.removed - first.removed
        if others < 0:  # someone moves our files away
            ours = max(0, ours + others)
            others = 0
        covered = min(seconds + head_start, _WINDOW_SECONDS)
        return ours / max(covered, _LEAST_SECONDS_OURS), others / max(seconds, _LEAST_SECONDS_OTHERS)


def _growth_left(ours: float, limits: RetentionLimits, kept: int) -> float:
    """Until retention removes as much as comes."""
    ceiling = min(limits.max_size or math.inf, ours * limits.max_age if limits.max_age else math.inf)
    return max(0.0, ceiling - kept) if ours else 0.0


def lasting_rate(ours: float, seconds: float, limits: RetentionLimits, kept: int) -> float:
    """How fast our volumes take up room over that time, allowing for retention."""
    growth = _growth_left(ours, limits, kept)
    return min(ours, growth / seconds) if seconds and math.isfinite(growth) else ours


def seconds_left(free: int, ours: float, others: float, limits: RetentionLimits, kept: int) -> float:
    """Until the disk is full at those rates; infinite if it never is. `kept` is the size of our files now."""
    growth = _growth_left(ours, limits, kept)
    if ours and (soon := free / (ours + others)) * ours <= growth:
        return soon
    return (free - growth) / others if others else math.inf


@dataclass(frozen=True, slots=True)
class DiskUse(Status):
    name: Annotated[str, Label("disk")]
    #: The settings whose folders lie on it. The first is its name.
    holds: tuple[str, ...]
    path: str
    size: Annotated[int, Metric("disk_size_bytes", "The size of the file system.")]
    used: Annotated[int, Metric("disk_used_bytes", "Bytes in use on it, by anyone.")]
    free: Annotated[int, Metric("disk_free_bytes", "Bytes that we may still write to it.")]
    #: Before retention.
    bytes_per_day: int
    #: Allowing for retention: what our volumes add until it is full, and what all else does.
    volume_bytes_per_day: int
    other_bytes_per_day: int
    #: Infinite if it is not filling, or retention will keep up.
    seconds_left: Annotated[
        float,
        NOT_IN_JSON,
        Metric("disk_time_left_seconds", "Time until it is full at the present rate, allowing for retention."),
    ]

    @property
    def percent_used(self) -> float:
        return round(100 * self.used / max(1, self.used + self.free), 1)

    @property
    def days_left(self) -> float | None:
        return round(self.seconds_left / _DAY, 3) if math.isfinite(self.seconds_left) else None

    @property
    def tone(self) -> str:
        if self.percent_used >= 97 or self.seconds_left < 2 * _DAY:
            return "bad"
        return "warn" if self.percent_used >= 90 or self.seconds_left < 7 * _DAY else "good"


def _folders(config: Config, store: Store) -> dict[str, str]:
    """By the setting that names each."""
    others = {f"pqact:{table.directory}": str(table.directory) for table in config.pqact if table.directory}
    return {DATA_DIR: store.data_dir, STATE_DIR: store.state_dir} | others


class DiskWatch(Service[Config]):
    def __init__(
        self,
        config: Config,
        store: Store,
        clock: Clock,
        problems: Problems,
        housekeeping: Housekeeping,
        queue: ProductQueue | None,
    ) -> None:
        self.folders = _folders(config, store)
        self.disks: list[DiskUse] = []
        self._store = store
        self._clock = clock
        self._problems = problems
        self._housekeeping = housekeeping
        self._queue = queue
        self._calls = FolderCalls("disk use", on_change=self._note_hang)
        self._spaces: dict[str, Space] = {}
        self._forecasts: dict[int, Forecast] = {}
        self._warned: set[str] = set()
        self._written = 0
        self._head_start = 0.0
        self._began = clock.now()

    def on_event(self, event: Event) -> None:
        if isinstance(event, VolumeEvent | ExtraEvent):
            self._written += event.size
            before_start = self._clock.wall() - event.volume.time.timestamp() - (self._clock.now() - self._began)
            self._head_start = min(max(self._head_start, before_start), _LONGEST_HEAD_START)

    async def run(self) -> None:
        while True:
            await self.measure()
            await wait_for_look()

    def prepare_reload(self, old: Config, new: Config) -> Apply:
        async def apply() -> None:
            self.folders = _folders(new, self._store)

        return apply

    def status(self) -> Report:
        return {"disks": self.disks}

    def _note_hang(self, path: str, hangs: bool) -> None:
        if not hangs:
            self._problems.clear(Area.DISK, path)
        elif path != self._store.state_dir:  # that one pauses reading, and is reported for that
            cause = f"it has not answered for {say_duration(self._calls.patience)}"
            self._problems.report(Area.DISK, path, what=f"The disk of {path} hangs", cause=cause, cure=HUNG_DISK_CURE)

    async def measure(self) -> None:
        # Before the disk is asked, or room that is reserved meanwhile would pass for growth until the sample is old.
        queue_size = self._queue.usage().reserved if self._queue else 0
        await asyncio.gather(*map(self._measure, set(self.folders.values())))
        by_device: dict[int, list[str]] = {}
        for name, path in self.folders.items():
            if (space := self._spaces.get(path)) and space.total:
                by_device.setdefault(space.device, []).append(name)
        self._forecasts = {device: self._forecasts.get(device) or Forecast() for device in by_device}
        self.disks = [self._assess(tuple(names), queue_size) for names in by_device.values()]
        self._warn()

    async def _measure(self, path: str) -> None:
        try:
            self._spaces[path] = await self._calls.run(path, self._store.disk.space, path)
        except FolderHangs:
            pass  # it keeps its last figures
        except OSError:  # whoever writes there reports a folder that is gone
            self._spaces.pop(path, None)

    def _assess(self, holds: tuple[str, ...], queue_size: int) -> DiskUse:
        path = self.folders[holds[0]]
        chores = self._housekeeping
        space = self._spaces[path]
        used = space.total - space.free - space.reserved
        forecast = self._forecasts[space.device]
        ours = (self._written, chores.removed.size) if DATA_DIR in holds else (0, 0)
        bounded = chores.spool_size() + queue_size if STATE_DIR in holds else 0
        forecast.add(Sample(self._clock.now(), used - bounded, *ours))
        rates = forecast.rates(self._head_start)
        left = seconds_left(space.free, *rates, chores.limits, chores.kept)
        volumes = lasting_rate(rates[0], left, chores.limits, chores.kept)
        growth = [round(rate * _DAY) for rate in (sum(rates), volumes, rates[1])]
        return DiskUse(holds[0], holds, path, space.total, used, space.free, growth[0], growth[1], growth[2], left)

    def _warn(self) -> None:
        warned = set()
        for disk in self.disks:
            subject = f"room for {disk.holds[0]}"
            margin = 4 / 3 if subject in self._warned else 1
            is_soon = disk.seconds_left < _SOON_SECONDS * margin
            if is_soon or disk.free < min(disk.size * _NEARLY_FULL_SHARE, _NEARLY_FULL_BYTES) * margin:
                warned.add(subject)
                state = f"will be full in about {say_roughly(disk.seconds_left)}" if is_soon else "is nearly full"
                cause = f"{say_size(disk.used)} of {say_size(disk.size)} is used, and {say_size(disk.free)} is free"
                if is_soon:
                    ours = say_size(disk.volume_bytes_per_day) if disk.volume_bytes_per_day else "nothing"
                    growth = say_size(disk.volume_bytes_per_day + disk.other_bytes_per_day)
                    cause += f"; it grows by {growth} a day, of which {ours} is our volumes"
                what = f"The disk of {disk.path} {state if disk.free else 'is full'}"
                self._problems.report(Area.DISK, subject, what=what, cause=cause, cure=self._cure(disk))
        for subject in self._warned - warned:
            self._problems.clear(Area.DISK, subject)
        self._warned = warned

    def _cure(self, disk: DiskUse) -> str:
        if DATA_DIR not in disk.holds:
            return "free some room on it, or move that folder to a larger disk"
        if disk.volume_bytes_per_day < disk.other_bytes_per_day:
            return "find out what else writes to it, such as a decoder or another program, or free some room"
        verb = "lower" if any(self._housekeeping.limits) else "set"
        return f"{verb} max_size or max_age under [retention] and reload, list fewer sites, or free some room"
