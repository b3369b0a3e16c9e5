"""Whether the heap grows with the number of connections that have come and gone, for each kind of connection."""

import argparse
import contextlib
import hashlib
import json
import math
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from ldmingest.errors import Refused
from ldmingest.ldm import rpc
from ldmingest.ldm.downstream import Ping, Subscription
from ldmingest.ldm.feedtypes import parse_feedtype
from ldmingest.ldm.marking import frame
from ldmingest.ldm.messages import PROGRAM, VERSION, Procedure, ProductClass, Spec, write_product
from ldmingest.ldm.metadata import pack_product
from ldmingest.ldm.product import Info, Product
from ldmingest.ldm.pushing import Pushing
from ldmingest.ldm.session import Session
from ldmingest.ldm.upstream import Sender, TurnAway
from ldmingest.runtime.control_client import DAEMON_SOCKET, ControlClient

from .goals import judge
from .group import Group, unwind_on_signals
from .soak import request

_FEW = 10
_EXP = parse_feedtype("EXP")
_DATA = b"\xa5" * 3_000_000
_TIMEOUT_SECONDS = 60
_SETTLE_SECONDS = 2.5  # `/events` learns that a listener has gone only when it next writes
#: The daemon waits ever longer for an upstream that keeps failing, so each is used only this often.
_TURNS_OF_AN_UPSTREAM = 3
_CONFIG = """
http.listen = "127.0.0.1:0"
server = {listen = "127.0.0.1:0", allow = ["127.0.0.1"], accept = ["127.0.0.1"], overlap_rule = false}
queue.max_size = "100MB"
"""


class Node:
    """A daemon that has started, and the listener that it dials if it has upstreams or a collector."""

    def __init__(self, group: Group, home: Path, listener: socket.socket) -> None:
        self.group = group
        self.listener = listener
        self.data = home / "data"
        self.state = self.data / ".ldmingest"
        self.http = urlsplit(self._logged("started")["page"]).netloc
        self._port = int(self._logged("serving downstreams")["address"].rpartition(":")[2])

    def _logged(self, event: str) -> dict[str, str]:
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while time.monotonic() < deadline:
            for line in self.group.log.read_text().split("\n")[:-1]:
                if f'"{event}"' in line:
                    return dict(json.loads(line))
            time.sleep(0.05)
        raise SystemExit("the daemon did not start")

    def dial(self, source: str = "127.0.0.1") -> socket.socket:
        return socket.create_connection(("127.0.0.1", self._port), _TIMEOUT_SECONDS, (source, 0))

    def answer(self) -> socket.socket:
        link = self.listener.accept()[0]
        link.settimeout(_TIMEOUT_SECONDS)
        return link

    def heap(self) -> float:
        return self.group.heap_bytes(leader_only=True) / 1e6


@contextlib.contextmanager
def running(parent: Path, config: str) -> Iterator[Node]:
    """In `config`, `{peer}` stands for the node's listener."""
    with (
        tempfile.TemporaryDirectory(prefix="bench-", dir=parent) as folder,
        socket.create_server(("127.0.0.1", 0), backlog=1024) as listener,
    ):
        home = Path(folder).absolute()
        listener.settimeout(_TIMEOUT_SECONDS)
        (home / "node.toml").write_text(_CONFIG + config.replace("{peer}", f"127.0.0.1:{listener.getsockname()[1]}"))
        group = Group([sys.executable, "-m", "ldmingest", "run", "-c", "node.toml"], home, home / "log", {})
        try:
            yield Node(group, home, listener)
        except BaseException:
            print(group.log.read_text()[-2000:], file=sys.stderr)
            raise
        finally:
            group.stop()


def _product(number: int, data: bytes = _DATA) -> Product:
    signature = hashlib.md5(b"%d %d" % (number, len(data)), usedforsecurity=False).digest()
    return Product(Info(int(time.time()), 0, signature, "benchmark", _EXP, 0, f"product {number}", len(data)), data)


def _hereis(product: Product) -> bytes:
    return frame(write_product(rpc.call(0, PROGRAM, VERSION, Procedure.HEREIS), product).done())


