"""What to ask an upstream for, and how to tell that another subscriber asks for the same. Pure."""

import hashlib

from ...config.sections import Upstream
from ...ldm.feedtypes import NEXRAD2
from ...ldm.messages import Spec, describe_specs

Request = tuple[Spec, ...]

_SITES_PER_PATTERN = 48  # keeps a pattern under LDM's 255 bytes
#: Beyond this it is kinder to take every radar over one connection, and drop the others here.
_MAX_CONNECTIONS = 5
#: LDM's own pause before it dials again. In that time the other subscriber catches up.
YIELD_SECONDS = 60.0
#: A rival would have come back by then.
PEACE_SECONDS = 150.0
_LDM_RETURNS_AFTER = 45.0
_QUICK_CLOSES = 4


def requests_for(upstream: Upstream, sites: tuple[str, ...]) -> list[Request]:
    """One request for each connection. A list of sites becomes the pattern, unless the user wrote one.

    LDM refuses a request in which two patterns share a feed, so a long list needs several connections.
    """
    groups = [sites[at : at + _SITES_PER_PATTERN] for at in range(0, len(sites), _SITES_PER_PATTERN)]
    if not 0 < len(groups) <= _MAX_CONNECTIONS or upstream.pattern != ".*" or not upstream.feed & NEXRAD2:
        return [(Spec(upstream.feed, upstream.pattern),)]
    requests: list[Request] = [(Spec(NEXRAD2, f"/({'|'.join(group)})/"),) for group in groups]
    if other_feeds := upstream.feed & ~NEXRAD2:
        requests[0] += (Spec(other_feeds, ".*"),)
    return requests


def resume_name(upstream: Upstream, request: Request) -> str:
    """Its name in the ledger. Another request is another stream, with a place of its own."""
    return f"ldm {upstream.address} {hashlib.sha256(describe_specs(request).encode()).hexdigest()[:12]}"


class Rivalry:
    """An LDM ends the older of two equal requests from one address, and says nothing.

    All that we see is that the upstream keeps closing a sound link although it is up.
    """

    def __init__(self) -> None:
        self._closes = 0

    def closed_in_good_order(self, link_age: float) -> bool:
        """The upstream closed a granted link between two messages. Return whether that shows a rival."""
        self._closes = self._closes + 1 if link_age < PEACE_SECONDS else 1
        return self._closes >= (2 if link_age >= _LDM_RETURNS_AFTER else _QUICK_CLOSES)

    def ended_otherwise(self) -> None:
        """The link broke or the upstream is down, which explains the closes before it too."""
        self._closes = 0
