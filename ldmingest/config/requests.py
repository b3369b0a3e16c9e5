"""All that a configuration asks for or accepts, as feeds and patterns."""

from typing import NamedTuple

from ..ldm.feedtypes import ANY, NEXRAD2, say_feed
from ..ldm.messages import Spec
from ..level2.key_patterns import can_match_key
from .sections import Upstream
from .settings import Config

#: The specs that one connection asks for.
Request = tuple[Spec, ...]

_SITES_PER_PATTERN = 48  # keeps a pattern under LDM's 255 bytes
#: Beyond this it is kinder to take every radar over one connection, and drop the others here.
_MAX_CONNECTIONS = 5


class Wish(NamedTuple):
    """One feed and pattern by which products can come. It is saved in `settings.json`."""

    #: `request`, `accept` or `bucket`.
    kind: str
    #: The upstream's address, the hosts that may push, or the bucket's name.
    source: str
    feed: int
    pattern: str

    def describe(self) -> str:
        what = f'{say_feed(self.feed)} "{self.pattern}"'
        return {
            "request": f"the request to {self.source} for {what}",
            "accept": f"pushes of {what} from {self.source}",
            "bucket": f"the bucket {self.source}",
        }[self.kind]


def requests_for(upstream: Upstream, sites: tuple[str, ...]) -> list[Request]:
    """One request for each connection. A list of sites becomes the pattern, unless the user wrote one.

    LDM refuses a request in which two patterns share a feed, so a long list needs several connections.
    """
    groups = [sites[at : at + _SITES_PER_PATTERN] for at in range(0, len(sites), _SITES_PER_PATTERN)]
    if not 0 < len(groups) <= _MAX_CONNECTIONS or upstream.pattern != ".*" or not upstream.feed & NEXRAD2:
        return [(Spec(upstream.feed, upstream.pattern),)]
    requests: list[Request] = [(Spec(NEXRAD2, _pattern_of(group)),) for group in groups]
    if other_feeds := upstream.feed & ~NEXRAD2:
        requests[0] += (Spec(other_feeds, ".*"),)
    return requests


def _pattern_of(sites: tuple[str, ...]) -> str:
    return f"/({'|'.join(sites)})/"


def wishes_of(config: Config) -> list[Wish]:
    """Inserts and `pipe` need none, so a product can also come without."""
    wishes = [
        Wish("request", str(upstream.address), *spec)
        for upstream in config.upstream
        for request in requests_for(upstream, config.sites)
        for spec in request
    ]
    if server := config.server:
        wishes += [Wish("accept", hosts, ANY, ".*") for hosts in server.accept]
        wishes += [Wish("accept", rule.hosts, rule.feed, rule.pattern) for rule in server.rule]
    if config.bucket and config.bucket.role == "source":
        wishes.append(Wish("bucket", config.bucket.name, NEXRAD2, _pattern_of(config.sites) if config.sites else ".*"))
    return wishes


def may_get_radar(config: Config) -> bool:
    wishes = wishes_of(config)
    return not wishes or any(wish.feed & NEXRAD2 and can_match_key(wish.pattern) for wish in wishes)
