"""The live state as JSON: what `/api/status`, the page and `ldmingest status` show."""

import asyncio
import json
import time
from typing import Any

from ..ingest.stats import SourceStats
from ..version import __version__
from .radars import Radars
from .view import View


class StatusReport:
    def __init__(self, view: View, radars: Radars) -> None:
        self._view, self._radars = view, radars
        # However many ask at once, each turn of the event loop works for only one of them.
        self._making = asyncio.Lock()

    async def to_json(self) -> str:
        """On one line."""
        async with self._making:
            self._radars.review()
            radars = await self._radars.describe()
            await asyncio.sleep(0)
            return json.dumps(self._summary() | {"radars": radars}, separators=(",", ":"))

    def _summary(self) -> dict[str, Any]:
        view, now = self._view, time.time()
        stats, obstacle = view.engine.stats, view.not_ready()
        return {
            "version": __version__,
            "time": now,
            "uptime": view.daemon.clock.age(view.daemon.started),
            "simulated": view.daemon.simulated,
            "ready": obstacle is None,
            "problem": obstacle,
            "problems": [problem.public() for problem in view.daemon.problems.current()],
            "upstreams": [_describe_source(source) for source in stats.sources.values()],
            "volumes": stats.volume_totals(),
            **{key: value for part in view.daemon.parts for key, value in part.status().items()},
        }


def _describe_source(source: SourceStats) -> dict[str, Any]:
    return {
        "name": source.name,
        "kind": source.kind,
        "connected": source.connected,
        "detail": source.detail,
        "products": source.products,
        "bytes": source.size,
        "first": source.first,
        "declined": source.declined,
        "reconnects": source.reconnects,
        "latency": source.latency,
        "last_product": source.last_product,
    }
