"""The two ways into the ledger: through the daemon if it is running, and otherwise by holding its state ourselves."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from pathlib import Path

from ...assembly.assembler import Rules
from ...buckets.destination import Destination, Kept
from ...buckets.download import Checked
from ...buckets.handover import WORKSPACE, as_fetched, as_kept, as_request
from ...config.sections.buckets import Archive
from ...config.settings import Config
from ...ingest.engine import Engine
from ...ingest.imports import describe_published
from ...ingest.polling import PollingIndex
from ...ingest.stats import Stats
from ...outputs.build import build_outputs
from ...outputs.rerun import Outcome, deliver_again
from ...runtime.control import ControlClient, NotRunning
from ...runtime.problems import Problems
from ...runtime.threads import Threads
from ...store.committer import Committer
from ...store.events import VOLUME_KINDS, Event, EventKind
from ...store.layout import Layout
from ...store.statedir import StateDirectory, require_writable


class IntoLedger(Destination):
    def __init__(self, config: Config, folder: Path, layout: Layout) -> None:
        super().__init__(folder, layout, config.state_path / WORKSPACE)
        self.archive = config.archive
        self.wants_extras = config.output.extras != "drop"
        #: Told of each file that an output did not take.
        self.on_undelivered: Callable[[str], None] = lambda _: None
        self._threads = Threads("ledger")
        self._one_at_a_time = asyncio.Lock()

    async def open(self) -> None:
        """Until this is called, nothing is written."""

    def close(self) -> None:
        pass


class ThroughDaemon(IntoLedger):
    """The daemon's own settings say where files go, whatever the command was given."""

    def __init__(self, config: Config, client: ControlClient, *, names_archive: bool) -> None:
        daemon = client.ask("archive")
        super().__init__(config, Path(daemon["data_dir"]), Layout(daemon["layout"]))
        self.archive = config.archive if names_archive else Archive(**daemon["archive"])
        self.wants_extras = daemon["extras"]
        self._client = client

    async def keep(self, checked: Checked) -> Kept:
        async with self._one_at_a_time:
            answer = await self._threads.run(lambda: self._client.ask("publish", **as_request(checked)))
        return Kept(answer["path"] and Path(answer["path"]), answer["is_new"], answer["is_waiting"])


class InThisProcess(IntoLedger):
    """It prunes nothing and enrols no output, so the daemon's state is safe even if we lack its configuration."""

    def __init__(self, config: Config) -> None:
        super().__init__(config, config.data_dir, config.output.layout)
        self._config = config
        self._outputs = build_outputs(config)
        self._state: StateDirectory | None = None

    async def open(self) -> None:
        recovered = await self._threads.run(self._open)
        self._index = PollingIndex(self._engine.store, Problems())
        await self._update_index(recovered)

    def _open(self) -> list[Event]:
        config, output = self._config, self._config.output
        require_writable(config.data_dir, "data_dir")
        self._state = StateDirectory(config.state_path)
        store = self._state.open(config.data_dir, output.layout, sync=output.fsync)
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
        return events

    async def keep(self, checked: Checked) -> Kept:
        async with self._one_at_a_time:
            kept, events = await self._threads.run(self._publish, checked)
        await self._update_index(events)
        await self._deliver(events)
        return kept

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

    async def _deliver(self, events: list[Event]) -> None:
        for result in await deliver_again(self._outputs, events, self._engine.store):
            if result.outcome is not Outcome.DELIVERED:
                self.on_undelivered(f"{result.output}: {result.path}: {result.cause}")
            if result.outcome is Outcome.DOWN:
                self._outputs = [output for output in self._outputs if output.label != result.output]

    def close(self) -> None:
        # A publication that was interrupted is still at work in its thread; the next start finishes it.
        if self._state and not self._one_at_a_time.locked():
            self._state.close()


def choose_destination(config: Config, *, names_archive: bool) -> IntoLedger:
    with contextlib.suppress(NotRunning):
        return ThroughDaemon(config, ControlClient(config.state_path), names_archive=names_archive)
    return InThisProcess(config)
