"""The live state as JSON: what `/api/status`, the page and `ldmingest status` show."""

import asyncio
import json
import time
from typing import Any

from ..assembly.volume import Stage, WorkingVolume
from ..ingest.stats import OTHER_SITES
from ..store.events import Event, VolumeEvent
from ..version import __version__
from .view import View

_SILENT_SECONDS = 900.0
_TROUBLE_SECONDS = 900.0
_MAX_REMEMBERED = 10_000
_MAX_LISTED_NUMBERS = 200
_RANKS = {"silent": 0, "missing": 1, "waiting": 2, "ok": 3}
_RADARS_PER_TURN = 100
_UPSTREAM_FIELDS = (
    "name",
    "kind",
    "connected",
    "detail",
    "products",
    "first",
    "declined",
    "reconnects",
    "latency",
    "last_product",
)
_encode = json.JSONEncoder(separators=(",", ":")).encode


class StatusReport:
    def __init__(self, view: View) -> None:
        self._view = view
        self._last_finished: dict[str, tuple[float, dict[str, Any]]] = {}
        self._last_loss: dict[str, tuple[float, Event]] = {}

    def on_event(self, event: Event) -> None:
        if not isinstance(event, VolumeEvent):
            return
        site = event.volume.site
        if len(self._last_finished) >= _MAX_REMEMBERED:
            self._last_finished.clear()
            self._last_loss.clear()
        volume = self._view.engine.find((event.volume, ""))
        previous = self._last_finished.get(site)
        if volume and (previous is None or volume.last_arrival >= previous[0]):
            self._last_finished[site] = (volume.last_arrival, _strip(volume))
        if event.lost:
            self._last_loss[site] = (time.time(), event)
        elif site in self._last_loss and self._last_loss[site][1].volume == event.volume:
            del self._last_loss[site]  # repaired

    async def to_json(self) -> str:
        """On one line, the troubled radars first. It pauses often, since thousands of radars take a while."""
        now, radars = time.time(), []
        by_site: dict[str, list[WorkingVolume]] = {
            site: [] for site in (*self._view.engine.stats.sites, *self._last_finished)
        }
        by_site.pop(OTHER_SITES, None)
        for volume in self._view.engine.assembler.open.values():
            if not volume.part:
                by_site.setdefault(volume.id.site, []).append(volume)
        for count, (site, volumes) in enumerate(by_site.items()):
            if count % _RADARS_PER_TURN == 0:
                await asyncio.sleep(0)
            radar = self._radar(site, volumes, now)
            radars.append((_RANKS[radar["state"]], site, _encode(radar)))
        listed = ",".join(text for _, _, text in sorted(radars))
        return f'{_encode(self._summary(now))[:-1]},"radars":[{listed}]}}'

    def _summary(self, now: float) -> dict[str, Any]:
        view = self._view
        stats, problem = view.engine.stats, view.not_ready()
        return {
            "version": __version__,
            "time": now,
            "uptime": now - view.daemon.started,
            "simulated": view.daemon.simulated,
            "ready": problem is None,
            "problem": problem,
            "upstreams": [
                {name: getattr(source, name) for name in _UPSTREAM_FIELDS} | {"bytes": source.size}
                for source in stats.sources.values()
            ],
            "volumes": stats.volume_totals(),
            "problems": [problem.public() for problem in view.daemon.problems.current()],
            **{key: value for part in view.daemon.parts for key, value in part.status().items()},
        }

    def _radar(self, site: str, open_volumes: list[WorkingVolume], now: float) -> dict[str, Any]:
        counts = self._view.engine.stats.sites.get(site)
        awaited = sum(volume.awaited for volume in open_volumes)
        heard, strip = self._last_finished.get(site, (0.0, None))
        if open_volumes:
            current = max(open_volumes, key=lambda volume: (not volume.superseded, volume.id))
            heard, strip = max(heard, current.last_arrival), _strip(current)
        heard = max(heard, counts.last_record if counts else 0.0)
        lost_at = self._last_loss[site][0] if site in self._last_loss else 0.0
        if now - (heard or self._view.daemon.started) > _SILENT_SECONDS:
            state = "silent"
        else:
            state = "missing" if now - lost_at < _TROUBLE_SECONDS else "waiting" if awaited else "ok"
        return {
            "site": site,
            "state": state,
            "last_record": heard or None,
            "awaited": awaited,
            "missing": counts.missing if counts else None,
            "volume": strip,
        }


def _strip(volume: WorkingVolume) -> dict[str, Any]:
    index = volume.index
    return {
        "time": volume.id.iso_time,
        "number": volume.id.number,
        "name": volume.name,
        "open": volume.stage is Stage.OPEN,
        "records": len(index),
        "highest": index.highest,
        "end": volume.end,
        "joined_at": index.lowest if volume.joined_late else 1,
        "holes": index.holes()[:_MAX_LISTED_NUMBERS],
        "out_of_order": index.out_of_order()[:_MAX_LISTED_NUMBERS],
    }
