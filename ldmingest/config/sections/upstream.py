"""`[[upstream]]`."""

from dataclasses import dataclass
from enum import StrEnum

from ...ldm.feedtypes import NEXRAD2
from ...runtime.address import Address
from .. import values as v
from .fields import setting


class Mode(StrEnum):
    PRIMARY = "primary"
    ALTERNATE = "alternate"
    STANDBY = "standby"


@dataclass(frozen=True, slots=True)
class Upstream:
    address: Address = setting(v.address)
    name: str = setting(v.short_name, "")
    feed: int = setting(v.feedtype, NEXRAD2)
    pattern: str = setting(v.request_pattern, ".*")
    mode: Mode = setting(lambda value: Mode(v.choice(*Mode)(value)), Mode.PRIMARY)
    backlog: float = setting(v.duration, 3600.0)
    timeout: float = setting(v.positive_duration, 120.0)
    late_after: float = setting(v.positive_duration, 300.0)
    failover_after: float = setting(v.positive_duration, 120.0)
    hold_down: float = setting(v.duration, 600.0)
