"""What to ask an upstream for. Pure."""

import hashlib

from ..config.sections.upstream import Upstream
from ..ldm.feedtypes import NEXRAD2
from ..ldm.messages import Spec, describe_specs

Request = tuple[Spec, ...]

_SITES_PER_PATTERN = 48  # keeps a pattern under LDM's 255 bytes
#: Beyond this it is kinder to take every radar over one connection, and drop the others here.
_MAX_CONNECTIONS = 5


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
