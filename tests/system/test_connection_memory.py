"""What a connection held is freed when it ends. The daemon runs in this process, with the collector off."""

import asyncio
import contextlib
import gc
import json
import mmap
import socket
import struct
import time
from collections import Counter

import pytest

from ldmingest.app.daemon import Daemon
from ldmingest.config.load import load
from ldmingest.errors import Error
from ldmingest.ldm.downstream import Ping
from ldmingest.ldm.session import Session
from ldmingest.runtime.address import Address
from ldmingest.runtime.gate import Gate
from ldmingest.runtime.retry import Backoff
from ldmingest.sources.ldm.link import Link
from tests.support.downstream import ALTERNATE, DENIED, EXP, NOTIFY, PRIMARY, Client, wanted
from tests.support.processes import eventually, fetch, free_port
from tests.support.radar import Item, pipe_stream
from tests.support.upstream import call, hereis, info, marked, opaque, receive, reply

TIMES = 3
SIZE = 1_000_000
#: Products are made of this, so that what is left of one can be found.
FILL = b"\xa5\x5a\xc3\x3c"
CONNECTION_PARTS = (Session, Link)
SERVER_PARTS = ("_Connection", "_Grantor", "Downstream", "Pusher")
CONFIG = """
output.fsync = false
http.listen = "127.0.0.1:{http}"
server = {{listen = "127.0.0.1:{ldm}", allow = ["127.0.0.0/30"], accept = ["127.0.0.1"]}}
"""


