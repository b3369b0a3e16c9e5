"""A request's name in the ledger, and how to tell that another subscriber asks for the same. Pure."""

import hashlib

from ...config.requests import Request
from ...config.sections import Upstream
from ...ldm.messages import describe_specs

#: LDM's own pause before it dials again. In that time the other subscriber catches up.
YIELD_SECONDS = 60.0
#: A rival would have come back by then.
PEACE_SECONDS = 150.0
_LDM_RETURNS_AFTER = 45.0
_QUICK_CLOSES = 4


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
