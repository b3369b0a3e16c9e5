"""Many downstream LDMs in one thread. They check each product and note when it came."""

import selectors
import socket
import threading
import time
from collections.abc import Callable, Mapping, Sequence

from xxhash import xxh3_64_intdigest

from ldmingest.ldm.downstream import Subscription
from ldmingest.ldm.feedtypes import NEXRAD2
from ldmingest.ldm.messages import ProductClass, Spec
from ldmingest.ldm.product import Info, Product


class Sink:
    """One downstream, at a loopback address of its own. `checksums` has that of each identifier's data."""

    def __init__(self, port: int, number: int, pattern: str, checksums: Mapping[str, int], since: float = 0) -> None:
        self.products = self.size = 0
        self.arrived = 0.0
        self._checksums = checksums
        self.link = socket.create_connection(
            ("127.0.0.1", port), 60, (f"127.0.{1 + number // 250}.{1 + number % 250}", 0)
        )
        self.link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        wanted = ProductClass((Spec(NEXRAD2, pattern),), (int(since), 0))
        self.session = Subscription(wanted, self, max_product=2 << 20)
        self.link.sendall(self.session.take_outgoing())

    def receive(self) -> None:
        reader = self.session.reader
        if not (count := self.link.recv_into(reader.space())):
            raise SystemExit("the node closed a downstream's connection")
        reader.filled(count)
        self.session.advance()
        if answers := self.session.take_outgoing():
            self.link.sendall(answers)

    def take(self, product: Product) -> None:
        self.arrived = time.perf_counter()
        if xxh3_64_intdigest(product.data) != self._checksums[product.info.identifier]:
            raise SystemExit(f"{product.info.identifier} is not what was sent")
        self.products += 1
        self.size += product.info.size

    def wants(self, info: Info) -> bool:
        return True

    def too_large(self, info: Info) -> None:
        raise SystemExit(f"{info.identifier} is too large")


class Sinks:
    """Reads for some sinks until it is closed. `nudge` is called when nothing has come for a while."""

    def __init__(self, sinks: Sequence[Sink], nudge: Callable[[], None] = lambda: None) -> None:
        self._nudge = nudge
        self.sinks = sinks
        self._closing = False
        self._progress = threading.Event()
        self._thread = threading.Thread(target=self._read, daemon=True)
        self._thread.start()

    def _read(self) -> None:
        with selectors.DefaultSelector() as selector:
            for sink in self.sinks:
                selector.register(sink.link, selectors.EVENT_READ, sink)
            while not self._closing:
                for key, _ in selector.select(0.1):
                    key.data.receive()
                    self._progress.set()

    def wait_until(self, is_done: Callable[[Sink], bool]) -> None:
        deadline = time.monotonic() + 60
        while not all(map(is_done, self.sinks)):
            if time.monotonic() > deadline or not self._thread.is_alive():
                raise SystemExit(f"the downstreams got only {[sink.products for sink in self.sinks]} products")
            if not self._progress.wait(0.1):
                self._nudge()
            self._progress.clear()

    def wait_for_products(self, count: int) -> None:
        self.wait_until(lambda sink: sink.products >= count)

    def close(self) -> None:
        self._closing = True
        self._thread.join()
        for sink in self.sinks:
            sink.link.close()
