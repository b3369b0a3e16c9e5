"""`[[upstream]]`."""

from dataclasses import dataclass

from ...ldm.feedtypes import NEXRAD2
from ...ldm.messages import Spec
from ...runtime.address import Address
from .. import values as v
from .fields import setting

_SITES_PER_PATTERN = 48
_MAX_SITE_PATTERNS = 29


@dataclass(frozen=True, slots=True)
class Upstream:
    address: Address = setting(v.address)
    name: str = setting(v.matching(r"[ -~]{1,100}", "a short plain name"), "")
    feed: int = setting(v.feedtype, NEXRAD2)
    pattern: str = setting(v.request_pattern, ".*")
    mode: str = setting(v.choice("primary", "alternate"), "primary")
    backlog: float = setting(v.duration, 3600.0)
    timeout: float = setting(v.positive_duration, 120.0)

    def specs(self, sites: tuple[str, ...]) -> tuple[Spec, ...]:
        """What to ask for. A list of sites becomes the pattern, unless the user wrote one."""
        groups = [sites[at : at + _SITES_PER_PATTERN] for at in range(0, len(sites), _SITES_PER_PATTERN)]
        if not 0 < len(groups) <= _MAX_SITE_PATTERNS or self.pattern != ".*" or not self.feed & NEXRAD2:
            return (Spec(self.feed, self.pattern),)
        others = [Spec(self.feed & ~NEXRAD2, ".*")] if self.feed != NEXRAD2 else []
        return (*(Spec(NEXRAD2, f"/({'|'.join(group)})/") for group in groups), *others)