def _talk(link: socket.socket, session: Session, is_done: Callable[[], object]) -> None:
    link.sendall(session.take_outgoing())
    while not is_done():
        if not (data := link.recv(1 << 16)):
            raise SystemExit("the daemon hung up")
        session.feed(data)
        link.sendall(session.take_outgoing())


def _hang_up(link: socket.socket) -> None:
    """Wait until the daemon has read all, and has closed its end too."""
    link.shutdown(socket.SHUT_WR)
    while link.recv(1 << 16):
        pass


def feed(node: Node, number: int, *, is_whole: bool) -> None:
    with node.answer() as link:
        session = Sender()
        _talk(link, session, lambda: session.request)
        link.sendall(_hereis(_product(number))[: None if is_whole else -100])
        _hang_up(link)


def refuse(node: Node, _number: int) -> None:
    with node.answer() as link:
        session = TurnAway()
        _talk(link, session, lambda: session.finished)


def push(node: Node, number: int, *, is_whole: bool) -> None:
    with node.dial() as link:
        session = Pushing(_EXP)
        _talk(link, session, lambda: not session.waiting)
        link.sendall(_hereis(_product(number))[: None if is_whole else -100])
        if is_whole:
            session.confirm()
            _talk(link, session, lambda: not session.waiting)
        _hang_up(link)


class _Taker:
    def __init__(self, *, takes_data: bool) -> None:
        self.is_served = False
        self._takes_data = takes_data

    def wants(self, info: Info) -> bool:
        self.is_served = not self._takes_data
        return True

    def take(self, product: Product) -> None:
        self.is_served = True

    def too_large(self, info: Info) -> None:
        raise SystemExit(f"{info.identifier} is too large")


def subscribe(
    node: Node, _number: int, *, alternate: bool = False, notify: bool = False, source: str = "127.0.0.1"
) -> None:
    taker = _Taker(takes_data=not notify)
    wanted = ProductClass((Spec(_EXP, "^product"),), (0, 0))
    session = Subscription(wanted, taker, max_product=len(_DATA), alternate=alternate, notify_only=notify)
    with node.dial(source) as link:
        _talk(link, session, lambda: taker.is_served)


def intrude(node: Node, number: int) -> None:
    with contextlib.suppress(Refused):
        subscribe(node, number, source="127.0.0.2")
        raise SystemExit("a stranger was served")


def ping(node: Node, _number: int) -> None:
    with node.dial() as link:
        session = Ping()
        _talk(link, session, lambda: session.finished)


def collect(node: Node, _number: int) -> None:
    with node.answer() as link:
        xid = int.from_bytes(link.recv(4096)[4:8])
        link.sendall(frame(rpc.reply(xid).uint(0, len(_DATA)).done()))
        _hang_up(link)


def insert(node: Node, number: int) -> None:
    with contextlib.closing(ControlClient(node.state)) as client:
        if refusal := client.ask("insert", pack_product(_product(number)))["refusal"]:
            raise SystemExit(refusal)


def abandon_insert(node: Node, _number: int) -> None:
    """It leaves an answer unread, so the daemon gets a reset in the middle of the product."""
    with socket.socket(socket.AF_UNIX) as link:
        link.settimeout(_TIMEOUT_SECONDS)
        with contextlib.chdir(node.state):  # a socket's path must be short
            link.connect(DAEMON_SOCKET)
        link.sendall(b'{"command": "confirm"}\n{"command": "insert", "payload": %d}\n' % len(_DATA) + _DATA[:-100])


def download(node: Node, _number: int, *, is_whole: bool) -> None:
    with request(node.http, "/data/file") as response:
        if not response.read(None if is_whole else 1000).startswith(_DATA[:1000]):
            raise SystemExit("the download is not the file")
        if not is_whole:
            time.sleep(0.05)  # so that the daemon has filled the socket, and waits for room


def listen(node: Node, _number: int) -> None:
    with request(node.http, "/events") as events:
        # The second comes a second later, by when the daemon has seen the listeners before this one go.
        for _ in range(2):
            if b"event: status\n" not in iter(events.readline, b""):
                raise SystemExit("no status came")


