"""What a `pipe` does while another holds the state directory.

LDM's pqact starts the next `pipe` while the last may still be finishing, and gives up on one that does not read.
So the second keeps reading, and hands its products to the first through the control socket, until the lock is free.
"""

import asyncio
import hashlib
import time
from collections.abc import Callable
from enum import StrEnum
from functools import partial

from ...config.settings import Config
from ...errors import Error
from ...ldm.metadata import pack_product
from ...ldm.product import Product
from ...runtime.control_client import ControlClient
from ...runtime.log import log
from ...runtime.threads import in_thread
from ...store.state import State, StateInUse
from .input import PipeInput

COMMAND = "pipe"
_POLL_SECONDS = 0.05
#: How long a holder may take nothing before this `pipe` gives up: one that says it is `run`, and any other.
_RUN_PATIENCE_SECONDS = 10.0
_PATIENCE_SECONDS = 600.0


class Answer(StrEnum):
    TAKEN = "taken"
    #: The first is past acting on them. They are safe in the queue, for whoever has the lock next.
    QUEUED = "queued"
    #: Not now: its settings differ, or its queue is full.
    WAIT = "wait"
    NOT_A_PIPE = "not a pipe"


def settings_digest(config: Config) -> str:
    """It tells whether the first `pipe` would do with a product what the second would."""
    named = (config.data_dir, config.sites, config.assembly, config.pqact, config.command)
    return hashlib.sha256(repr(named).encode(errors="replace")).hexdigest()


class SecondPipe:
    def __init__(self, source: PipeInput, config: Config) -> None:
        self._source = source
        self._state_dir = config.state_path
        self._settings = settings_digest(config)
        self._client: ControlClient | None = None
        self._has_left_work = False

    async def wait_for_lock(self, lock: Callable[[], State], stop: asyncio.Event) -> State | None:
        """None if nothing is left to do, because the other has taken all the input."""
        source = self._source
        progress_at = time.monotonic()
        try:
            while True:
                try:
                    return await in_thread("second pipe", lock)
                except StateInUse as error:
                    in_use = error
                while (answer := await self._hand_over()) in (Answer.TAKEN, Answer.QUEUED):
                    progress_at = time.monotonic()
                    if (stop.is_set() or source.has_ended) and not source.pieces:
                        if stop.is_set() or not self._has_left_work:
                            log.info("the input was handed to the pipe that was running already")
                            if source.fault:
                                raise source.fault
                            return None
                        break
                    if not source.pieces:
                        await source.read(4 * _POLL_SECONDS)
                patience = _RUN_PATIENCE_SECONDS if answer is Answer.NOT_A_PIPE else _PATIENCE_SECONDS
                if stop.is_set() or time.monotonic() - progress_at > patience:
                    raise in_use
                await asyncio.sleep(_POLL_SECONDS)
        finally:
            self._disconnect()

    async def _hand_over(self) -> Answer:
        """The first piece, or with none, only ask. One that may have been taken is offered again, which is harmless."""
        pieces = self._source.pieces
        if pieces and not isinstance(pieces[0], Product):
            return Answer.WAIT  # too large to be offered again, so it waits until this `pipe` has the lock
        payload = pack_product(pieces[0]) if pieces and isinstance(pieces[0], Product) else b""
        try:
            client = self._client = self._client or await in_thread("second pipe", ControlClient, self._state_dir)
            reply = await in_thread("second pipe", partial(client.ask, COMMAND, payload, settings=self._settings))
        except Error:
            self._disconnect()
            return Answer.WAIT
        answer = Answer(reply["answer"])
        if answer is Answer.TAKEN or (answer is Answer.QUEUED and payload):
            self._has_left_work = answer is Answer.QUEUED
            del pieces[:1]
        return answer

    def _disconnect(self) -> None:
        client = self._client
        self._client = None
        if client:
            client.close()
