"""`ping` and `watch`: can I reach this upstream, will it feed me, and what is it sending?"""

import asyncio
import sys
import time
from argparse import Namespace

from ..config import values
from ..config.sections.upstream import Upstream
from ..errors import Error
from ..ldm.downstream import Ping, Subscription
from ..ldm.feedtypes import format_feedtype
from ..ldm.messages import ProductClass
from ..ldm.product import Info, Product
from ..runtime.gate import Gate
from ..runtime.log import printable
from ..sources.link import Link
from ..sources.subscriber import describe_specs
from .common import read_flag, run_until_signal, until

_SILENCE_SECONDS = 120.0


def ping(arguments: Namespace) -> None:
    address = read_flag("HOST", values.address, arguments.address)
    timeout = read_flag("--timeout", values.positive_duration, arguments.timeout)

    async def ask(stop: asyncio.Event) -> None:
        link, began = Link(Ping(), Gate(), timeout), time.monotonic()
        await link.connect(address)
        await link.run()
        print(f"{address} is an LDM, and answered in {(time.monotonic() - began) * 1000:.1f} ms")
        stop.set()

    run_until_signal(lambda stop: until(stop, ask(stop)))


class _Lister:
    def __init__(self, count: int | None, stop: asyncio.Event) -> None:
        self._left = count
        self._stop = stop

    def wants(self, info: Info) -> bool:
        if self._left != 0:
            created = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(info.seconds))
            latency, feed = time.time() - info.created, format_feedtype(info.feedtype)
            print(f"{created} {latency:7.1f}s {info.size:9d} {feed} {printable(info.identifier)}", flush=True)
            self._left = self._left and self._left - 1
        if self._left == 0:
            self._stop.set()
        return False

    def take(self, product: Product) -> None:
        self.wants(product.info)

    def too_large(self, info: Info) -> None:
        self.wants(info)


def watch(arguments: Namespace) -> None:
    upstream = Upstream(
        read_flag("HOST", values.address, arguments.address),
        feed=read_flag("--feed", values.feedtype, arguments.feed),
        pattern=read_flag("--pattern", values.request_pattern, arguments.pattern),
        backlog=read_flag("--backlog", values.duration, arguments.backlog),
        timeout=read_flag("--timeout", values.positive_duration, arguments.timeout),
    )
    specs = upstream.specs(read_flag("--sites", values.several(values.site), arguments.sites))
    count = read_flag("--count", values.count, arguments.count) if arguments.count else None
    seconds = read_flag("--seconds", values.positive_duration, arguments.seconds) if arguments.seconds else None
    granted = False

    async def listen(stop: asyncio.Event) -> None:
        wanted = ProductClass(specs, (max(0, int(time.time() - upstream.backlog)), 0))
        session = Subscription(wanted, _Lister(count, stop), max_product=64 << 20, notify_only=True)
        link = Link(session, Gate(), upstream.timeout)

        def on_input() -> None:
            nonlocal granted
            if session.receiving and not granted:
                granted, link.timeout = True, _SILENCE_SECONDS
                allowed = printable(describe_specs(session.granted.specs))
                print(f"{upstream.address} will feed this host: {allowed}", file=sys.stderr)

        link.on_input = on_input
        await link.connect(upstream.address)
        await link.run()

    run_until_signal(lambda stop: until(stop, listen(stop)), seconds)
    if not granted:
        raise Error(f"{upstream.address} had not answered the request yet")
