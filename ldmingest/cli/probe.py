"""`ping` and `watch`: can I reach this upstream, will it feed me, and what is it sending?"""

import asyncio
import contextlib
import sys
import time
from argparse import ArgumentParser, Namespace

from ..config import values
from ..config.requests import Request, requests_for
from ..config.sections import Upstream
from ..errors import Error
from ..ldm.downstream import Ping, Subscription
from ..ldm.feedtypes import ANY, format_feedtype, say_feed
from ..ldm.messages import ProductClass, describe_specs
from ..ldm.product import Info, Product
from ..level2.keys import parse_key
from ..runtime.gate import Gate
from ..runtime.logformat import printable
from ..runtime.units import parse_duration, parse_positive_duration
from ..sources.ldm.link import Link
from .common import add_sites_flag, read_flag, run_until_signal, until

_SILENCE_SECONDS = 120.0
_PATIENCE_SECONDS = 5.0


def add_ping_flags(parser: ArgumentParser) -> None:
    parser.add_argument("address", metavar="HOST[:PORT]", help="the LDM server (default port: 388)")
    parser.add_argument("--timeout", default="10", help="how long to wait for an answer (default: 10 s)")


def ping(arguments: Namespace) -> None:
    address = read_flag("HOST", values.address, arguments.address)
    timeout = read_flag("--timeout", parse_positive_duration, arguments.timeout)

    async def ask(stop: asyncio.Event) -> None:
        link = Link(Ping(), Gate(), timeout)
        began = time.monotonic()
        await link.connect(address)
        await link.run()
        print(f"{address} is an LDM, and answered in {(time.monotonic() - began) * 1000:.1f} ms")
        stop.set()

    run_until_signal(lambda stop: until(stop, ask(stop)))


class _Lister:
    def __init__(self, sites: tuple[str, ...], count: int | None, stop: asyncio.Event) -> None:
        self._sites = sites
        self._left = count
        self._stop = stop
        self.has_listed = False

    def wants(self, info: Info) -> bool:
        key = parse_key(info.identifier)
        if self._sites and key and key.volume.site not in self._sites:
            return False
        if self._left != 0:
            created = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(info.seconds))
            latency = time.time() - info.created
            feed = format_feedtype(info.feedtype)
            print(f"{created} {latency:7.1f}s {info.size:9d} {feed} {printable(info.identifier)}", flush=True)
            self.has_listed = True
            self._left = self._left and self._left - 1
        if self._left == 0:
            self._stop.set()
        return False

    def take(self, product: Product) -> None:
        self.wants(product.info)

    def too_large(self, info: Info) -> None:
        self.wants(info)


def add_watch_flags(parser: ArgumentParser) -> None:
    add_ping_flags(parser)
    parser.add_argument("--feed", default="NEXRAD2", help="the feed to ask for (default: NEXRAD2)")
    parser.add_argument(
        "--pattern", default=".*", help="only products whose names fit this POSIX extended regular expression"
    )
    add_sites_flag(parser)
    parser.add_argument("--backlog", default="1m", help="how far back to start (default: 1m)")
    parser.add_argument("--count", metavar="N", help="stop after this many products")
    parser.add_argument("--seconds", metavar="N", help="stop after this long")


def watch(arguments: Namespace) -> None:
    upstream = Upstream(
        read_flag("HOST", values.address, arguments.address),
        feed=read_flag("--feed", values.feedtype, arguments.feed),
        pattern=read_flag("--pattern", values.request_pattern, arguments.pattern),
        backlog=read_flag("--backlog", parse_duration, arguments.backlog),
        timeout=read_flag("--timeout", parse_positive_duration, arguments.timeout),
    )
    sites = read_flag("--sites", values.sites, ",".join(arguments.sites or ()))
    count = read_flag("--count", values.count, arguments.count) if arguments.count else None
    seconds = read_flag("--seconds", parse_positive_duration, arguments.seconds) if arguments.seconds else None
    granted = False
    asked = f"the feed {say_feed(upstream.feed)}"

    async def listen(request: Request, lister: _Lister) -> None:
        wanted = ProductClass(request, (max(0, int(time.time() - upstream.backlog)), 0))
        session = Subscription(wanted, lister, max_product=64 << 20, notify_only=True)
        link = Link(session, Gate(), upstream.timeout)

        def on_input() -> None:
            nonlocal granted
            if session.receiving and link.on_input is on_input:
                granted = True
                link.timeout = _SILENCE_SECONDS
                link.on_input = lambda: None
                allowed = printable(describe_specs(session.granted.specs))
                print(f"asked for {asked}; {upstream.address} will feed this host: {allowed}", file=sys.stderr)

        link.on_input = on_input
        await link.connect(upstream.address)
        await link.run()

    async def listen_to_all(stop: asyncio.Event) -> None:
        lister = _Lister(sites, count, stop)

        async def explain_silence() -> None:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), _PATIENCE_SECONDS)
            if granted and not lister.has_listed:
                others = "" if upstream.feed == ANY else "; for its other feeds, add --feed ANY"
                print(f"nothing of {asked} has come{others}", file=sys.stderr)

        explaining = asyncio.create_task(explain_silence())
        await until(stop, *(listen(request, lister) for request in requests_for(upstream, sites)))
        await explaining

    run_until_signal(listen_to_all, seconds)
    if not granted:
        raise Error(f"{upstream.address} had not answered the request yet")
