"""One life of the daemon: open the state, run the parts, and stop them in the order that loses nothing."""

import asyncio
import contextlib
import socket
from typing import BinaryIO

from ..config.settings import Config
from ..errors import StateLost, describe
from ..ingest.stats import Stats
from ..runtime.control import ControlServer
from ..runtime.listen import Listeners, bound_address
from ..runtime.log import log
from ..runtime.problems import Area
from ..runtime.threads import in_thread
from ..store.state import StateDirectory, lock_for_daemon, require_writable
from ..version import __version__
from .node import Node
from .opening import open_node
from .parts import PARTS
from .parts.assembly import AssemblyPart
from .parts.pipe import PipePart
from .stop import Tasks, stop_parts

_PULSE_SECONDS = 0.05
_REQUEST_ENVELOPE = 4096


class Daemon:
    def __init__(
        self,
        config: Config,
        *,
        http: socket.socket | None = None,
        pipe: BinaryIO | None = None,
        simulated: bool = False,
        raise_refusal: bool = False,
        sockets: Listeners | None = None,
    ) -> None:
        """Raises ConfigError for anything wrong in what the configuration names. Given `sockets` stay open."""
        stats = Stats(config.limits.max_site_labels)
        control = ControlServer(config.limits.max_product_size + _REQUEST_ENVELOPE)
        self.node = Node(config, stats, control, sockets or Listeners(), http, pipe, simulated, raise_refusal)
        self.listeners = self.node.listeners
        #: Set once every part is running.
        self.started = asyncio.Event()
        self._owns_sockets = sockets is None
        self.node.parts += [kind(self.node) for kind in PARTS]

    async def run(self, stop: asyncio.Event, *, is_ledger_suspect: bool = False) -> None:
        """Until `stop` is set or the input ends. Raises StateLost if the state is lost under it."""
        node = self.node
        with contextlib.ExitStack() as stack:
            if self._owns_sockets:
                stack.callback(node.sockets.close)
            if node.pipe:
                state = await node.part(PipePart).wait_for_lock(self._lock_state, stop)
            else:
                state = await in_thread("state", self._lock_state)
            if state is None:
                return
            node.state = stack.enter_context(contextlib.closing(state))
            if node.http is None and node.config.http.listen:
                node.http = node.sockets.open(node.config.http.listen, "http.listen (--http)")
            await open_node(node, is_ledger_suspect=is_ledger_suspect)
            tasks = Tasks()
            try:
                await self._run_parts(tasks, stop)
            finally:
                node.is_stopping = True
                await tasks.cancel()
        if node.failure:
            raise node.failure

    def _lock_state(self) -> StateDirectory:
        config = self.node.config
        for directory in {config.data_dir, *(table.directory or config.data_dir for table in config.pqact)}:
            require_writable(directory, "data_dir" if directory == config.data_dir else "pqact's directory")
        return lock_for_daemon(config.state_path)

    async def _run_parts(self, tasks: Tasks, stop: asyncio.Event) -> None:
        node = self.node
        running = {part: tasks.start(part.run()) for part in node.parts}
        for chore in (self._serve_commands(), self._watch_state(), self._measure_stalls()):
            tasks.start(chore)
        await asyncio.sleep(0)
        node.sockets.close_unclaimed()
        page = {"page": f"http://{bound_address(node.http)}/"} if node.http else {}
        kept = node.config.retention.describe()
        log.info("started", version=__version__, data_dir=str(node.config.data_dir), retention=kept, **page)
        self.started.set()
        await tasks.wait_for_any(tasks.start(stop.wait()), tasks.start(node.input_ended.wait()))
        node.is_stopping = True
        await stop_parts(running, tasks, stop)
        with contextlib.suppress(OSError):  # everything is saved; this only tidies
            await in_thread("state", node.store.ledger.database.fold_in_log)
        log.info("stopped", open_volumes=len(node.part(AssemblyPart).engine.assembler.open))

    async def _serve_commands(self) -> None:
        node = self.node
        while True:
            try:
                await node.control.serve(node.config.state_path, lambda: node.problems.clear(Area.CONFIG, "control"))
            except OSError as error:
                node.problems.report(
                    Area.CONFIG,
                    "control",
                    what="Commands such as insert and reload cannot reach the daemon.",
                    cause=f"no socket can be made in the state directory: {describe(error)}",
                    cure="Put state_dir on a local file system that has room.",
                )
                await asyncio.sleep(10)

    async def _watch_state(self) -> None:
        while await in_thread("state", self.node.state.is_intact):
            await asyncio.sleep(1.0)
        raise StateLost(f"the state directory {self.node.config.state_path} was deleted or replaced")

    async def _measure_stalls(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            before = loop.time()
            await asyncio.sleep(_PULSE_SECONDS)
            self.node.longest_stall = max(self.node.longest_stall, loop.time() - before - _PULSE_SECONDS)
