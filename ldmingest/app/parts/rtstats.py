"""Reports to an rtstats collector. Whatever goes wrong with that is a problem, and disturbs nothing else."""

import asyncio
import contextlib
import random
import socket
import time
from collections.abc import Iterable
from typing import Any

from prometheus_client.core import Metric

from ...config.sections import Rtstats
from ...config.settings import Config
from ...errors import Error
from ...ldm.messages import Spec
from ...ldm.posix import Selector
from ...ldm.product import Info
from ...relay.rtstats import EXP, Bin, BinKey, Bins, report
from ...runtime.gate import wait_for_wake
from ...runtime.problems import Area
from ...runtime.status import single
from ...runtime.threads import in_thread
from ...sources.push_client import PushClient
from ..node import Node
from ..part import Apply, Part
from .intake import IntakePart

_TIMEOUT_SECONDS = 25.0
#: As in LDM, a round comes up to this share of the interval late, so that all sites do not report at once.
_SPREAD = 0.5


def _send(settings: Rtstats, changed: dict[BinKey, Bin], sequence: int) -> None:
    """One round. Like LDM it dials even with nothing to say, which shows early whether the collector will have us."""
    hostname = settings.hostname or socket.getfqdn()
    with contextlib.closing(PushClient(settings.address, EXP, _TIMEOUT_SECONDS)) as client:
        numbered = enumerate(changed.items(), sequence)
        taken = sum(client.push(report(*item, hostname, number, time.time())) for number, item in numbered)
    if changed and not taken:
        raise Error("the collector does not accept products named rtstats; check the address")


class RtstatsPart(Part):
    reloads = ("rtstats",)

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._bins = Bins()
        self._changed = asyncio.Event()
        self._sent = self._failures = 0
        self._last_round: float | None = None
        self._settings: Rtstats | None = None
        self._selector = Selector([])

    async def open(self) -> None:
        self._use(self.node.config.rtstats)

    def _use(self, settings: Rtstats | None) -> None:
        observers = self.node.part(IntakePart).intake.observers
        if self._settings:
            observers.remove(self._count)
        self._settings = settings
        if settings:
            self._selector = Selector([Spec(settings.feed, settings.pattern)])
            observers.append(self._count)

    def _count(self, info: Info, inserted: float) -> None:
        if self._selector.selects(info):
            self._bins.add(info, inserted)

    async def run(self) -> None:
        while True:
            if settings := self._settings:
                await self._round(settings)
                await wait_for_wake(self._changed, settings.interval * random.uniform(1, 1 + _SPREAD))
            else:
                self.node.problems.clear(Area.RTSTATS, "collector")
                await self._changed.wait()
                self._changed.clear()

    async def _round(self, settings: Rtstats) -> None:
        changed = self._bins.changed()
        try:
            await in_thread("rtstats", _send, settings, changed, self._sent)
        except (Error, OSError, UnicodeError) as error:
            self._failures += 1
            self.node.problems.report(
                Area.RTSTATS,
                "collector",
                what=f"Statistics do not reach the collector {settings.address}",
                cause=str(error),
                cure="Check address under [rtstats]. The totals are kept and sent later, and no data is affected.",
            )
        else:
            self._bins.note_reported(changed)
            self._sent += len(changed)
            self._last_round = time.time()
            self.node.problems.clear(Area.RTSTATS, "collector")

    def prepare_reload(self, config: Config) -> Apply | None:
        async def apply() -> None:
            self._use(config.rtstats)
            self._changed.set()

        return apply if config.rtstats != self._settings else None

    def status(self) -> dict[str, Any]:
        if self._settings is None:
            return {"rtstats": None}
        counts = {"reports": self._sent, "failures": self._failures, "last_success": self._last_round}
        return {"rtstats": {"address": str(self._settings.address), **counts}}

    def metrics(self) -> Iterable[Metric]:
        if self._settings:
            yield single("rtstats_reports_total", "Lines of statistics sent to the collector.", self._sent)
            yield single("rtstats_failures_total", "Rounds that did not reach the collector.", self._failures)
