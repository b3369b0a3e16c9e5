"""One life of the daemon: open the state, make and run the services, and stop them in the order that loses nothing."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO, TypeVar

from ..config.settings import Config
from ..ingest.assembling import Assembling, assembly_rules
from ..ingest.clock import ClockWatch, restore_clock
from ..ingest.diskwatch import DiskWatch
from ..ingest.engine import Engine
from ..ingest.feeds import Feeds
from ..ingest.health import DiskHealth
from ..ingest.housekeeping import Housekeeping
from ..ingest.imports import Imports
from ..ingest.intake import Intake
from ..ingest.polling import PollingIndex
from ..ingest.publishing import Publisher
from ..ingest.stats import Stats
from ..ingest.upkeep import QueueUpkeep
from ..level2.records import Record
from ..outputs.base import Output
from ..outputs.build import build_outputs
from ..outputs.delivery import GiveUpListener
from ..outputs.dispatcher import Dispatcher
from ..pqact.run.journal import boot_name
from ..pqact.run.rules import Surroundings, load_tables
from ..pqact.run.tables import Tables
from ..pqact.scour.rounds import Rounds, load_scour
from ..relay.port import LdmPort
from ..relay.rtstats import RtstatsReporter
from ..runtime.clock import Clock
from ..runtime.control import ControlServer
from ..runtime.control_client import DAEMON_SOCKET, GUEST_SOCKET
from ..runtime.error_output import ErrorOutput
from ..runtime.gate import Gate
from ..runtime.listen import Listeners, bound_address
from ..runtime.log import log
from ..runtime.problems import Problems
from ..runtime.service import Service
from ..runtime.status import Report
from ..runtime.threads import in_thread
from ..sources.archive.service import ArchiveSource
from ..sources.bucket.service import BucketSource, check_bucket
from ..sources.inserts import Inserts
from ..sources.ldm.upstreams import Upstreams
from ..sources.pipe.input import PipeInput
from ..sources.pipe.second import SecondPipe
from ..sources.pipe.service import PipeSource
from ..store.committer import Committer
from ..store.disk import Disk
from ..store.events import Event
from ..store.ledger.database import Database
from ..store.ledger.outbox import Outbox
from ..store.ledger.volumes import Ledger
from ..store.obstacles import as_lack_of_room
from ..store.places import Store
from ..store.state import LEDGER, Role, State, open_state, require_writable
from ..store.takeover import require_ldms_place, require_whole_takeover
from ..version import __version__
from ..web.server import WebServer
from ..web.view import View
from .programs import Programs
from .stop import Tasks, stop_services
from .watches import ControlSocket, LogWatch, LoopWatch, OldQueueWatch, StateWatch

T = TypeVar("T")


class Daemon:
    """As a guest it has only the services that make and announce volumes, and stops when the directory is recalled."""

    def __init__(
        self,
        config: Config,
        role: Role = Role.OWNER,
        *,
        http: socket.socket | None = None,
        pipe: BinaryIO | None = None,
        simulated: bool = False,
        sockets: Listeners | None = None,
        outputs: Sequence[Output] = (),
        source: Callable[[Intake], Service[Config]] | None = None,
    ) -> None:
        """Raises ConfigError for anything wrong in what the configuration names. Given `sockets` stay open.

        `outputs` and `source` are a caller's own, beside those of the configuration.
        """
        #: The one in force.
        self.config = config
        #: In the order in which they opened.
        self.services: list[Service[Config]] = []
        self.problems = Problems()
        self.problems.command = config.origin.command
        #: None without a queue.
        self.pqact: Tables | None = None
        self.log_watch = LogWatch(config, self.problems)
        self.gate = Gate()
        self.stats = Stats(config.limits.max_site_labels)
        socket_name = DAEMON_SOCKET if role is Role.OWNER else GUEST_SOCKET
        self.control = ControlServer(socket_name)
        #: Each is told of an event once that is safely on disk.
        self.listeners: list[Callable[[Event], None]] = []
        self.on_record: Callable[[Record], None] | None = None
        self.on_give_up: GiveUpListener = lambda output, event, failure: None
        #: Set once every service is running.
        self.started = asyncio.Event()
        #: Setting it begins a stop that finishes all the work, as at the end of `pipe`'s input.
        self.input_ended = asyncio.Event()
        self.is_stopping = False
        #: Only then does it start in the middle of a take-over from LDM.
        self.is_taking_over = False
        #: Raised once the stop is over.
        self.failure: Exception | None = None
        self.pipe = PipeInput(pipe.fileno(), config.limits.largest_record) if pipe else None
        self._role = role
        self._http = http
        self._simulated = simulated
        self._sockets = sockets or Listeners()
        self._owns_sockets = sockets is None
        self._clock = Clock()
        self._outputs = [*build_outputs(config), *outputs]
        self._source = source
        self._has_source = config.has_source or source is not None
        self.tables = load_tables(config)
        self._scour = Rounds(self._clock, self.problems)
        self._scour.use(load_scour(config))
        check_bucket(config)

    async def run(self, stop: asyncio.Event, *, is_ledger_suspect: bool = False) -> None:
        """Until `stop` is set or the input ends. Raises StateLost if the state is lost under it."""
        with contextlib.ExitStack() as stack:
            if self._owns_sockets:
                stack.callback(self._sockets.close)
            try:
                state = await self._with_room(
                    partial(self._open_state, stop, is_ledger_suspect), self._make_room_to_open
                )
            except OSError:
                self._listen()  # so that the page can say what the daemon is waiting for
                raise
            if state is None:
                return
            stack.callback(state.close)
            stack.callback(ErrorOutput.leave_all)
            if self._role is Role.OWNER and not self.is_taking_over:
                await in_thread("state", require_whole_takeover, self.config.state_path)
                if self.config.pqact:
                    await in_thread("state", require_ldms_place, self.config.state_path)
            self._listen()
            await self._open_services(state, stop)
            tasks = Tasks()
            try:
                await self._run_services(state, tasks, stop)
            finally:
                self.is_stopping = True
                await tasks.cancel()
        for failure in filter(None, (self.failure, *(service.failure for service in reversed(self.services)))):
            raise failure

    def _listen(self) -> None:
        if self._http is None and self.config.http.listen:
            self._http = self._sockets.open(self.config.http.listen, "http.listen (--http)")

    async def _open_state(self, stop: asyncio.Event, is_suspect: bool) -> State | None:
        """None if another `pipe` holds the directory and has taken all our input."""
        config = self.config

        def open_now() -> State:
            for directory in {table.directory for table in config.pqact if table.directory}:
                require_writable(directory, "pqact's directory")
            return open_state(
                self._role,
                config.data_dir,
                config.state_path,
                config.output.layout,
                sync=config.output.fsync,
                is_lasting=self._has_source,
                is_suspect=is_suspect,
            )

        if self.pipe:
            return await SecondPipe(self.pipe, config).wait_for_lock(open_now, stop)
        return await in_thread("state", open_now)

    async def _open_services(self, state: State, stop: asyncio.Event) -> None:
        """Scour and retention come first, so that they can free a full disk for the others."""
        config = self.config
        store = state.store
        clock = self._clock
        problems = self.problems
        is_owner = self._role is Role.OWNER
        is_piped = self.pipe is not None

        health = DiskHealth(self.gate, problems, store.state_dir)
        max_events = config.retention.max_outbox_events
        self.dispatcher = Dispatcher(self._outputs, store, problems, max_events, self._role)
        self.dispatcher.on_give_up = self.on_give_up
        is_visiting = not is_owner and (state.has_daemon or not self._has_source)
        rules = replace(assembly_rules(config), is_visiting=is_visiting)
        committer = Committer(store, append_extras=rules.hold_extras, posted=self.dispatcher.posted)
        engine = self._engine = Engine(store, committer, rules, self.stats)
        self.dispatcher.on_asking = partial(engine.sweeps.ask, self.dispatcher)
        self.dispatcher.trims = not is_visiting
        index = PollingIndex(store, problems)
        housekeeping = Housekeeping(
            store, config.retention, clock, problems, self._role, only_simulated=self._simulated
        )
        housekeeping.spool_size = lambda: engine.spool_bytes
        housekeeping.listeners.append(lambda purge: index.mark_stale(purge.sites))
        housekeeping.listeners.append(lambda purge: engine.close_repair_windows(purge.spool_excess))
        upkeep = QueueUpkeep(config, store, clock, problems, health, self.stats, is_piped=is_piped)
        self.listeners[:0] = [housekeeping.on_event, index.on_event, self.dispatcher.on_event]

        if is_owner:
            await self._add(self.log_watch, ClockWatch(clock, store, problems), self._scour)
        if not is_visiting:
            await self._add(housekeeping)
        await self._add(index, self.dispatcher)
        if is_owner:
            await self._add(upkeep)

        intake = Intake(config, engine, self.gate, health, problems, upkeep.queue, upkeep.leftover)
        intake.on_record = self.on_record
        publisher = Publisher(config, intake, health, self._announce)
        housekeeping.listeners.append(lambda _purge: publisher.look())
        self.imports = Imports(config, state, engine, publisher, health)
        await self._add(Assembling(config, engine, self.gate, health, publisher, self._announce), intake, publisher)
        await self._add(
            self.imports,
            Upstreams(config, intake, self.stats, clock, problems, intake.resume_point, raise_refusal=not is_owner),
            BucketSource(config, intake, problems),
            *([self._source(intake)] if self._source else []),
            StateWatch(state, on_recall=stop.set),
            ControlSocket(self.control, config.state_path, problems),
        )
        if is_owner:
            await self._open_owners_services(store, intake, health, housekeeping)

    async def _open_owners_services(
        self, store: Store, intake: Intake, health: DiskHealth, housekeeping: Housekeeping
    ) -> None:
        config = self.config
        clock = self._clock
        problems = self.problems
        if intake.queue:
            outside = Surroundings(intake.queue, store, problems, boot_name(store.state_dir))
            self.pqact = Tables(outside, self.tables, config)
            intake.filed = self.pqact.matches
            await self._add(self.pqact)
        disks = DiskWatch(config, store, clock, problems, housekeeping, intake.queue)
        self.view = View(config, intake.engine, problems, clock, self.report, self._simulated)
        web = WebServer(self.view, self._http)
        self.inserts = Inserts(config, intake, health, problems, is_piped=self.pipe is not None)
        self.listeners[:0] = [disks.on_event, web.on_event]
        await self._add(
            disks,
            Feeds(config, intake, clock, problems, is_piped=self.pipe is not None),
            self.inserts,
            LdmPort(config, intake, self._sockets, problems),
            ArchiveSource(config, intake, self.imports, clock, problems, simulated=self._simulated),
            PipeSource(config, self.pipe, intake, self.input_ended),
            RtstatsReporter(config.rtstats, intake, problems),
            Programs(config, problems),
            OldQueueWatch(config.state_path, problems),
            web,
            LoopWatch(store.state_dir, self._http, problems),
        )

    async def _add(self, *services: Service[Config]) -> None:
        for service in services:
            await self._with_room(service.open, self._make_room)
            self.services.append(service)
            self.control.handlers |= service.handlers()

    def _announce(self, event: Event) -> None:
        for listener in self.listeners:
            listener(event)

    def report(self) -> Report:
        report: dict[str, Any] = {"pqact": []}  # without a queue there is no such service
        for service in self.services:
            report |= service.status()
        return report

    async def _with_room(self, step: Callable[[], Awaitable[T]], make_room: Callable[[], Awaitable[None]]) -> T:
        """If a step of the start fails for a full disk, make room and try it once more."""
        folders = (self.config.state_path, self.config.data_dir)
        try:
            return await step()
        except OSError as error:
            if not as_lack_of_room(error, folders):
                raise
        await make_room()
        try:
            return await step()
        except OSError as error:
            raise as_lack_of_room(error, folders) or error from None

    async def _make_room(self) -> None:
        for service in self.services:
            await service.make_room()

    async def _make_room_to_open(self) -> None:
        """Retention reads only the current format, so it works from a copy of the ledger that is migrated in memory.

        The real ledger learns afterwards that the files have gone, as it does of those that a user moves away.
        """
        config = self.config
        disk = Disk(sync=config.output.fsync)
        state_dir = os.path.realpath(config.state_path)
        await in_thread("clock", restore_clock, self._clock, disk, state_dir)
        await self._scour.make_room()
        if not config.retention.is_on or not os.path.exists(config.state_path / LEDGER):
            return
        copy = await in_thread("state", Database.migrated_in_memory, config.state_path / LEDGER)
        store = Store(os.path.realpath(config.data_dir), state_dir, config.output.layout, disk, Ledger(copy))
        # The outputs say which files to keep.
        await in_thread("state", Outbox(copy).enrol, [output.consumer for output in self._outputs])
        await Housekeeping(store, config.retention, self._clock, Problems(), only_simulated=self._simulated).purge()

    async def _run_services(self, state: State, tasks: Tasks, stop: asyncio.Event) -> None:
        running = {service: tasks.start(service.run()) for service in self.services}
        await asyncio.sleep(0)
        self._sockets.close_unclaimed()
        page = {"page": f"http://{bound_address(self._http)}/"} if self._http else {}
        kept = self.config.retention.describe()
        log.info("started", version=__version__, data_dir=str(self.config.data_dir), retention=kept, **page)
        self.started.set()
        await tasks.wait_for_any(tasks.start(stop.wait()), tasks.start(self.input_ended.wait()))
        self.is_stopping = True
        await stop_services(running, tasks, stop)
        with contextlib.suppress(OSError):  # everything is saved; this only tidies
            await in_thread("state", state.store.ledger.database.fold_in_log)
        log.info("stopped", open_volumes=len(self._engine.assembler.open))
