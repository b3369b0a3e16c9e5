"""Does the daemon's part of a fetch while no daemon is running: the final name, the ledger and the outputs."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from ...config.settings import Config
from ...ingest.engine import Engine
from ...ingest.polling import PollingIndex
from ...ingest.publisher import describe_published
from ...ingest.stats import Stats
from ...level2.assembly.assembler import Rules
from ...outputs.build import build_outputs
from ...outputs.rerun import Outcome, deliver_again
from ...runtime.problems import Problems
from ...runtime.threads import in_thread
from ...sources.archive.destination import Kept
from ...sources.archive.download import Checked
from ...sources.archive.handover import as_fetched, as_kept
from ...store.committer import Committer
from ...store.disk import Disk
from ...store.events import VOLUME_KINDS, Event, EventKind
from ...store.ledger.database import Database
from ...store.ledger.volumes import Ledger
from ...store.places import Store
from ...store.state import LEDGER, Loan, require_writable

T = TypeVar("T")


class StandIn:
    """It prunes nothing and enrols no output, so the daemon's state is safe even if we lack its configuration."""

    def __init__(self, config: Config) -> None:
        #: While we hold the state directory.
        self.loan: Loan | None = None
        #: It stays so if it is interrupted, since its thread goes on. The next start finishes that work.
        self._is_busy = False
        self._for_reading: Store | None = None
        self._config = config
        self._outputs = build_outputs(config)

    async def borrow_state(self) -> None:
        """Raises StateInUse."""
        recovered = await self._in_thread(self._open)
        self._index = PollingIndex(self._engine.store, Problems())
        await self._update_index(recovered)

    def return_state(self) -> None:
        loan, self.loan = self.loan, None
        if loan:
            loan.close()

    def close(self) -> None:
        if self._for_reading:
            self._for_reading.ledger.database.close()
        if not self._is_busy:
            self.return_state()

    async def _in_thread(self, work: Callable[[], T]) -> T:
        self._is_busy = True
        outcome = in_thread("archive", work)
        try:
            return await outcome
        finally:
            self._is_busy = outcome.cancelled()

    def _open(self) -> list[Event]:
        config, output = self._config, self._config.output
        require_writable(config.data_dir, "data_dir")
        self.loan = Loan(config.state_path)
        store = self.loan.state.open(config.data_dir, output.layout, sync=output.fsync)
        # What a daemon left unfinished is announced through its outbox, to outputs that we may know nothing of.
        append, posted, now = output.extras == "append", set[str]((*VOLUME_KINDS, EventKind.EXTRA)), time.monotonic()
        committer = Committer(store, append_extras=append, posted=posted)
        engine = self._engine = Engine(store, committer, Rules(hold_extras=append), Stats())
        events, waiting = engine.recover(now, time.time()), None
        while waiting != len(engine.parking):  # files whose folder may have been mended since
            waiting = len(engine.parking)
            engine.tick(now)
            events += engine.flush(time.time())
        posted.clear()
        # Deliveries only read, and may go on after the state has been returned.
        if self._for_reading is None:
            ledger = Ledger(Database.open_read_only(config.state_path / LEDGER))
            self._for_reading = replace(store, disk=Disk(), ledger=ledger)
        return events

    async def publish(self, checked: Checked) -> tuple[Kept, list[Event]]:
        """One at a time. The events are for `deliver`."""
        kept, events = await self._in_thread(lambda: self._publish(checked))
        await self._update_index(events)
        return kept, events

    def _publish(self, checked: Checked) -> tuple[Kept, list[Event]]:
        store = self._engine.store
        fetched = as_fetched(store, checked)
        is_new = self._engine.adopt(fetched, time.monotonic(), time.time(), again=True)
        events = self._engine.flush(time.time())
        return as_kept(store, describe_published(store, fetched.key, is_new=is_new)), events

    async def _update_index(self, events: list[Event]) -> None:
        for event in events:
            self._index.on_event(event)
        await self._index.refresh()

    async def deliver(self, events: list[Event], on_undelivered: Callable[[str], None]) -> None:
        assert self._for_reading
        for result in await deliver_again(self._outputs, events, self._for_reading):
            if result.outcome is not Outcome.DELIVERED:
                on_undelivered(f"{result.output}: {result.path}: {result.cause}")
            if result.outcome is Outcome.DOWN:
                self._outputs = [output for output in self._outputs if output.label != result.output]
