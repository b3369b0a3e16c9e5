"""`queue`: LDM's `pqmon`, `pqcat` and `ldmadmin watch`. It reads the queue's files, and needs no daemon."""

import json
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from itertools import chain
from typing import Any

from ..config import values
from ..config.guest import with_folders_state
from ..errors import ConfigError, Error
from ..ldm.feedtypes import ANY, name_feed
from ..ldm.messages import Spec
from ..ldm.posix import Selector
from ..runtime.buffer import steps_of
from ..runtime.logformat import printable
from ..runtime.units import parse_span, say_count, say_duration, say_size, say_time
from ..store.queue import QueueEntry
from .common import add_daemon_flags, read_flag
from .loading import load_config
from .queued import QueueReader

_FOLLOW_SECONDS = 0.5


def add_queue_flags(parser: ArgumentParser) -> None:
    add_daemon_flags(parser)
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--list", action="store_true", help="print a line for each product")
    output.add_argument("--cat", action="store_true", help="write the products' data to standard output")
    parser.add_argument("-f", "--feed", help="only products of this feed, such as NEXRAD2 or 'IDS|DDPLUS'")
    parser.add_argument("-p", "--pattern", help="only identifiers that fit this POSIX extended regular expression")
    parser.add_argument(
        "--since", metavar="T", help="only products inserted from this UTC time, or this long ago (10m)"
    )
    parser.add_argument("--until", metavar="T", help="only products inserted up to this time")
    parser.add_argument(
        "--follow", action="store_true", help="go on with each new product as it comes, until Ctrl-C; implies --list"
    )
    parser.add_argument("--json", action="store_true", help="print JSON; with --list, one object on each line")


def queue(arguments: Namespace) -> None:
    if arguments.cat and arguments.json:
        raise ConfigError("--cat writes the products as they are, so it cannot go with --json")
    feed = read_flag("--feed", values.feedtype, arguments.feed) if arguments.feed is not None else ANY
    selector = Selector([Spec(feed, read_flag("--pattern", values.pattern, arguments.pattern or ".*"))])
    since, until = parse_span(arguments.since, arguments.until, prefix="--")
    is_from_now = arguments.follow and not since
    if is_from_now and until and until.timestamp() < time.time():
        raise ConfigError(f"--until ({say_time(until)}) has passed, so there is nothing to follow", "add --since")
    reader = QueueReader(with_folders_state(load_config(arguments)))
    start = reader.queue.end if is_from_now else reader.position_at(since.timestamp() if since else None)
    batches = reader.batches(start, selector, _FOLLOW_SECONDS * arguments.follow, until.timestamp() if until else None)
    if arguments.cat or arguments.list or arguments.follow:
        for batch in batches:
            if arguments.cat:
                for _, data in reader.with_data(batch):
                    sys.stdout.buffer.writelines(steps_of(data))
            else:
                _list(batch, as_json=arguments.json)
            sys.stdout.flush()
            if arguments.follow and reader.missed:
                print(f"ldmingest: {_say_missed(reader)}", file=sys.stderr)
                reader.missed = 0
    else:
        figures = reader.figures()
        if any(flag is not None for flag in (arguments.feed, arguments.pattern, since, until)):
            sizes = [entry.info.size for entry in chain.from_iterable(batches)]
            figures |= {"matching_products": len(sizes), "matching_bytes": sum(sizes)}
        print(json.dumps(figures, indent=1) if arguments.json else _summary(reader.queue.folder, figures))
    if reader.missed:
        raise Error(_say_missed(reader))


def _say_missed(reader: QueueReader) -> str:
    return f"{say_count(reader.missed, 'product')} left the queue meanwhile, or cannot be read"


def _list(entries: Iterable[QueueEntry], *, as_json: bool) -> None:
    for entry in entries:
        info = entry.info
        feed = name_feed(info.feedtype)
        if as_json:
            fields = {"identifier": info.identifier, "feed": feed, "size": info.size, "sequence": info.sequence}
            times = {"created": info.created, "inserted": entry.inserted}
            print(json.dumps(fields | times | {"origin": info.origin, "signature": info.signature.hex()}))
        else:
            created = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(info.seconds))
            print(f"{created} {info.size:9d} {feed:>10} {info.sequence:6d}  {printable(info.identifier)}")


def _say_minutes(minutes: float) -> str:
    """Always in minutes, which is how LDM's operators size a queue."""
    return say_count(round(minutes), "minute") if minutes >= 1 else f"0 minutes ({say_duration(minutes * 60)})"


def _summary(folder: str, figures: dict[str, Any]) -> str:
    limit = f" of {say_size(figures['max_size'])}" if figures["max_size"] else ""
    lines = {
        "queue": folder + ("" if figures["in_use"] else " (no daemon that this user may ask is using it)"),
        "products": f"{figures['products']:,}",
        "size": say_size(figures["bytes"]) + limit,
        "holds": _say_minutes(figures["minutes_held"]),
    }
    if figures["minutes_when_full"]:
        lines["holds"] += f"; at this pace it has room for {say_duration(figures['minutes_when_full'] * 60)}"
    if figures["newest_age_seconds"] is not None:
        lines["newest"] = f"{say_duration(figures['newest_age_seconds'])} ago"
    if "matching_products" in figures:
        count = figures["matching_products"]
        size = figures["matching_bytes"]
        lines["matching"] = f"{say_count(count, 'product')}, {say_size(size)}"
    return "\n".join(f"{name:<9} {text}" for name, text in lines.items())
