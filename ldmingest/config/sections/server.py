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
class AllowRule:
    """LDM's ALLOW line: those hosts get the products of `feed` that fit `pattern` and do not fit `exclude`."""

    hosts: str = setting(v.pattern)
    feed: int = setting(v.feedtype, ANY)
    pattern: str = setting(v.pattern, ".*")
    exclude: str | None = setting(v.pattern, None)


@dataclass(frozen=True, slots=True)
class Server:
    listen: Address | None = setting(v.listener(LDM_PORT), Address("0.0.0.0", LDM_PORT))
    #: A port that cannot be had is a problem and is tried again, where otherwise the daemon would not start.
    wait_for_port: bool = setting(v.boolean, False)
    accept: tuple[str, ...] = setting(v.several(v.host_rule), ())
    rule: tuple[AcceptRule, ...] = tables(AcceptRule)
    allow: tuple[str, ...] = setting(v.several(v.host_rule), ())
    allow_rule: tuple[AllowRule, ...] = tables(AllowRule)
    #: Of hosts that push.
    max_connections: int = setting(v.count, 32)
    max_downstreams: int = setting(v.count, 256)
    overlap_rule: bool = setting(v.boolean, True)
    idle_timeout: float = setting(v.positive_duration, 300.0)

    def __post_init__(self) -> None:
        if self.listen and not self.takes_pushes and not self.feeds_downstreams:
            raise ValueError(
                'lists no host that may push or subscribe; add accept = ["10.0.0.0/8"] for hosts that push, '
                'or allow = ["10.0.0.0/8"] for hosts that subscribe'
            )

    @property
    def takes_pushes(self) -> bool:
        return bool(self.accept or self.rule)

    @property
    def feeds_downstreams(self) -> bool:
        return bool(self.allow or self.allow_rule)
