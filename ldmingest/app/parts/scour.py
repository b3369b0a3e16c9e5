"""Cleans what pqact has written."""

from collections.abc import Iterator
from typing import Any

from prometheus_client.core import Metric

from ...config.settings import Config
from ...pqact.scour.conf import ScourConf, read_scour_conf
from ...pqact.scour.rounds import Rounds
from ...runtime.status import single
from ..node import Node
from ..part import Apply, Part


def _read(config: Config) -> ScourConf | None:
    return read_scour_conf(config.scour, config) if config.scour else None


class ScourPart(Part):
    reloads = ("scour",)

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._first_conf = _read(node.config)
        self._rounds = Rounds(node.clock, node.problems)

    async def open(self) -> None:
        self._rounds.use(self._first_conf)

    async def make_room(self) -> None:
        if self._first_conf:
            self._rounds.use(self._first_conf)
            await self._rounds.run_round(self._first_conf)

    async def run(self) -> None:
        await self._rounds.run()

    def prepare_reload(self, config: Config) -> Apply:
        conf = _read(config)

        async def apply() -> None:
            self._rounds.use(conf)

        return apply

    def status(self) -> dict[str, Any]:
        return {"scour": self._rounds.status()}

    def metrics(self) -> Iterator[Metric]:
        if not self.node.config.scour:
            return
        totals = self._rounds.totals
        yield single("scour_removed_files_total", "Files that scour has removed.", totals.removed_files)
        yield single("scour_removed_bytes_total", "The size of the files that scour has removed.", totals.removed_bytes)
        yield single("scour_failures_total", "Files and folders that scour could not remove or read.", totals.failures)
        yield single("scour_last_round_timestamp_seconds", "When scour last ended a round.", totals.last_round or 0)
