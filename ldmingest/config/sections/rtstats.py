"""`[rtstats]`."""

from dataclasses import dataclass

from ...runtime.address import Address
from .. import values as v
from .fields import setting


@dataclass(frozen=True, slots=True)
class Rtstats:
    address: Address = setting(v.address)
    interval: float = setting(v.positive_duration, 60.0)
