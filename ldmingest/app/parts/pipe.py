"""The standard input of `ldmingest pipe`, and the products that a second `pipe` hands over."""

import asyncio
import hashlib
import time
from collections.abc import Callable
from typing import Any

from ...ingest.stats import SourceStats
from ...ldm.metadata import unpack_product
from ...runtime.log import log
from ...sources.pipe import second as second_pipe
from ...sources.pipe.input import PipeInput, deliver_pieces
from ...sources.pipe.second import Answer, SecondPipe
from ...store.queue import Protected
from ...store.state import StateDirectory
from ..node import Node
from ..part import Part, StopStep
from .intake import IntakePart

#: At a signal, what has been written to us already is still read, for at most this long.
_LAST_READ_SECONDS = 1.0


class PipePart(Part):
    stops_at = StopStep.SOURCES

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._input = PipeInput(node.pipe.fileno(), node.config.limits.max_product_size) if node.pipe else None
        self._reading: asyncio.Task[None] | None = None

    @property
    def _settings(self) -> str:
        config = self.node.config
        named = (config.data_dir, config.sites, config.assembly, config.pqact, config.command)
        return hashlib.sha256(repr(named).encode(errors="replace")).hexdigest()

    @property
    def _stats(self) -> SourceStats:
        return self.node.stats.source("stdin", "pipe")

    async def wait_for_lock(self, lock: Callable[[], StateDirectory], stop: asyncio.Event) -> StateDirectory | None:
        """Before any part opens. None if another `pipe` holds the lock and has taken all our input."""
        assert self._input
        state = await SecondPipe(self._input, self.node.config.state_path, self._settings).wait_for_lock(lock, stop)
        if state is None:
            log.info("the input was handed to the pipe that was running already")
            if self._input.fault:
                raise self._input.fault
        return state

    async def open(self) -> None:
        self._intake = self.node.part(IntakePart).intake
        self.node.control.handlers[second_pipe.COMMAND] = self._take_from_second

    async def run(self) -> None:
        if self._input:
            self._stats.connected, self._stats.detail = True, "reading"
            self._reading = asyncio.create_task(self._read(self._input))
            await self._reading

    async def _read(self, source: PipeInput) -> None:
        deliver_pieces(source.pieces, self._intake, self._stats)
        while not source.has_ended:
            await self._intake.gate.opened()
            await source.read()
            deliver_pieces(source.pieces, self._intake, self._stats)
        self.node.failure = source.fault
        self.node.input_ended.set()

    async def finish(self, hurry: asyncio.Event) -> None:
        source = self._input
        if not (source and self._reading and source.is_live and self._reading.cancel()):
            return
        await asyncio.wait([self._reading])
        deliver_pieces(source.pieces, self._intake, self._stats)
        deadline = time.monotonic() + _LAST_READ_SECONDS
        while not source.has_ended and (left := deadline - time.monotonic()) > 0 and self._intake.gate.is_open:
            if not await source.read(min(left, 0.02) if source.is_between_products else left):
                break
            deliver_pieces(source.pieces, self._intake, self._stats)

    async def _take_from_second(self, request: dict[str, Any], payload: bytes) -> dict[str, Any]:
        return {"answer": await self._answer_second(request["settings"], payload)}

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
