"""The stand-ins for pqcat and pqmon."""

import contextlib
import hashlib
import os
import time
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from ...config import values
from ...config.settings import Config
from ...errors import ConfigError, Error, describe
from ...ldm.feedtypes import name_feed
from ...ldm.messages import Spec
from ...ldm.posix import Selector, drop_leading_wildcards
from ...ldm.product import Info
from ...runtime.buffer import Data, steps_of
from ...runtime.signals import end_at_signals
from ..common import read_flag
from ..queued import QueueReader
from .ldmlog import Flags, LdmLog, as_typed, ldm_time, parse_flags, product_line, whole_number
from .target import Target

_PQCAT_USAGE = (
    "usage: pqcat [-v|-x] [-O] [-c] [-s] [-f FEED] [-p PATTERN] [-o SECONDS] [-i SECONDS] [-l LOG] [-q QUEUE] [FILE]"
)
_PQMON_USAGE = "usage: pqmon [-S] [-e] [-i SECONDS] [-l LOG] [-q QUEUE] [FILE]"
_COLUMNS = "nprods nfree  nempty      nbytes  maxprods  maxfree  minempty    maxext  "
#: The least that a product takes in the queue.
_SMALLEST_PRODUCT = 300


def read_spec(flags: Flags) -> Spec:
    feed = read_flag("-f", values.feedtype, flags.given.get("f", "ANY"))
    return Spec(feed, read_flag("-p", values.pattern, drop_leading_wildcards(flags.given.get("p") or ".*")))


@contextlib.contextmanager
def _output(flags: Flags) -> Iterator[BinaryIO]:
    """Within it, SIGTERM ends the program as Ctrl-C does."""
    end_at_signals()
    opened = open(flags.operands[0], "ab") if flags.operands else open(1, "wb")  # noqa: SIM115
    with opened, contextlib.suppress(KeyboardInterrupt):
        yield opened


def pqcat(target: Target, arguments: list[str]) -> int:
    try:
        flags = parse_flags(arguments, "cvxOs", "lpfqoi")
        log = LdmLog("pqcat", flags)
        spec = read_spec(flags)
        since = time.time() - whole_number(flags, "o", 0) if "o" in flags.given else None
        pause = max(0, whole_number(flags, "i", 0))
    except ConfigError as error:
        raise Error(f"{error}\n{_PQCAT_USAGE}") from None
    start = "TS_ZERO" if since is None else ldm_time(int(since), int(since % 1 * 1e6))
    wanted = f'{{{{{name_feed(spec.feedtype)}, "{as_typed(spec.pattern)}"}}}}'
    log.note(f"Starting Up ({os.getpgrp()}): prod_class={start} TS_ENDT {wanted}")
    count = status = 0
    try:
        target.require_own_queue(flags.given.get("q"))
        reader = QueueReader(target.load())
        with _output(flags) as output:
            # LDM does not pause once a product has come, so a long interval delays nothing there.
            for batch in reader.batches(reader.position_at(since), Selector([spec]), min(pause, 1)):
                for entry, data in reader.with_data([e for e in batch if since is None or e.info.created >= since]):
                    if "s" not in flags.given:
                        _tell_of(entry.info, data, flags, log)
                        output.writelines(steps_of(data))
                    count += 1
                output.flush()
        if "s" in flags.given:
            status = _judge_count(count, reader, log)
    except (Error, OSError) as error:
        log.error(describe(error).replace("\n", "; "))
        status = 1
    log.note("Exiting")
    log.note(f"Number of products {count}")
    return status


def _tell_of(info: Info, data: Data, flags: Flags, log: LdmLog) -> None:
    origin = f" {as_typed(info.origin)}" if "O" in flags.given else ""
    log.info(product_line(info, with_signature=log.is_debugging) + origin)
    if "c" in flags.given:
        found = hashlib.md5(usedforsecurity=False)
        for step in steps_of(data):
            found.update(step)
        if found.digest() != info.signature:
            log.error(f"signature mismatch: {info.signature.hex()} != {found.hexdigest()}")


def _judge_count(count: int, reader: QueueReader, log: LdmLog) -> int:
    held = reader.queue.usage().products
    if count == held:
        log.note("pqcat queueSanityCheck: Number of products tallied consistent with value in queue")
        return 0
    log.error("pqcat queueSanityCheck: Product count doesn't match")
    log.error(f"products tallied: {count}   Value in queue: {held}")
    return 1


class QueueFigures(NamedTuple):
    is_full: bool
    capacity: int
    size: int
    products: int
    oldest_age: float
    #: -1 if there is none.
    newest_age: float

    @classmethod
    def of(cls, config: Config) -> "QueueFigures":
        reader = QueueReader(config)
        figures = reader.figures()
        newest = figures["newest_age_seconds"]
        return cls(
            is_full=reader.queue.end_ordinal > reader.queue.usage().products,
            capacity=max(figures["max_size"] or figures["reserved_bytes"], figures["bytes"]),
            size=figures["bytes"],
            products=figures["products"],
            oldest_age=figures["minutes_held"] * 60,
            newest_age=-1 if newest is None else newest,
        )

    @property
    def slots(self) -> int:
        """Our queue has none, so this is how many products of the present mean size it has room for."""
        mean = self.size // self.products if self.products else _SMALLEST_PRODUCT
        return max(self.products, self.capacity // max(1, mean))

    def as_sizes(self) -> str:
        """No extremes are kept, so the present values stand for them."""
        least = (f"{self.oldest_age:.0f}", self.size, self.products) if self.is_full else (-1, -1, 0)
        now = (int(self.is_full), self.capacity, self.size, self.size, self.slots, self.products, self.products)
        return " ".join(map(str, (*now, f"{self.oldest_age:.0f}", f"{self.newest_age:.0f}", *least)))

    def as_row(self) -> str:
        empty = self.slots - self.products
        room = self.capacity - self.size
        regions = int(room > 0)
        now = f"{self.products:6d} {regions:5d} {empty:7d} {self.size:11d}"
        return f"{now} {self.products:9d} {regions:8d} {empty:9d} {room:9d} {self.oldest_age:.0f}"


def pqmon(target: Target, arguments: list[str]) -> int:
    try:
        flags = parse_flags(arguments, "Sevx", "lqoi")
        log = LdmLog("pqmon", flags)
        pause = max(0, whole_number(flags, "i", 0))
    except ConfigError as error:
        raise Error(f"{error}\n{_PQMON_USAGE}") from None
    note = (lambda _text: None) if "S" in flags.given else log.note
    is_extended = "e" in flags.given
    note(f"Starting Up ({os.getpgrp()})")
    status = 0
    try:
        target.require_own_queue(flags.given.get("q"))
        config = target.load()
        figures = QueueFigures.of(config)
        note(_COLUMNS + ("  age    maxbytes" if is_extended else "age"))
        with _output(flags) as output:
            while True:
                note(figures.as_row() + f" {figures.size:11d}" * is_extended)
                if "S" in flags.given:
                    output.write(f"{figures.as_sizes()}\n".encode())
                    output.flush()
                if not pause:
                    break
                time.sleep(pause)
                figures = QueueFigures.of(config)
    except (Error, OSError) as error:
        log.error(describe(error).replace("\n", "; "))
        status = 1
    note("Exiting")
    return status
