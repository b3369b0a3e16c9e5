"""The way into the ledger: through the daemon while one is running, and otherwise through a stand-in for it."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...config.sections import Archive
from ...config.settings import Config
from ...errors import Error
from ...runtime.control import ControlClient, NotRunning
from ...runtime.threads import in_thread
from ...sources.archive.destination import Destination, Kept
from ...sources.archive.download import Checked
from ...sources.archive.handover import WORKSPACE, as_request
from ...store.layout import Layout
from ...store.state import StateInUse
from .standin import StandIn

_POLL_SECONDS = 0.2
#: A daemon that stops in the middle of a fetch may only be restarting.
_WAIT_FOR_A_RESTART = 20.0
_HANDOVER_TRIES = 3


class IntoLedger(Destination):
    """If a daemon is running at the start, its settings say where files go, whatever the command was given."""

    def __init__(self, config: Config, *, names_archive: bool) -> None:
        #: Told of each file that an output did not take.
        self.on_undelivered: Callable[[str], None] = lambda _: None
        self._state_dir = config.state_path
        self._one_at_a_time = asyncio.Lock()
        self._watching: asyncio.Task[None] | None = None
        self._stand_in: StandIn | None = None
        try:
            daemon = self._ask("archive")
        except NotRunning:
            super().__init__(config.data_dir, config.output.layout, self._state_dir / WORKSPACE)
            self.archive, self.wants_extras = config.archive, config.output.extras != "drop"
            self._stand_in = StandIn(config)
        else:
            super().__init__(Path(daemon["data_dir"]), Layout(daemon["layout"]), self._state_dir / WORKSPACE)
            self.archive = config.archive if names_archive else Archive(**daemon["archive"])
            self.wants_extras = daemon["extras"]

    async def open(self) -> None:
        """Until this is called, nothing is written. Raises StateInUse."""
        if self._stand_in:
            await self._stand_in.borrow_state()
            self._watching = asyncio.create_task(self._make_way_for_daemons(self._stand_in))

    def close(self) -> None:
        if self._watching:
            self._watching.cancel()
        if self._stand_in:
            self._stand_in.close()

    async def _make_way_for_daemons(self, stand_in: StandIn) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            if stand_in.loan is None:
                continue
            if await in_thread("archive", stand_in.loan.is_recalled):
                async with self._one_at_a_time:
                    await in_thread("archive", stand_in.return_state)
                    await asyncio.sleep(_POLL_SECONDS)  # for the daemon to take it

    async def keep(self, checked: Checked) -> Kept:
        stand_in = self._stand_in
        async with self._one_at_a_time:
            deadline = time.monotonic() + _WAIT_FOR_A_RESTART
            while not (stand_in and stand_in.loan):
                with contextlib.suppress(NotRunning):
                    return await self._hand_over(checked)
                if stand_in:  # the daemon is still starting, or has come and gone
                    with contextlib.suppress(StateInUse):
                        await stand_in.borrow_state()
                elif time.monotonic() > deadline:
                    raise Error("the daemon has stopped")
                await asyncio.sleep(_POLL_SECONDS)
            kept, events = await stand_in.publish(checked)
        await stand_in.deliver(events, self.on_undelivered)
        return kept

    async def _hand_over(self, checked: Checked) -> Kept:
        for tries_left in reversed(range(_HANDOVER_TRIES)):
            try:
                answer = await in_thread("archive", lambda: self._ask("publish", **as_request(checked)))
                break
            except Error as error:  # as when the daemon stops before it answers
                if isinstance(error, NotRunning) or not tries_left or not checked.file.exists():
                    raise
            await asyncio.sleep(_POLL_SECONDS)
        return Kept(answer["path"] and Path(answer["path"]), answer["is_new"], answer["is_waiting"])

    def _ask(self, command: str, **fields: Any) -> dict[str, Any]:
        with contextlib.closing(ControlClient(self._state_dir)) as client:
            return client.ask(command, **fields)
