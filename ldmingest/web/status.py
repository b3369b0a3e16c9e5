"""The live state as JSON: what `/api/status`, the page and `ldmingest status` show."""

import time
from dataclasses import asdict
from typing import Any

from ..assembly.volume import Stage, Volume
from ..ingest.stats import OTHER_SITES
from ..store.events import VOLUME_KINDS, Event
from ..version import __version__
from .view import View

_SILENT_SECONDS = 900.0
_TROUBLE_SECONDS = 900.0
_MAX_REMEMBERED = 10_000
_MAX_LISTED_NUMBERS = 200
_RANKS = {"silent": 0, "missing": 1, "waiting": 2, "ok": 3}


class Status:
    def __init__(self, view: View) -> None:
        self._view = view
        self._last_finished: dict[str, tuple[float, dict[str, Any]]] = {}
        self._last_loss: dict[str, tuple[float, Event]] = {}

    def on_event(self, event: Event) -> None:
        if event.kind not in VOLUME_KINDS:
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

    def snapshot(self) -> dict[str, Any]:
        view, now = self._view, time.time()
        stats, problem = view.engine.stats, view.not_ready()
        upstream_fields = (
            "name",
            "kind",
            "connected",
            "detail",
            "products",
            "first",
            "declined",
            "reconnects",
        )
        return {
            "version": __version__,
            "time": now,
            "uptime": now - view.started,
            "simulated": view.simulated,
            "ready": problem is None,
            "problem": problem,
            "upstreams": [
                {name: getattr(source, name) for name in upstream_fields}
                | {"bytes": source.size, "latency": source.latency, "last_product": source.last_product}
                for source in stats.sources.values()
            ],
            "outputs": [{"name": name} | asdict(output) for name, output in view.outputs.items()],
            "volumes": stats.volume_totals(),
            "radars": self._radars(now),
        }

    def _radars(self, now: float) -> list[dict[str, Any]]:
        """The troubled ones first."""
        engine = self._view.engine
        current: dict[str, Volume] = {}
        awaited: dict[str, int] = {}
        for volume in engine.assembler.open.values():
            site = volume.id.site
            if not volume.part:
                awaited[site] = awaited.get(site, 0) + volume.awaited
                if site not in current or current[site].superseded or volume.id > current[site].id:
                    current[site] = volume
        radars = []
        for site in {*engine.stats.sites, *current, *self._last_finished} - {OTHER_SITES}:
            counts = engine.stats.sites.get(site)
            heard, strip = self._last_finished.get(site, (0.0, None))
            if site in current:
                heard, strip = max(heard, current[site].last_arrival), _strip(current[site])
            heard = max(heard, counts.last_record if counts else 0.0)
            lost_at = self._last_loss[site][0] if site in self._last_loss else 0.0
            if now - (heard or self._view.started) > _SILENT_SECONDS:
                state = "silent"
            else:
                state = "missing" if now - lost_at < _TROUBLE_SECONDS else "waiting" if awaited.get(site) else "ok"
            radars.append(
                {
                    "site": site,
                    "state": state,
                    "last_record": heard or None,
                    "awaited": awaited.get(site, 0),
                    "missing": counts.missing if counts else None,
                    "volume": strip,
                }
            )
        return sorted(radars, key=lambda radar: (_RANKS[radar["state"]], radar["site"]))


def _strip(volume: Volume) -> dict[str, Any]:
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
