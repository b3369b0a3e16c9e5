"""`queue`: LDM's `pqmon` and `pqcat`. It reads the queue's files, so the daemon need not be running."""

import contextlib
import json
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ..config import values
from ..config.guest import with_folders_state
from ..config.settings import Config
from ..errors import ConfigError, Error
from ..ingest.upkeep import QueueStatus
from ..ldm.feedtypes import ANY, name_feed
from ..ldm.messages import Spec
from ..ldm.posix import Selector
from ..runtime.control import ControlClient
from ..runtime.logformat import printable
from ..runtime.status import as_json as as_json_value
from ..runtime.units import parse_span, say_count, say_duration, say_size
from ..store.queue import FOLDER, ProductQueue, QueueEntry
from .common import add_config_flags, load_config, read_flag

_CAT_BYTES = 4 << 20


class _Selection:
    def __init__(self, arguments: Namespace) -> None:
        feed = read_flag("--feed", values.feedtype, arguments.feed) if arguments.feed is not None else ANY
        self._selector = Selector([Spec(feed, read_flag("--pattern", values.pattern, arguments.pattern or ".*"))])
        self._since, _ = parse_span(arguments.since, None, prefix="--")
        self.is_narrowed = any(flag is not None for flag in (arguments.feed, arguments.pattern, arguments.since))
        #: Products that a running daemon dropped before they could be read, or that are damaged.
        self.missed = 0

    def entries(self, held: ProductQueue) -> Iterator[QueueEntry]:
        cursor = held.cursor(0 if self._since is None else held.inserted_since_now(self._since.timestamp()))
        while entries := cursor.read_now():
            yield from (entry for entry in entries if self._selector.selects(entry.info))
        self.missed += cursor.missed


def add_queue_flags(parser: ArgumentParser) -> None:
    add_config_flags(parser)
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--list", action="store_true", help="print a line for each product")
    output.add_argument("--cat", action="store_true", help="write the products' data to standard output")
    parser.add_argument("-f", "--feed", help="only products of this feed, such as NEXRAD2 or 'IDS|DDPLUS'")
    parser.add_argument("-p", "--pattern", help="only identifiers that fit this POSIX extended regular expression")
    parser.add_argument(
        "--since", metavar="T", help="only products inserted from this UTC time, or this long ago (10m)"
    )
    parser.add_argument("--json", action="store_true", help="print JSON; with --list, one object on each line")


def queue(arguments: Namespace) -> None:
    if arguments.cat and arguments.json:
        raise ConfigError("--cat writes the products as they are, so it cannot go with --json")
    selection = _Selection(arguments)
    config = with_folders_state(load_config(arguments))
    held = ProductQueue.look(str(config.state_path / FOLDER))
    if held is None:
        raise Error(
            f"there is no product queue in {config.state_path}; give the daemon's -c FILE or --data-dir\n"
            "a daemon keeps one only for pqact, pipe or [server], or with always = true under [queue]"
        )
    if arguments.cat:
        _cat(held, selection)
    elif arguments.list:
        _list(selection.entries(held), as_json=arguments.json)
    else:
        _summarise(held, selection, config, as_json=arguments.json)
    if selection.missed:
        raise Error(f"{say_count(selection.missed, 'product')} left the queue meanwhile, or cannot be read")


def _cat(held: ProductQueue, selection: _Selection) -> None:
    for batch in _batches(selection.entries(held)):
        for data in held.read(batch):
            if data is None:
                selection.missed += 1
            else:
                sys.stdout.buffer.write(data)


def _batches(entries: Iterable[QueueEntry]) -> Iterator[list[QueueEntry]]:
    batch: list[QueueEntry] = []
    size = 0
    for entry in entries:
        batch.append(entry)
        size += entry.wire_size
        if size >= _CAT_BYTES:
            yield batch
            batch = []
            size = 0
    yield batch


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


def _figures(state_dir: Path) -> dict[str, Any] | None:
    """The running daemon's, since only it knows the size in force and ages that no step of the clock has bent."""
    with contextlib.suppress(Error), contextlib.closing(ControlClient(state_dir)) as client:
        return client.ask("queue")
    return None


def _say_minutes(minutes: float) -> str:
    """Always in minutes, which is how LDM's operators size a queue."""
    return say_count(round(minutes), "minute") if minutes >= 1 else f"0 minutes ({say_duration(minutes * 60)})"


def _summarise(held: ProductQueue, selection: _Selection, config: Config, *, as_json: bool) -> None:
    figures = _figures(config.state_path)
    is_running = figures is not None
    if figures is None:
        limits = {"max_size": config.queue.max_size, "max_age": config.queue.max_age, "minutes_when_full": None}
        figures = as_json_value(QueueStatus.of(held)) | limits
    if selection.is_narrowed:
        sizes = [entry.info.size for entry in selection.entries(held)]
        figures |= {"matching_products": len(sizes), "matching_bytes": sum(sizes)}
    if as_json:
        print(json.dumps(figures | {"in_use": is_running}, indent=1))
        return
    limit = f" of {say_size(figures['max_size'])}" if figures["max_size"] else ""
    lines = {
        "queue": held.folder + ("" if is_running else " (no daemon that this user may ask is using it)"),
        "products": f"{figures['products']:,}",
        "size": say_size(figures["bytes"]) + limit,
        "holds": _say_minutes(figures["minutes_held"]),
    }
    if figures["minutes_when_full"]:
        lines["holds"] += f"; at this pace it has room for {say_duration(figures['minutes_when_full'] * 60)}"
    if figures["newest_age_seconds"] is not None:
        lines["newest"] = f"{say_duration(figures['newest_age_seconds'])} ago"
    if selection.is_narrowed:
        count = figures["matching_products"]
        size = figures["matching_bytes"]
        lines["matching"] = f"{say_count(count, 'product')}, {say_size(size)}"
    for name, text in lines.items():
        print(f"{name:<9} {text}")
