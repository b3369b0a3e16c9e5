"""Decides when a standby upstream is needed. Pure: it is told the time, on the monotonic clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from ...runtime.units import say_duration


class Ailment(StrEnum):
    DOWN = "down"
    SILENT = "silent"
    LATE = "late"


@dataclass
class UpstreamHealth:
    """What has been seen of one upstream."""

    name: str
    #: When it began to be used. None while it stands by.
    in_use_since: float | None = None
    is_connected: bool = False
    #: Since when it has been connected, or has not.
    link_since: float = 0.0
    is_late: bool = False
    #: When it last brought a product, and when one that was on time.
    heard: float = 0.0
    heard_on_time: float = 0.0

    def begin(self, now: float) -> None:
        self.in_use_since = self.link_since = self.heard = self.heard_on_time = now
        self.is_connected = self.is_late = False

    def observe(self, now: float, *, is_connected: bool, has_news: bool, is_late: bool) -> None:
        if is_connected != self.is_connected:
            self.is_connected = is_connected
            self.link_since = now
        if has_news:
            self.heard = now
            self.is_late = is_late
            self.heard_on_time = self.heard_on_time if is_late else now

    def excuse(self, seconds: float) -> None:
        """Discount time in which we were not reading."""
        self.heard += seconds
        self.heard_on_time += seconds

    def ailment(self, now: float, patience: float) -> Ailment | None:
        """Why it has brought nothing on time for that long. A link that keeps coming back is no excuse."""
        if self.in_use_since is None or now - self.heard_on_time < patience:
            return None
        if not self.is_connected:
            return Ailment.DOWN
        return Ailment.LATE if self.is_late and now - self.heard < patience else Ailment.SILENT

    def is_well(self, now: float, patience: float) -> bool:
        is_feeding = self.in_use_since is not None and self.is_connected and self.heard_on_time >= self.link_since
        return is_feeding and not self.is_late and self.ailment(now, patience) is None


class Failover:
    def __init__(self, failover_after: float, hold_down: float) -> None:
        self.is_active = False
        #: In words, why it is active or not.
        self.reason = "the upstreams before it have not failed"
        self._failover_after = failover_after
        self._hold_down = hold_down
        self._well_since: dict[str, float] = {}

    def decide(self, earlier: Sequence[UpstreamHealth], now: float) -> bool:
        """`earlier` are the upstreams that it stands by for. Return whether it should be connected."""
        well = [health.name for health in earlier if health.is_well(now, self._failover_after)]
        self._well_since = {name: self._well_since.get(name, now) for name in well}
        ailments = {health.name: health.ailment(now, self._failover_after) for health in earlier}
        if all(ailments.values()):
            self.is_active = True
            self.reason = " and ".join(f"{name} is {ailment}" for name, ailment in ailments.items())
        elif well:
            best = min(well, key=self._well_since.__getitem__)
            if now - self._well_since[best] >= self._hold_down:
                self.is_active = False
            wait = f" again, and must stay so for {say_duration(self._hold_down)}" if self.is_active else ""
            self.reason = f"{best} is well{wait}"
        return self.is_active
