"""Who may subscribe to what, and who may push what. It decides as LDM does, and looks nothing up itself."""

import ipaddress
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

from ..config.sections import AllowRule, Server
from ..ldm.feedtypes import ANY, format_feedtype
from ..ldm.messages import Spec
from ..ldm.posix import Pattern, drop_leading_wildcards
from ..ldm.product import Info

K = TypeVar("K")


class Peer(NamedTuple):
    address: str
    #: The name of the address, if that name resolves back to it.
    name: str | None = None
    #: Those names in `allow` and `accept` that resolve to the address.
    listed_names: frozenset[str] = frozenset()
    #: The name of the address, if that name does not resolve back to it. It may take rights away, and grants none.
    unconfirmed_name: str | None = None

    @property
    def host(self) -> str:
        return self.name or min(self.listed_names, default=self.address)

    def fits(self, hosts: Pattern) -> bool:
        return any(hosts.search(text) is not None for text in (self.address, self.name) if text)


class Allowance(NamedTuple):
    """What one rule lets a host have."""

    feed: int
    pattern: Pattern | None = None
    exclude: Pattern | None = None
    #: The rule fits the host only by a name that is not confirmed.
    only_limits: bool = False
    #: Such a rule, which LDM would have obeyed in place of this one.
    limit: "Allowance | None" = None

    @property
    def passes_all(self) -> bool:
        return self.pattern is None and self.exclude is None and (self.limit is None or self.limit.passes_all)

    def passes(self, identifier: str) -> bool:
        if self.limit and not self.limit.passes(identifier):
            return False
        if self.pattern and self.pattern.search(identifier) is None:
            return False
        return self.exclude is None or self.exclude.search(identifier) is None


class Rights(NamedTuple):
    """All that one host may do."""

    push: tuple[Spec, ...]
    #: In the order of the rules.
    subscribe: tuple[Allowance, ...]

    def narrow(self, specs: Sequence[Spec]) -> tuple[Spec, ...]:
        """The part of a request that it may have."""
        return tuple(Spec(rule.feed, spec.pattern) for spec, rule in self._decide(specs))

    def for_request(self, specs: Sequence[Spec]) -> "Rights":
        """Only the rules that decide that request. No other may filter its products, or let more through."""
        return self._replace(subscribe=tuple(rule for _, rule in self._decide(specs)))

    def _decide(self, specs: Sequence[Spec]) -> Iterator[tuple[Spec, Allowance]]:
        """For each spec the first rule that shares a feed with it, cut down to those feeds. Rules never add up."""
        for spec in specs:
            sharing = [rule for rule in self.subscribe if rule.feed & spec.feedtype]
            rule = next((rule for rule in sharing if not rule.only_limits), None)
            if rule and sharing[0].only_limits:
                rule = rule._replace(feed=rule.feed & sharing[0].feed, limit=sharing[0])
            if rule and rule.feed & spec.feedtype:
                yield spec, rule._replace(feed=rule.feed & spec.feedtype)

    @property
    def whole_feeds(self) -> int:
        """The feeds of which it may have every product."""
        whole = decided = 0
        for rule in self.subscribe:
            if rule.passes_all and not rule.only_limits:
                whole |= rule.feed & ~decided
            decided |= rule.feed
        return whole

    def may_have(self, info: Info) -> bool:
        for rule in self.subscribe:
            if rule.feed & info.feedtype:
                return not rule.only_limits and rule.passes(info.identifier)
        return False


class _HostList:
    def __init__(self, hosts: Sequence[str]) -> None:
        self.names = frozenset(host for host in hosts if "/" not in host)
        self._networks = [ipaddress.ip_network(host) for host in hosts if "/" in host]

    def holds(self, peer: Peer) -> bool:
        address = ipaddress.ip_address(peer.address)
        return bool(self.names & peer.listed_names) or any(address in network for network in self._networks)


