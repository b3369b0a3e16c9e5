"""Delivers the standard input of `ldmingest pipe`, and the products that a second `pipe` hands over."""

import asyncio
import time
from collections.abc import Mapping
from typing import Any

from ...config.settings import Config
from ...ingest.intake import Intake
from ...ingest.stats import SourceStats
from ...ldm.marking import HEAD_SIZE
from ...ldm.metadata import unpack_product
from ...runtime.service import Apply, Handler, Payload, Service, StopStep
from ...store.queue.ring import Protected
from .input import PipeInput
from .second import COMMAND, Answer, settings_digest

#: At a signal, what has been written to us already is still read, for at most this long.
_LAST_READ_SECONDS = 1.0


class PipeSource(Service[Config]):
    """Without an input, it only tells a second `pipe` that this daemon is none."""

    stops_at = StopStep.SOURCES

    def __init__(self, config: Config, source: PipeInput | None, intake: Intake, input_ended: asyncio.Event) -> None:
        self._settings = settings_digest(config)
        self._largest = config.limits.largest_record
        self._input = source
        self._intake = intake
        self._input_ended = input_ended
        self._reading: asyncio.Task[None] | None = None

    @property
    def _stats(self) -> SourceStats:
        return self._intake.engine.stats.source("stdin", "pipe")

    def handlers(self) -> Mapping[str, Handler]:
        return {COMMAND: self._take_from_second}

    def prepare_reload(self, old: Config, new: Config) -> Apply:
        async def apply() -> None:
            self._settings = settings_digest(new)

        return apply

    async def run(self) -> None:
        if self._input:
            self._stats.connected = True
            self._stats.detail = "reading"
            self._reading = asyncio.create_task(self._read(self._input))
            await self._reading

    async def _read(self, source: PipeInput) -> None:
        source.deliver(self._intake, self._stats)
        while not source.has_ended:
            await self._intake.gate.opened()
            await source.read()
            source.deliver(self._intake, self._stats)
        self.failure = source.fault
        self._input_ended.set()

    async def finish(self, hurry: asyncio.Event) -> None:
        source = self._input
        if not (source and self._reading and source.is_live and self._reading.cancel()):
            return
        await asyncio.wait([self._reading])
        source.deliver(self._intake, self._stats)
        deadline = time.monotonic() + _LAST_READ_SECONDS
        while not source.has_ended and (left := deadline - time.monotonic()) > 0 and self._intake.gate.is_open:
            if not await source.read(min(left, 0.02) if source.is_between_products else left):
                break
            source.deliver(self._intake, self._stats)

    async def _take_from_second(self, request: dict[str, Any], payload: Payload) -> dict[str, Any]:
        if payload.left > self._largest + HEAD_SIZE:
            return {"answer": Answer.WAIT}
        return {"answer": await self._answer_second(request["settings"], await payload.read(payload.left))}

    async def _answer_second(self, settings: str, payload: bytes) -> Answer:
        intake = self._intake
        if self._input is None:
            return Answer.NOT_A_PIPE
        if intake.is_closed:
            try:
                if payload:
                    intake.leave_for_next_start(unpack_product(payload))
            except (OSError, Protected):
                return Answer.WAIT
            return Answer.QUEUED
        if settings != self._settings or not intake.gate.is_open or intake.irreplaceable:
            return Answer.WAIT
        if payload:
            intake.deliver(unpack_product(payload), self._stats, once=True)
        return Answer.TAKEN
