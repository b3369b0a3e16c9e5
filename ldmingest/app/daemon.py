"""Wires the parts together, runs them, and stops them in the order that loses nothing."""

import asyncio
import contextlib
import errno
import socket
import time
from collections.abc import Callable, Coroutine, Iterable
from typing import Any, BinaryIO

from ..assembly.assembler import Rules
from ..config.settings import Config
from ..errors import Error, StateLost, describe
from ..ingest.commits import Commits
from ..ingest.engine import Engine
from ..ingest.health import DiskHealth
from ..ingest.housekeeping import Housekeeping
from ..ingest.intake import Intake
from ..ingest.stats import Stats
from ..outputs.build import build_outputs
from ..outputs.delivery import Delivery, OutputStats
from ..pqact.run.accounts import Accounts
from ..pqact.run.table import Table, load_conf
from ..runtime.gate import Gate
from ..runtime.listen import bound_address, listen
from ..runtime.log import log
from ..runtime.systemd import Notifier
from ..sources.build import build_sources
from ..sources.pipe import read_pipe
from ..store.committer import Committer
from ..store.database import LedgerDamaged
from ..store.events import Event
from ..store.outbox import Outbox
from ..store.statedir import StateDirectory, require_writable
from ..version import __version__
from ..web.server import WebServer
from ..web.view import View

#: What is not saved by then is treated as after a crash, which is safe.
_STOP_SECONDS = 1.5
_PULSE_SECONDS = 0.05
_RESTART_SECONDS = 1.0
# pqact starts the next `pipe` while the last may still be finishing.
_PIPE_LOCK_SECONDS = 10.0

Task = asyncio.Task[Any]


class Daemon:
    def __init__(
        self,
        config: Config,
        *,
        http: socket.socket | None = None,
        pipe: BinaryIO | None = None,
        simulated: bool = False,
        notifier: Notifier | None = None,
        raise_refusal: bool = False,
    ) -> None:
        """Raises ConfigError for anything wrong in what the configuration names."""
        self.config = config
        self.listeners: list[Callable[[Event], None]] = []
        self.stats = Stats(config.limits.max_site_labels)
        self.confs = [load_conf(settings, config) for settings in config.pqact]
        self.outputs = build_outputs(config)
        self.output_stats = {output.label: OutputStats() for output in self.outputs}
        self.http, self.pipe, self.simulated, self.raise_refusal = http, pipe, simulated, raise_refusal
        self.notifier = notifier
        self.started = time.time()
        self._run: _Run | None = None
        for site in config.sites:
            self.stats.site(site)

    @property
    def view(self) -> View | None:
        """None until the state directory has been opened."""
        return self._run.view if self._run else None

    def reload(self) -> None:
        for table in self._run.tables if self._run else ():
            table.reload()
        if not self.config.pqact:
            log.info("nothing to reload: only pqact files are read again; other settings need a restart")

    async def run(self, stop: asyncio.Event) -> None:
        """Until `stop` is set or the pipe ends. If the state is lost under it, it starts over by itself."""
        loss: Exception | None = None
        with contextlib.ExitStack() as stack:
            stack.callback(asyncio.create_task(self._pulse()).cancel)
            listeners: dict[str, socket.socket | None] = {}
            while not stop.is_set():
                try:
                    with contextlib.closing(await asyncio.to_thread(self._lock_state)) as state:
                        if not listeners:
                            listeners = self._listen(stack)
                        self._run = await _Run.open(self, state, suspect=isinstance(loss, LedgerDamaged))
                        loss = None
                        await self._run.run(stop, listeners["http"], listeners["server"])
                    return
                except (Error, OSError) as error:
                    if self.pipe or not self._run or not (loss or isinstance(error, StateLost | OSError)):
                        raise
                    loss = loss if isinstance(loss, LedgerDamaged) else error
                    log.error("starting over from what is safely on disk", detail=describe(error))
                for source in self.stats.sources.values():
                    source.connected = False
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), _RESTART_SECONDS)

    def _lock_state(self) -> StateDirectory:
        config = self.config
        for directory in {config.data_dir, *(table.directory or config.data_dir for table in config.pqact)}:
            require_writable(directory, "data_dir" if directory == config.data_dir else "pqact's directory")
        return StateDirectory(config.state_path, lock_wait=_PIPE_LOCK_SECONDS if self.pipe else 0)

    def _listen(self, stack: contextlib.ExitStack) -> dict[str, socket.socket | None]:
        config, http, server = self.config, self.http, None
        if http is None and config.http.listen:
            http = stack.enter_context(listen(config.http.listen, "http.listen (--http)"))
        if config.server and config.server.listen:
            server = stack.enter_context(listen(config.server.listen, "server.listen"))
        return {"http": http, "server": server}

    async def _pulse(self) -> None:
        """Runs on the event loop, so the watchdog goes hungry when the loop hangs, and only then."""
        loop, notifier, told = asyncio.get_running_loop(), self.notifier, 0.0
        period = min(2.0, (notifier and notifier.watchdog_seconds / 3) or 2.0)
        while True:
            before = loop.time()
            await asyncio.sleep(_PULSE_SECONDS)
            if view := self.view:
                view.longest_stall = max(view.longest_stall, loop.time() - before - _PULSE_SECONDS)
            if notifier and loop.time() - told >= period:
                told = loop.time()
                if notifier.watchdog_seconds:
                    notifier.send(WATCHDOG=1)
                if view:
                    notifier.send(STATUS=view.summary())


