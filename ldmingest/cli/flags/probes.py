"""The flags of `ping` and `watch`."""

from .common import AddCommand, add_sites_flag


def add_commands(command: AddCommand) -> None:
    ping = command("ping", "probe.ping", "ask whether an LDM answers")
    watch = command("watch", "probe.watch", "list what an upstream would send, without taking the data")
    for probe in (ping, watch):
        probe.add_argument("address", metavar="HOST[:PORT]", help="the LDM server (default port: 388)")
        probe.add_argument("--timeout", default="10", help="how long to wait for an answer (default: 10 s)")
    watch.add_argument("--feed", default="NEXRAD2", help="the feed to ask for (default: NEXRAD2)")
    watch.add_argument(
        "--pattern", default=".*", help="only products whose names fit this POSIX extended regular expression"
    )
    add_sites_flag(watch)
    watch.add_argument("--backlog", default="1m", help="how far back to start (default: 1m)")
    watch.add_argument("--count", metavar="N", help="stop after this many products")
    watch.add_argument("--seconds", metavar="N", help="stop after this long")
