"""`[server]`."""

from dataclasses import dataclass

from ...ldm.feedtypes import ANY
from ...runtime.address import LDM_PORT, Address
from .. import values as v
from .fields import setting, tables


@dataclass(frozen=True, slots=True)
class AcceptRule:
    """LDM's ACCEPT line: `hosts` is a pattern that is tried on the address and on the name."""

    hosts: str = setting(v.pattern)
    feed: int = setting(v.feedtype, ANY)
    pattern: str = setting(v.request_pattern, ".*")


@dataclass(frozen=True, slots=True)
class Server:
    listen: Address | None = setting(v.listener(LDM_PORT), Address("0.0.0.0", LDM_PORT))
    accept: tuple[str, ...] = setting(v.several(v.host_rule), ())
    rule: tuple[AcceptRule, ...] = tables(AcceptRule)
    max_connections: int = setting(v.count, 32)
    idle_timeout: float = setting(v.positive_duration, 300.0)

    def __post_init__(self) -> None:
        if self.listen and not self.accept and not self.rule:
            raise ValueError('lists no host that may push; add accept = ["10.0.0.0/8"] or the like')
