"""`[rtstats]`."""

from dataclasses import dataclass

from ...ldm.feedtypes import ANY
from ...runtime.address import Address
from .. import values as v
from .fields import setting

_host_name = v.matching(r"[A-Za-z0-9_.:-]{1,64}", "a host name of at most 64 characters")


@dataclass(frozen=True, slots=True)
class Rtstats:
    address: Address = setting(v.address)
    interval: float = setting(v.positive_duration, 60.0)
    #: Our name in the reports. None is this machine's.
    hostname: str | None = setting(_host_name, None)
    feed: int = setting(v.feedtype, ANY)
    pattern: str = setting(v.pattern, ".*")