class _Run:
    """One life of the daemon, on one opening of the state directory."""

    @classmethod
    async def open(cls, daemon: Daemon, state: StateDirectory, *, suspect: bool) -> "_Run":
        config = daemon.config

        output, assembly, limits, retention = config.output, config.assembly, config.limits, config.retention
        store = await asyncio.to_thread(state.open, config.data_dir, output.layout, sync=output.fsync, suspect=suspect)

        def recover() -> tuple[Engine, list[Event], dict[str, int]]:
            cursors = Outbox(store.ledger.database).enrol([output.name for output in daemon.outputs])
            append = output.extras == "append"
            posted = {kind for output in daemon.outputs for kind in output.kinds}
            timeouts = (assembly.gap_timeout, assembly.idle_timeout, assembly.repair_window)
            rules = Rules(*timeouts, limits.max_records, limits.max_open_volumes, hold_extras=append)
            engine = Engine(store, Committer(store, append_extras=append, posted=posted), rules, daemon.stats)
            return engine, engine.recover(time.monotonic(), time.time(), config.sites), cursors

        try:
            recovered = await asyncio.to_thread(recover)
        except OSError as error:
            if error.errno != errno.ENOSPC or not retention.is_on:
                raise
            await Housekeeping(store, retention, daemon.stats).purge()  # recovery needs room to write
            recovered = await asyncio.to_thread(recover)
        return cls(daemon, state, *recovered)

    def __init__(
        self,
        daemon: Daemon,
        state: StateDirectory,
        engine: Engine,
        recovered: list[Event],
        cursors: dict[str, int],
    ) -> None:
        config, store, gate, accounts = daemon.config, engine.store, Gate(), Accounts()
        health = DiskHealth(gate)
        self._daemon, self._state = daemon, state
        self._tasks: list[Task] = []
        self.view = View(engine, health, accounts, daemon.output_stats, daemon.started, daemon.simulated)
        self.tables = [
            Table(settings, conf, config, store, gate, accounts, health.report)
            for settings, conf in zip(config.pqact, daemon.confs, strict=True)
        ]
        self._intake = Intake(config, engine, self.tables, gate, health)
        self._commits = Commits(self._intake, health)
        self._housekeeping = Housekeeping(store, config.retention, daemon.stats)
        self._web = WebServer(self.view)
        self._deliveries: dict[str, Delivery] = {}
        for output in daemon.outputs:
            stats = daemon.output_stats[output.label]
            self._deliveries[output.name] = Delivery(output, store, stats, cursors[output.name], self._deliveries)
        self._commits.listeners += [self._housekeeping.on_event, self._web.on_event, *daemon.listeners]
        self._commits.listeners += [delivery.on_event for delivery in self._deliveries.values()]
        self._commits.announce(recovered)

    def _start(self, *work: Coroutine[Any, Any, Any]) -> list[Task]:
        tasks = [asyncio.create_task(coroutine) for coroutine in work]
        self._tasks += tasks
        return tasks

    async def _wait(self, *wanted: Task, any_one: bool = False) -> None:
        """For those tasks to end. A failure of any task at all is raised at once."""
        while True:
            for task in self._tasks:
                if task.done() and not task.cancelled() and (failure := task.exception()):
                    while isinstance(failure, BaseExceptionGroup):
                        failure = failure.exceptions[0]
                    raise failure
            if (any if any_one else all)(task.done() for task in wanted):
                return
            await asyncio.wait([t for t in self._tasks if not t.done()], return_when=asyncio.FIRST_COMPLETED)

    async def run(self, stop: asyncio.Event, http: socket.socket | None, server: socket.socket | None) -> None:
        daemon, config = self._daemon, self._daemon.config
        try:
            self._start(self._intake.run(), self._watch_state())
            self._start(self._housekeeping.keep_limits(), self._housekeeping.keep_indexes())
            self._start(*([self._web.run(http)] if http else []))
            self._table_tasks = self._start(*(table.run() for table in self.tables))
            self._commit_tasks = self._start(self._commits.run())
            self._delivery_tasks = self._start(*(delivery.run() for delivery in self._deliveries.values()))
            sources = self._start(*build_sources(config, self._intake, server, raise_refusal=daemon.raise_refusal))
            (stopped,) = self._start(stop.wait())
            ends = [stopped]
            if daemon.pipe:
                stats = daemon.stats.source("stdin", "pipe")
                ends += self._start(read_pipe(daemon.pipe, self._intake, stats, config.limits.max_product_size))
            page = {"page": f"http://{bound_address(http)}/"} if http else {}
            kept = config.retention.describe()
            log.info("started", version=__version__, data_dir=str(config.data_dir), retention=kept, **page)
            self._notify(READY=1, STATUS=self.view.summary())
            await self._wait(*ends, any_one=True)
            self._notify(STOPPING=1)
            await _cancel([*sources, *ends[1:]])
            (finished,) = self._start(self._finish(stop))
            await self._wait(finished, stopped, any_one=True)
            await self._hurry(finished)
            log.info("stopped", open_volumes=len(self.view.engine.assembler.open))
            if daemon.pipe and not ends[-1].cancelled() and (bad_input := ends[-1].result()):
                raise bad_input
        finally:
            await _cancel(self._tasks)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._commits.close(), 0.1 if stop.is_set() else None)

    def _notify(self, **fields: object) -> None:
        if self._daemon.notifier:
            self._daemon.notifier.send(**fields)

    async def _watch_state(self) -> None:
        while await asyncio.to_thread(self._state.is_intact):
            await asyncio.sleep(1.0)
        raise StateLost(f"the state directory {self._daemon.config.state_path} was deleted or replaced")

    async def _finish(self, stop: asyncio.Event) -> None:
        """At the end of the input, finish all the work. Once `stop` is set, only save it."""
        patience = time.monotonic() + _STOP_SECONDS / 3
        while not self._intake.is_idle and not (stop.is_set() and time.monotonic() > patience):
            await asyncio.sleep(0.005)
        for table in self.tables:
            table.stop(drain=not stop.is_set())
        await asyncio.gather(*self._table_tasks)
        self._commits.stop()
        await asyncio.gather(*self._commit_tasks)
        await self._housekeeping.refresh_indexes()
        for delivery in self._deliveries.values():
            delivery.drain()
        while not all(task.done() for task in self._delivery_tasks) and not stop.is_set():
            await asyncio.sleep(0.01)
        if self._delivery_tasks:
            await asyncio.wait(self._delivery_tasks, timeout=0.25)
        await _cancel(self._delivery_tasks)
        for delivery in self._deliveries.values():
            await delivery.save()
        await asyncio.to_thread(self.view.engine.store.ledger.database.fold_in_log)

    async def _hurry(self, finished: Task) -> None:
        for table in self.tables:
            table.stop(drain=False)
        try:
            async with asyncio.timeout(_STOP_SECONDS):
                await self._wait(finished)
        except (OSError, StateLost) as error:
            cause = "the disk is slow" if isinstance(error, TimeoutError) else describe(error)
            log.warning("stopping with the last moments unsaved; upstreams will send them again", detail=cause)


async def _cancel(tasks: Iterable[Task]) -> None:
    running = [task for task in tasks if task.cancel()]
    await asyncio.gather(*running, return_exceptions=True)
