"""The log's own health."""

import asyncio
from collections.abc import Iterable

from prometheus_client.core import Metric

from ...config.settings import Config
from ...runtime import log as logging
from ...runtime.problems import Area
from ...runtime.status import single
from ..part import Apply, Part


class LogPart(Part):
    reloads = ("log",)

    async def run(self) -> None:
        while writer := logging.background_writer():
            if writer.is_blocked:
                self.node.problems.report(
                    Area.LOG,
                    "output",
                    what="Log lines are being thrown away.",
                    cause="nothing reads the daemon's output",
                    cure="Mend the program that reads the log, or send the log to a file.",
                )
            else:
                self.node.problems.clear(Area.LOG, "output")
            await asyncio.sleep(1.0)

    def prepare_reload(self, config: Config) -> Apply | None:
        async def apply() -> None:
            logging.configure(config.log.level, config.log.format)

        return apply if config.log != self.node.config.log else None

    def metrics(self) -> Iterable[Metric]:
        writer = logging.background_writer()
        yield single("log_lines_dropped_total", "Log lines that could not be written.", writer.dropped if writer else 0)
