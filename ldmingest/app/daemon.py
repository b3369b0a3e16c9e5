"""One life of the daemon: open the state, run the parts, and stop them in the order that loses nothing."""

import asyncio
import contextlib
import errno
import socket
from typing import BinaryIO

from ..config.settings import Config
from ..errors import StateLost
from ..ingest.stats import Stats
from ..runtime.control import ControlServer
from ..runtime.listen import Listeners, bound_address
from ..runtime.log import log
from ..runtime.systemd import Notifier
from ..store.statedir import StateDirectory, require_writable
from ..version import __version__
from .node import Node
from .parts import PARTS
from .parts.assembly import AssemblyPart
from .stop import stop_parts
from .tasks import Tasks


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
        stats, control = Stats(config.limits.max_site_labels), ControlServer(config.limits.max_product_size + 4096)
        self.node = node = Node(config, stats, control, Listeners(), http, pipe, simulated, raise_refusal)
        self.listeners = node.listeners
        for site in config.sites:
            stats.site(site)
        node.parts += [kind(node) for kind in PARTS]

    def reload(self) -> None:
        async def apply_all() -> None:
            for part in self.node.parts:
                if apply := part.prepare_reload(self.node.config):
                    await apply()

        self._reloading = asyncio.create_task(apply_all())

    async def run(self, stop: asyncio.Event) -> None:
        node, config, tasks = self.node, self.node.config, Tasks()
        for directory in {config.data_dir, *(table.directory or config.data_dir for table in config.pqact)}:
            require_writable(directory, "data_dir" if directory == config.data_dir else "pqact's directory")
        node.state = await asyncio.to_thread(StateDirectory, config.state_path, lock_wait=600 if node.pipe else 0)
        with contextlib.closing(node.state), contextlib.closing(node.sockets):
            if node.http is None and config.http.listen:
                node.http = node.sockets.open(config.http.listen, "http.listen (--http)")
            output = config.output
            node.store = await asyncio.to_thread(node.state.open, config.data_dir, output.layout, sync=output.fsync)
            for place, part in enumerate(node.parts):
                try:
                    await part.open()
                except OSError as error:
                    if error.errno != errno.ENOSPC:
                        raise
                    for opened in node.parts[:place]:
                        await opened.make_room()
                    await part.open()
            try:
                running = {part: tasks.start(part.run()) for part in node.parts}
                tasks.start(node.control.serve(config.state_path))
                tasks.start(self._watch())
                await asyncio.sleep(0)
                page = {"page": f"http://{bound_address(node.http)}/"} if node.http else {}
                kept = config.retention.describe()
                log.info("started", version=__version__, data_dir=str(config.data_dir), retention=kept, **page)
                await tasks.wait_for_any(tasks.start(stop.wait()), tasks.start(node.input_ended.wait()))
                await stop_parts(running, tasks, stop)
                await asyncio.to_thread(node.store.ledger.database.fold_in_log)
                log.info("stopped", open_volumes=len(node.part(AssemblyPart).engine.assembler.open))
            finally:
                await tasks.cancel()
        if node.failure:
            raise node.failure

    async def _watch(self) -> None:
        while await asyncio.to_thread(self.node.state.is_intact):
            await asyncio.sleep(1.0)
        raise StateLost(f"the state directory {self.node.config.state_path} was deleted or replaced")
