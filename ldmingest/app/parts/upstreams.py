"""The subscriptions to upstream LDMs."""

from collections.abc import Iterable
from typing import Any

from prometheus_client.core import Metric

from ...config.sections import Upstream
from ...config.settings import Config
from ...runtime.status import family
from ...sources.ldm.subscriber import Subscriber
from ...sources.ldm.upstreams import Upstreams
from ..part import Apply, Part, StopStep
from .intake import IntakePart


class UpstreamsPart(Part):
    stops_at = StopStep.SOURCES
    reloads = ("upstream", "sites")

    async def open(self) -> None:
        node = self.node
        self._upstreams = Upstreams(
            self._subscribe, node.stats, node.gate, node.problems, raise_refusal=node.raise_refusal
        )
        await self._use(node.config)

    async def _use(self, config: Config) -> None:
        for site in config.sites:
            self.node.stats.site(site)  # so that a radar which is never heard has metrics too
        await self._upstreams.use(config.upstream, config.sites)

    def _subscribe(self, upstream: Upstream, sites: tuple[str, ...]) -> Subscriber:
        node = self.node
        intake, stats = node.part(IntakePart).intake, node.stats.source(upstream.name, "ldm")
        limit = node.config.limits.max_product_size
        subscriber = Subscriber(upstream, sites, intake, stats, limit, node.clock, rewrites_origin=True)
        subscriber.resume_from(node.store.ledger.resume_point)
        return subscriber

    async def run(self) -> None:
        await self._upstreams.run()

    def prepare_reload(self, config: Config) -> Apply:
        return lambda: self._use(config)

    def status(self) -> dict[str, Any]:
        return {"standbys": self._upstreams.standbys()}

    def metrics(self) -> Iterable[Metric]:
        idle = (([standby["name"]], not standby["active"]) for standby in self._upstreams.standbys())
        yield family("upstream_standing_by", "1 while a standby is not needed.", ["upstream"], idle)