class Access:
    def __init__(self, settings: Server) -> None:
        self._accept = _HostList(settings.accept)
        self._allow = _HostList(settings.allow)
        self._accept_rules = [(_hosts(rule.hosts), Spec(rule.feed, rule.pattern)) for rule in settings.rule]
        self._allow_rules = [(_hosts(rule.hosts), _allowance(rule)) for rule in settings.allow_rule]

    def names_to_resolve(self, address: str) -> frozenset[str]:
        """The listed names that could give the address more rights than it has by itself."""
        lists = (hosts for hosts in (self._accept, self._allow) if not hosts.holds(Peer(address)))
        return frozenset(name for hosts in lists for name in hosts.names)

    def needs_name_of(self, address: str) -> bool:
        peer = Peer(address)
        patterns = [] if self._accept.holds(peer) else [hosts for hosts, _ in self._accept_rules]
        patterns += [] if self._allow.holds(peer) else [hosts for hosts, _ in self._allow_rules]
        return not all(peer.fits(hosts) for hosts in patterns)

    def may_be_limited_by_name(self, address: str) -> bool:
        """Whether a rule that may fit its name stands before one that admits the address."""
        peer = Peer(address)
        fits = [peer.fits(hosts) for hosts, _ in self._allow_rules]
        return not self._allow.holds(peer) and fits != sorted(fits, reverse=True)

    def rights(self, peer: Peer) -> Rights:
        push = tuple(spec for hosts, spec in self._accept_rules if peer.fits(hosts))
        as_named = peer._replace(name=peer.name or peer.unconfirmed_name)
        subscribe = tuple(
            allowance._replace(only_limits=not peer.fits(hosts))
            for hosts, allowance in self._allow_rules
            if as_named.fits(hosts)
        )
        if all(allowance.only_limits for allowance in subscribe):
            subscribe = ()
        return Rights(
            (Spec(ANY, ".*"),) if self._accept.holds(peer) else push,
            (Allowance(ANY),) if self._allow.holds(peer) else subscribe,
        )


def _hosts(pattern: str) -> Pattern:
    return Pattern(pattern, ignore_case=True)


def _allowance(rule: AllowRule) -> Allowance:
    pattern = None if rule.pattern == ".*" else Pattern(drop_leading_wildcards(rule.pattern))
    exclude = None if rule.exclude is None else Pattern(drop_leading_wildcards(rule.exclude))
    return Allowance(rule.feed, pattern, exclude)


def without_overlap(specs: tuple[Spec, ...], others: Mapping[K, tuple[Spec, ...]]) -> tuple[tuple[Spec, ...], list[K]]:
    """LDM's rule for the subscriptions of one address: what is left of a new one, and which old ones it replaces.

    It replaces one that it covers whole, and otherwise gives way to it. Patterns are compared as text.
    """
    replaced = []
    for key, old in others.items():
        if all(not spec.feedtype & ~_feeds_with(spec.pattern, specs) for spec in old):
            replaced.append(key)
        else:
            left = (Spec(feedtype & ~_feeds_with(pattern, old), pattern) for feedtype, pattern in specs)
            specs = tuple(spec for spec in left if spec.feedtype)
    return specs, replaced


def _feeds_with(pattern: str, specs: Sequence[Spec]) -> int:
    return feeds_of([spec for spec in specs if spec.pattern == pattern])


def feeds_of(specs: Sequence[Spec]) -> int:
    feeds = 0
    for spec in specs:
        feeds |= spec.feedtype
    return feeds


def rule_to_subscribe(peer: Peer, feeds: int = ANY) -> str:
    """In words, the setting that would let the peer have those feeds."""
    hosts = "^" + peer.address.replace(".", "[.]") + "$"
    feed = format_feedtype(feeds or ANY)
    setting = f'add "{peer.address}" to allow in [server]'
    if feeds not in (0, ANY):
        setting += f' for all feeds, or put first a [[server.allow_rule]] with hosts = "{hosts}" and feed = "{feed}"'
    return f"{setting} (in ldmd.conf, put first: ALLOW {feed} {hosts}){_about_name(peer)}"


def rule_to_push(peer: Peer) -> str:
    return f'add "{peer.address}" to accept in [server]{_about_name(peer)}'


def _about_name(peer: Peer) -> str:
    if not peer.unconfirmed_name:
        return ""
    return f"; its name {peer.unconfirmed_name} does not count, because that does not resolve back to {peer.address}"