def item(number=0):
    return Item(f"product {number}", FILL * (SIZE // len(FILL)), EXP)


def is_of_a_connection(thing):
    kind = type(thing)
    return issubclass(kind, CONNECTION_PARTS) or (
        kind.__name__ in SERVER_PARTS and kind.__module__.startswith(("ldmingest.relay", "ldmingest.sources.push"))
    )


def leftovers():
    """The objects of connections that exist now, by class."""
    return Counter(type(thing).__name__ for thing in gc.get_objects() if is_of_a_connection(thing))


def product_bytes():
    """How much product data is in buffers that any object, dead or alive, refers to."""
    buffers = {id(x): x for x in gc.get_referents(*gc.get_objects()) if type(x) in (bytes, bytearray, mmap.mmap)}
    return sum(bytes(buffer).count(FILL) for buffer in buffers.values() if len(buffer) > 1000) * len(FILL)


async def assert_freed(**still_open):
    """The daemon needs a moment to see that the peer has gone."""
    deadline = time.monotonic() + 5
    while (found := (leftovers(), product_bytes())) != (still_open, 0) and time.monotonic() < deadline:
        await asyncio.sleep(0.02)
    assert found == (still_open, 0)


@pytest.fixture(autouse=True)
def no_collector():
    gc.disable()
    gc.freeze()  # which hides all that earlier tests have left
    yield
    gc.unfreeze()
    gc.enable()


class Node:
    def __init__(self, folder):
        self.data = folder / "data"
        self.port = free_port()
        self.http_port = free_port()
        self._file = folder / "config.toml"

    @contextlib.asynccontextmanager
    async def running(self, more=""):
        self._file.write_text(CONFIG.format(http=self.http_port, ldm=self.port) + more)
        daemon = Daemon(load(self._file, {}).config)
        stop = asyncio.Event()
        life = asyncio.create_task(daemon.run(stop))
        try:
            await asyncio.wait_for(daemon.started.wait(), 20)
            yield
        finally:
            stop.set()
            await life

    def client(self, source="127.0.0.1"):
        return contextlib.closing(Client(f"127.0.0.1:{self.port}", source))

    def control(self):
        peer = socket.socket(socket.AF_UNIX)
        peer.settimeout(20)
        with contextlib.chdir(self.data / ".ldmingest"):  # a socket's path must be short
            eventually(lambda: peer.connect_ex("control") == 0)
        return peer


@pytest.fixture
def node(tmp_path):
    return Node(tmp_path)


async def repeat(peer, *arguments):
    """Peers block, so they run beside the daemon's loop."""
    for number in range(TIMES):
        await asyncio.to_thread(peer, number, *arguments)


# How a sender of products may end. Each is given the socket, and a number for its product.


def between_messages(peer, number):
    peer.sendall(marked(hereis(item(number))) + marked(call(0)))
    receive(peer)


def in_a_message(peer, number):
    peer.sendall(marked(hereis(item(number)))[:-100])


def in_an_offered_product(peer, number):
    product = item(number)
    peer.sendall(marked(call(12, info(product) + struct.pack(">I", SIZE))))
    assert receive(peer) == reply(7, 0)
    peer.sendall(marked(call(13, product.signature + bytes(4) + opaque(product.data[:-100]))))


def by_a_reset(peer, number):
    between_messages(peer, number)
    peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def with_a_broken_message(peer, number):
    """The error's traceback holds views of the receive buffer."""
    peer.sendall(marked(hereis(item(number))[:-100]))
    assert peer.recv(1) == b""


ENDINGS = [between_messages, in_a_message, in_an_offered_product, by_a_reset, with_a_broken_message]


def feed(number, listener, ending):
    with listener.accept()[0] as peer:
        xid = receive(peer)[:4]
        if ending:
            peer.sendall(marked(reply(int.from_bytes(xid), 0, 1)))
            ending(peer, number)
        else:
            peer.sendall(marked(xid + DENIED))


@pytest.fixture
def listener():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(20)
        yield listener


def upstream_at(port):
    return f'upstream = {{address = "127.0.0.1:{port}", feed = "EXP"}}'


@pytest.mark.parametrize("ending", [*ENDINGS, pytest.param(None, id="refusal")])
async def test_a_subscription(node, listener, monkeypatch, ending):
    monkeypatch.setattr(Backoff, "next_delay", lambda _: 0)
    async with node.running(upstream_at(listener.getsockname()[1])):
        await repeat(feed, listener, ending)
        with (await asyncio.to_thread(listener.accept))[0]:
            await assert_freed(Subscription=1, Link=1)


@pytest.mark.parametrize("ending", ENDINGS)
async def test_a_subscription_that_waits_to_connect_again(node, listener, monkeypatch, ending):
    waits = asyncio.Event()
    monkeypatch.setattr(Backoff, "next_delay", lambda _: waits.set() or 3600)
    async with node.running(upstream_at(listener.getsockname()[1])):
        await asyncio.to_thread(feed, 0, listener, ending)
        await waits.wait()
        await assert_freed()


async def test_an_upstream_that_is_down(node, monkeypatch):
    delays = [3600, *[0] * TIMES]
    monkeypatch.setattr(Backoff, "next_delay", lambda _: delays.pop())
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        async with node.running(upstream_at(deaf.getsockname()[1])):
            await asyncio.to_thread(eventually, lambda: not delays)
            await assert_freed()


def push(number, node, ending):
    with node.client() as client:
        assert client.call(5, wanted((EXP, ".*"))).startswith(reply(7, 0))
        ending(client.link, number)


@pytest.mark.parametrize("ending", ENDINGS)
async def test_a_push(node, ending):
    async with node.running():
        await repeat(push, node, ending)
        await assert_freed()


@pytest.mark.parametrize("is_served", [True, False], ids=["served", "gone before the first product"])
async def test_a_downstream_of_each_mode(node, is_served):
    def subscribe(mode, source):
        with node.client(source) as client:
            client.subscribe(mode=mode)
            assert not is_served or client.names(1) == ["product 0"]

    modes = {PRIMARY: "127.0.0.1", ALTERNATE: "127.0.0.2", NOTIFY: "127.0.0.3"}
    async with node.running():
        await asyncio.to_thread(push, 0, node, between_messages)
        await asyncio.gather(*(asyncio.to_thread(subscribe, *each) for each in modes.items()))
        await assert_freed()


async def test_a_downstream_does_not_keep_those_that_it_replaced(node):
    with contextlib.ExitStack() as clients:
        async with node.running():
            await repeat(lambda _: clients.enter_context(node.client()).subscribe())
            await assert_freed(_Connection=1, _Grantor=1, Sender=1, Downstream=1)


async def test_a_stranger(node):
    def ask(_):
        with node.client("127.0.0.9") as client:
            assert client.ask().endswith(DENIED)

    async with node.running():
        await repeat(ask)
        await assert_freed()


async def test_both_ends_of_a_ping(node):
    async def ping():
        link = Link(Ping(), Gate(), 20)
        await link.connect(Address("127.0.0.1", node.port))
        await link.run()

    async with node.running():
        for _ in range(TIMES):
            await ping()
        await assert_freed()


async def test_an_error_that_is_kept_holds_no_product(listener):
    def answer():
        with listener.accept()[0] as peer:
            peer.sendall(marked(item().data))  # which is not RPC

    link = Link(Session(2 * SIZE), Gate(), 20)
    await link.connect(Address(*listener.getsockname()))
    with pytest.raises(Error, match="neither an RPC call nor a reply") as kept:
        await asyncio.gather(link.run(), asyncio.to_thread(answer))
    await assert_freed(Session=1, Link=1)
    assert kept.value.__traceback__


@pytest.mark.parametrize("answer", [reply(1, 0, 0xFFFFFFFF), bytes(4) + DENIED], ids=["taken", "refused"])
async def test_reports_to_a_collector(node, listener, answer):
    def collect(_):
        with listener.accept()[0] as peer:
            receive(peer)
            peer.sendall(marked(answer))
            assert peer.recv(1) == b""

    port = listener.getsockname()[1]
    async with node.running(f'rtstats = {{address = "127.0.0.1:{port}", hostname = "node", interval = 0.01}}'):
        await repeat(collect)
        with (await asyncio.to_thread(listener.accept))[0]:
            await assert_freed(Pushing=1)


@pytest.mark.parametrize("ending", ["answered", "cut short", "reset"])
async def test_an_insert(node, ending):
    def insert(number):
        payload = pipe_stream([item(number)])
        request = json.dumps({"command": "insert", "payload": len(payload)}).encode() + b"\n" + payload
        with node.control() as peer:
            peer.sendall(request)
            # Closing with the answer unread resets the connection.
            assert peer.recv(100, socket.MSG_PEEK if ending == "reset" else 0) == b'{"refusal": null}\n'
            if ending != "answered":
                peer.sendall(request[:-100])

    async with node.running():
        await repeat(insert)
        await assert_freed()


@pytest.mark.parametrize("is_whole", [True, False], ids=["whole", "abandoned"])
async def test_a_download(node, is_whole):
    def download(_):
        if is_whole:
            assert len(fetch(f"http://127.0.0.1:{node.http_port}/data/file")[1]) == 16 * SIZE
            return
        with socket.create_connection(("127.0.0.1", node.http_port), 20) as peer:
            peer.sendall(b"GET /data/file HTTP/1.1\r\nHost: node\r\n\r\n")
            assert len(peer.recv(1000, socket.MSG_WAITALL)) > 0
            time.sleep(0.05)  # so that the daemon has filled the socket, and waits for room

    async with node.running():
        (node.data / "file").write_bytes(item().data * 16)
        await repeat(download)
        await assert_freed()
