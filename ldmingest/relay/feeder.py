"""Gives the downstreams their turns, each short, so that none holds up another or the event loop."""

import asyncio
import time
from typing import Any

from ..runtime.log import log
from ..runtime.waiting import Alarm, wait_for_look
from .access import Rights
from .accounts import DownstreamAccounts
from .downstream import Downstream, DownstreamIdentity
from .supply import Supply

#: An LDM loses the calls that arrive together with the answer to its request, so it too waits this long.
LDM_PAUSE_SECONDS = 1.0
_TURN_SECONDS = 0.002
_ROUND_SECONDS = 0.005
#: While products move. At rest, the usual looks are enough.
_TICK_SECONDS = 1.0


class Feeder:
    def __init__(self, supply: Supply[Any], accounts: DownstreamAccounts, pause: float = LDM_PAUSE_SECONDS) -> None:
        self.downstreams: list[Downstream] = []
        self.accounts = accounts
        self.idle_timeout = 300.0
        self._supply = supply
        self._pause = pause
        self._waiting: dict[Downstream, None] = {}  # for a turn, in order
        self._has_news = False
        self._round: asyncio.Handle | None = None
        self._next_tick = Alarm()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        self._supply.listeners.add(self._on_product)
        try:
            while True:
                await wait_for_look(self._next_tick)
                self._tick(loop.time())
        finally:
            self._supply.listeners.discard(self._on_product)
            self._supply.maintain()

    def _tick(self, now: float) -> None:
        for downstream in self.downstreams:
            downstream.tick(now, self.idle_timeout)
        self.accounts.update(self.downstreams)
        self._supply.maintain()
        if not all(downstream.is_at_rest for downstream in self.downstreams):
            self._next_tick.set_within(_TICK_SECONDS)

    def admit(self, who: DownstreamIdentity, rights: Rights) -> Downstream:
        downstream = Downstream(who, rights, self._supply, self._ask_for_turn)
        self.downstreams.append(downstream)
        return downstream

    async def serve(self, downstream: Downstream) -> None:
        """Until the subscription ends."""
        request = downstream.request
        about = log.bind(host=downstream.peer.host, request=downstream.described)
        resumes = request.after is not None and self._supply.knows(request.after)
        about.info("subscriber joined", mode=request.mode.value, resuming=resumes)
        if request.after and not resumes:
            about.info("a subscriber's last product is not known here, so it starts at the time that it gave")
        try:
            downstream.begin(self._pause)
            await asyncio.shield(downstream.ended)
        finally:
            self.accounts.record_disconnect(downstream)
            self.downstreams.remove(downstream)
            downstream.close()
            self._next_tick.set_within(_TICK_SECONDS)
            about.info("subscriber left", detail=downstream.ended.result(), products=downstream.products)

    def _on_product(self) -> None:
        """This runs inside ingest, so it only takes a note."""
        if self.downstreams:
            self._has_news = True
            self._plan_round()

    def _ask_for_turn(self, downstream: Downstream) -> None:
        self._waiting[downstream] = None
        self._plan_round()

    def _plan_round(self) -> None:
        if self._round is None:
            self._round = asyncio.get_running_loop().call_soon(self._give_turns)

    def _give_turns(self) -> None:
        self._round = None
        self._next_tick.set_within(_TICK_SECONDS)
        if self._has_news:
            self._has_news = False
            idle = dict.fromkeys(downstream for downstream in self.downstreams if downstream.is_idle)
            self._waiting |= idle
        now = began = time.monotonic()
        while self._waiting and now - began < _ROUND_SECONDS:
            downstream = next(iter(self._waiting))
            del self._waiting[downstream]
            downstream.take_turn(now + _TURN_SECONDS)
            now = time.monotonic()
        if self._waiting:
            self._plan_round()
