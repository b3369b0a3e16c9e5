"""The real LDM server on a real queue, in a thread of the test's own process."""

import asyncio
import contextlib
import hashlib
import socket
import threading
import time

import pytest

from ldmingest.config.sections import Server
from ldmingest.ldm.product import Info, Product
from ldmingest.relay import feeder
from ldmingest.relay.accounts import DownstreamAccounts
from ldmingest.relay.queued import QueueSupply
from ldmingest.relay.server import LdmServer
from ldmingest.runtime.problems import Problems
from ldmingest.runtime.status import as_json
from ldmingest.store.queue import ProductQueue, QueueLimits

from .downstream import NEXRAD2, Client


def product(identifier, data=None, feed=NEXRAD2, created=None):
    data = identifier.encode() if data is None else data
    signature = hashlib.md5(identifier.encode()).digest()
    return Product(Info(int(created or time.time()), 0, signature, "maker", feed, 0, identifier, len(data)), data)


class Relay:
    def __init__(self, folder, max_size=8 << 20, pause=0.0, wall=time.time, **settings):
        self.problems, self._clients = Problems(), []
        self.queue = ProductQueue.open(str(folder), QueueLimits(max_size=max_size), wall=wall)
        self.feeder = feeder.Feeder(QueueSupply(self.queue), DownstreamAccounts(self.problems), pause)
        self.server = LdmServer(Server(**settings or {"allow": ("127.0.0.0/8",)}), self.feeder)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setblocking(False)
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._loop, self.failures = asyncio.new_event_loop(), []
        self._loop.set_exception_handler(lambda _, context: self.failures.append(context))
        self._task = self._loop.create_task(self.server.run(self._listener))
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        with contextlib.suppress(asyncio.CancelledError), contextlib.closing(self._loop):
            self._loop.run_until_complete(self._task)

    def on_loop(self, work):
        async def run():
            result = work()
            return await result if asyncio.iscoroutine(result) else result

        return asyncio.run_coroutine_threadsafe(run(), self._loop).result(30)

    def add(self, *products):
        made = [product(each) if isinstance(each, str) else each for each in products]
        self.on_loop(lambda: [self.queue.append(each) for each in made])
        return made

    def reload(self, **settings):
        self.on_loop(lambda: self.server.reconfigure(Server(**settings)))

    def client(self, *arguments, **options):
        self._clients.append(Client(self.address, *arguments, **options))
        return self._clients[-1]

    def downstreams(self):
        return self.on_loop(lambda: as_json(self.feeder.accounts.status(self.feeder.downstreams))["downstreams"])

    def refusals(self):
        return self.on_loop(lambda: as_json(self.server.refusals.status()))

    def close(self):
        assert not self._task.done(), self._task.exception()
        self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join(30)
        for resource in (*self._clients, self._listener, self.queue):
            resource.close()
        assert not self.failures


@pytest.fixture
def relays(tmp_path, monkeypatch):
    monkeypatch.setattr(feeder, "_TICK_SECONDS", 0.02)
    monkeypatch.setattr("ldmingest.runtime.waiting.LOOK_SECONDS", 0.02)
    made = []

    def make(**options):
        made.append(Relay(tmp_path / f"queue-{len(made)}", **options))
        return made[-1]

    yield make
    for relay in made:
        relay.close()


@pytest.fixture
def relay(relays):
    return relays()