class Kind(NamedTuple):
    title: str
    #: Makes one connection and ends it. It is given the connection's number.
    connect: Callable[[Node, int], None]
    config: str = ""
    #: More than one where each connection has to wait for the daemon.
    at_once: int = 1


def kinds(connections: int) -> list[Kind]:
    upstreams = "".join(
        f'[[upstream]]\naddress = "{{peer}}"\nname = "u{n}"\nfeed = "EXP"\npattern = "product|{n}"\n'
        for n in range(math.ceil(connections / _TURNS_OF_AN_UPSTREAM))
    )
    rtstats = 'rtstats = {address = "{peer}", hostname = "benchmark", interval = 0.01}'
    return [
        Kind("upstream drops between messages", partial(feed, is_whole=True), upstreams),
        Kind("upstream drops in a message", partial(feed, is_whole=False), upstreams),
        Kind("upstream refuses", refuse, upstreams),
        Kind("push", partial(push, is_whole=True)),
        Kind("push cut short", partial(push, is_whole=False)),
        Kind("downstream, primary", subscribe, at_once=_FEW),
        Kind("downstream, alternate", partial(subscribe, alternate=True), at_once=_FEW),
        Kind("downstream, notify", partial(subscribe, notify=True), at_once=_FEW),
        Kind("stranger", intrude),
        Kind("ping", ping),
        Kind("rtstats", collect, rtstats),
        Kind("insert", insert),
        Kind("insert cut short", abandon_insert),
        Kind("download", partial(download, is_whole=True)),
        Kind("download cut short", partial(download, is_whole=False)),
        Kind("/events", listen, at_once=_FEW),
    ]


class Heap(NamedTuple):
    """In MB."""

    settled: float
    #: Of the samples taken after each connection. A collection just before the end would hide growth otherwise.
    peak: float


def heaps(kind: Kind, connections: int, folder: Path) -> list[Heap]:
    """For the first few connections, and for the rest. Each kind has a daemon of its own."""
    with running(folder, kind.config) as node, ThreadPoolExecutor(kind.at_once) as peers:

        def connect(number: int) -> float:
            kind.connect(node, number)
            time.sleep(0.01)  # for the daemon to see the end
            return node.heap()

        (node.data / "file").write_bytes(_DATA * 4)
        push(node, -1, is_whole=True)  # for the downstreams
        found = []
        for numbers in (range(_FEW), range(_FEW, connections)):
            peak = max(peers.map(connect, numbers))
            time.sleep(_SETTLE_SECONDS)
            settled = node.heap()
            found.append(Heap(settled, max(peak, settled)))
        return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(), help="where to write (default: here)")
    parser.add_argument("--connections", type=int, default=200, help="of each kind (default: 200)")
    parser.add_argument("--only", default="", metavar="TEXT", help="only the kinds with this in their title")
    arguments = parser.parse_args()
    chosen = [kind for kind in kinds(arguments.connections) if arguments.only in kind.title]
    if not chosen or arguments.connections <= _FEW:
        parser.error(f"it needs at least one kind, and more than {_FEW} connections")
    ratios = []
    peak_ratios = []
    print(f"{'heap in MB':32} {f'after {_FEW}':>9} {f'after {arguments.connections}':>10}  ratio    peak  ratio")
    for kind in chosen:
        few, many = heaps(kind, arguments.connections, arguments.folder.absolute())
        ratio = many.settled / few.settled
        peak_ratio = many.peak / few.peak
        ratios.append(ratio)
        peak_ratios.append(peak_ratio)
        figures = f"{few.settled:9.1f} {many.settled:10.1f} {ratio:6.2f} {many.peak:7.1f} {peak_ratio:6.2f}"
        print(f"{kind.title:32} {figures}", flush=True)
    judge("greatest ratio", max(ratios), at_most=1.1)
    # A sample may catch one connection that has not ended yet, with its 3 MB product in two places.
    judge("greatest ratio of the peaks", max(peak_ratios), at_most=1.25)


if __name__ == "__main__":
    unwind_on_signals()
    main()
