"""The archive bucket: backfill, and the publication of what `ldmingest fetch` has downloaded."""

import asyncio
import contextlib
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from prometheus_client.core import Metric

from ...config.settings import Config
from ...errors import Error
from ...runtime.problems import Area
from ...runtime.status import counted, single
from ...runtime.threads import in_thread
from ...sources.archive.backfill import Backfill
from ...sources.archive.destination import Kept
from ...sources.archive.download import Checked
from ...sources.archive.gaps import Gap
from ...sources.archive.handover import WORKSPACE, as_fetched, as_kept, from_request
from ...sources.archive.planner import Limits, Planner, forget_gaps
from ..node import Node
from ..part import Apply, Part, StopStep
from .commits import CommitsPart

#: For feeds that state none: a pipe, or hosts that push.
_USUAL_BACKLOG = 3600.0
_LEAST_LEDGER_AGE = 3600.0
_MOST_GAPS_SHOWN = 50
#: A pause for a busy disk is over sooner. Of a longer one, whoever waits for `fetch` must hear.
_LONGEST_PAUSE = 20.0


class ArchivePart(Part):
    stops_at = StopStep.SOURCES
    reloads = ("archive", "sites")

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._backfill: Backfill | None = None
        self._changed = asyncio.Event()

    async def open(self) -> None:
        self._workspace = Path(self.node.store.in_state(WORKSPACE))
        self.node.control.handlers |= {"archive": self._describe, "publish": self._publish_for_fetch}
        await self._set_up()

    async def _set_up(self) -> None:
        node, config = self.node, self.node.config
        self._backfill = None
        node.problems.keep_only(Area.ARCHIVE, ())
        # With a full disk this is tried again, or at worst done at the next start.
        with contextlib.suppress(OSError):
            if not config.archive.backfill or node.simulated or not config.assembly.enabled:
                await in_thread("archive", forget_gaps, node.store)
                return
            self._backfill = Backfill(
                config.archive,
                Planner(node.store, _limits(config)),
                self._workspace,
                lambda checked: self._publish(checked, again=False),
                clock=node.clock,
                gate=node.gate,
                feeds=node.stats,
                problems=node.problems,
            )
            await self._backfill.survey_now()  # before the ledger forgets what came just before the last stop

    def prepare_reload(self, config: Config) -> Apply | None:
        if (config.archive, _limits(config)) == (self.node.config.archive, _limits(self.node.config)):
            return None

        async def start_afresh() -> None:
            self._changed.set()

        return start_afresh

    async def run(self) -> None:
        while True:
            async with asyncio.TaskGroup() as tasks:
                work = tasks.create_task(self._backfill.run()) if self._backfill else None
                await self._changed.wait()
                self._changed.clear()
                if work:
                    work.cancel()
            await self._set_up()

    async def _publish(self, checked: Checked, *, again: bool) -> Kept:
        store = self.node.store
        fetched = await in_thread("archive", as_fetched, store, checked)
        return as_kept(store, await self.node.part(CommitsPart).commits.publish(fetched, again=again))

    async def _describe(self, _request: dict[str, Any], _payload: bytes) -> dict[str, Any]:
        config = self.node.config
        if not config.assembly.enabled:
            raise Error("the running daemon has assembly turned off; give fetch a --data-dir of its own")
        await in_thread("archive", lambda: self._workspace.mkdir(exist_ok=True))  # as our user, whoever runs fetch
        return {
            "archive": asdict(config.archive),
            "data_dir": self.node.store.data_dir,
            "layout": config.output.layout.template,
            "extras": config.output.extras != "drop",
        }

    async def _publish_for_fetch(self, request: dict[str, Any], _payload: bytes) -> dict[str, Any]:
        try:
            await asyncio.wait_for(self.node.gate.opened(), _LONGEST_PAUSE)
        except TimeoutError:
            raise Error("the daemon has paused its work; `ldmingest status` says why") from None
        if self.node.is_stopping:  # the connection closes with us, and fetch asks the next daemon
            await asyncio.Event().wait()
        kept = await self._publish(from_request(request, self._workspace), again=True)
        return {"path": kept.path and str(kept.path), "is_new": kept.is_new, "is_waiting": kept.is_waiting}

    def status(self) -> dict[str, Any]:
        if (backfill := self._backfill) is None:
            return {"backfill": None}
        gaps = backfill.survey.gaps
        newest = sorted(gaps, key=lambda gap: gap.after.stamp, reverse=True)[:_MOST_GAPS_SHOWN]
        told = {
            "name": backfill.bucket.name,
            "max_age": _limits(self.node.config).max_age,
            "working_on": sorted(backfill.busy),
            "volumes": dict(backfill.results),
            "bytes": backfill.fetched_bytes,
            "gap_count": len(gaps),
            "volumes_awaited": backfill.survey.volumes_missing,
            "gaps": [_public(gap) for gap in newest],
        }
        return {"backfill": told}

    def metrics(self) -> Iterable[Metric]:
        if backfill := self._backfill:
            requests, survey = backfill.bucket.requests, backfill.survey
            yield counted("backfill_volumes_total", "Volumes that backfill tried to bring.", "result", backfill.results)
            yield single("backfill_bytes_total", "Bytes that backfill has brought.", backfill.fetched_bytes)
            yield single("backfill_gaps", "Gaps about which the archive is still asked.", len(survey.gaps))
            yield single("backfill_volumes_awaited", "Volumes missing in those gaps.", survey.volumes_missing)
            yield counted("archive_requests_total", "Requests to the archive bucket.", "result", requests)


def _limits(config: Config) -> Limits:
    backlogs = [upstream.backlog for upstream in config.upstream]
    backlogs += [config.bucket.backlog] if config.bucket and config.bucket.role == "source" else []
    return Limits(
        max_age=min(config.archive.max_age, config.retention.max_age or config.archive.max_age),
        backlog=max(backlogs, default=_USUAL_BACKLOG),
        ledger_age=max(config.retention.ledger_age, _LEAST_LEDGER_AGE),
        sites=config.sites,
        extras=config.output.extras != "drop",
    )


def _public(gap: Gap) -> dict[str, Any]:
    after, before = (edge and f"{edge.time:%Y-%m-%dT%H:%M:%SZ}" for edge in (gap.after, gap.before))
    return {"site": gap.site, "after": after, "before": before, "volumes_missing": gap.volumes_missing}
