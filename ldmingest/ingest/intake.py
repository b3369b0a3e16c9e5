"""The door that every source delivers to. Each product ends as stored, duplicate, filtered or rejected."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..config.settings import Config
from ..errors import StateLost
from ..ldm.feedtypes import name_feed
from ..ldm.posix import IdentifierSearch
from ..ldm.product import Inflow, Info, Product
from ..level2.keys import Key, parse_key
from ..level2.messages import Contents
from ..level2.records import FramingError, Record, check_record
from ..runtime.gate import Gate
from ..runtime.log import Verbosity, log
from ..runtime.logformat import printable
from ..runtime.problems import Area, Problems
from ..runtime.retry import Backoff, retry
from ..runtime.service import Apply, Handler, Payload, Service, StopStep
from ..runtime.threads import in_thread
from ..runtime.units import say_count, say_size
from ..store.ledger.volumes import ResumePoint
from ..store.queue import IncomingFrame, ProductQueue, Protected
from . import handoff
from .decoding import Decoded, RecordDecoder
from .engine import Engine
from .health import DiskHealth
from .inflow import QueueInflow
from .left_out import COPY, DECLINED, SAME_SIGNATURE, LeftOut
from .screening import Screening, dedup_key_of
from .stats import SourceStats

_MAX_WAITING_BYTES = 8 << 20
# Reading waits for the queue's disk before the kernel's limit on dirty pages would block the event loop.
_SYNC_BYTES = 96 << 20
_MAX_SYNCS_AWAITED = 4
_READER_POLL_SECONDS = 0.002
#: At a hurried stop, how long products that can be asked for again are still worked off.
_PATIENCE_SECONDS = 0.5
#: An older product may be about to leave the look-back, or the upstream's queue.
_FRESH_SECONDS = 60.0
#: A source's name in the ledger, and the position that it has reached.
Position = tuple[str, bytes]


@dataclass(slots=True)
class _Waiting:
    """What is still to be done for one product, in this order."""

    source: SourceStats | None = None
    #: A piece of a long product.
    write: Callable[[], None] | None = None
    #: For the queue.
    product: Product | IncomingFrame | None = None
    dedup_key: bytes = b""
    once: bool = False
    #: For assembly.
    record: Record | None = None
    info: Info | None = None
    verdict: "asyncio.Future[Decoded] | None" = None
    #: A position in the queue from which a crash would bring the record back.
    seq: int | None = None
    position: Position | None = None
    #: Someone who waits until all before this is on disk.
    waiter: "asyncio.Future[None] | None" = None
    weight: int = 4096


class Intake(Service[Config]):
    """Products go straight to the queue and the engine, unless they must wait for a check, a reader or the disk."""

    stops_at = StopStep.INTAKE

    def __init__(
        self,
        config: Config,
        engine: Engine,
        gate: Gate,
        health: DiskHealth,
        problems: Problems,
        queue: ProductQueue | None = None,
        leftover: ProductQueue | None = None,
    ) -> None:
        """`leftover` is a queue that an earlier run left, if there is none now."""
        self.engine = engine
        #: They are the daemon's. A visitor's feed may be another, and pqact and downstreams get nothing of it.
        self._keeps_resume_points = not engine.assembler.rules.is_visiting
        self.gate = gate
        self.queue = queue
        if queue:
            queue.protect_signatures()
        #: Called after each product, and when someone begins to wait for a checkpoint.
        self.on_change: Callable[[], None] = lambda: None
        #: If set, it is shown each record that is stored. The data is valid only during the call.
        self.on_record: Callable[[Record], None] | None = None
        #: Whether a pqact entry matches the product.
        self.filed: Callable[[Info], bool] = lambda info: False
        #: Told of each product that is not known to be a duplicate, and when it came.
        self.observers: list[Callable[[Info, float], None]] = []
        self.left_out = LeftOut()
        self.screening = Screening(config)
        self.is_closed = False
        #: Since the last checkpoint, a product has come that cannot be asked for again, or soon may not be.
        self.is_saving_pressing = False
        self._stats = engine.stats
        self._health = health
        self._problems = problems
        self._decoder = RecordDecoder(engine, config)
        self._positions: dict[str, bytes] = {}
        self._waiting: deque[_Waiting] = deque()
        self._waiting_bytes = self._waiting_for_queue = 0
        self._unsynced_bytes = self._syncs_awaited = 0
        self._has_waiting = asyncio.Event()
        self._waiters: list[asyncio.Future[None]] = []
        self._earlier_queue = queue or leftover
        self._catching_up: tuple[int, int] | None = None
        self._saved_position: int | None = None
        self._closed_at: int | None = None

    @property
    def is_idle(self) -> bool:
        return not self._waiting and not self._catching_up

    @property
    def irreplaceable(self) -> int:
        """How many products are only in memory, and cannot be asked for again."""
        return sum(waiting.once and (waiting.product is not None or not self.queue) for waiting in self._waiting)

    @property
    def has_unsaved(self) -> bool:
        queue = self._earlier_queue
        has_moved_on = queue is not None and self._assembled_up_to(queue) != self._saved_position
        return bool(self._positions or has_moved_on or (self.queue and self.queue.needs_sync))

    def catch_up(self, queue: ProductQueue, position: int) -> None:
        """Have `run` begin with the records from that position on that cannot be asked for again."""
        self._earlier_queue = queue
        self._saved_position = position
        if queue.count(position):
            self._catching_up = (position, queue.end)

    async def open(self) -> None:
        if queue := self._earlier_queue:
            self.catch_up(queue, await in_thread("state", handoff.saved_position, queue, self.engine.store.ledger))

    async def finish(self, hurry: asyncio.Event) -> None:
        """Nothing may be delivered after this."""
        patience = time.monotonic() + _PATIENCE_SECONDS
        while not self.is_idle:
            if hurry.is_set() and time.monotonic() > patience and not self.irreplaceable:
                break
            await asyncio.sleep(0.005)
        self.is_closed = True
        if self.queue:
            self._closed_at = self.queue.end

    def unsaved(self) -> str | None:
        count = self.irreplaceable
        return f"{say_count(count, 'product')} that cannot be asked for again" if count else None

    def handlers(self) -> Mapping[str, Handler]:
        async def tell_left_out(request: dict[str, Any], _payload: Payload) -> dict[str, Any]:
            return self.left_out.find(IdentifierSearch(request["feed"], request["text"]))

        return {"left out": tell_left_out}

    def prepare_reload(self, old: Config, new: Config) -> Apply:
        async def apply() -> None:
            self.screening = Screening(new)

        return apply

    def leave_for_next_start(self, product: Product) -> None:
        """Once it is closed, put a product into the queue only. Raises `Protected` if there is no room for it."""
        if self.queue is None:
            raise Protected
        self.queue.protect("next start", self._closed_at)
        if self.screening.is_for_queue(key := parse_key(product.info.identifier)):
            self.queue.append(product, dedup_key_of(product, key), once=True)

    def deliver(
        self, product: Product, source: SourceStats, position: Position | None = None, *, once: bool = False
    ) -> None:
        """`once` says that the source cannot be asked for the product again."""
        info = product.info
        wall = time.time()
        self._count(info, source, wall)
        self.is_saving_pressing |= once or _is_old(info, wall)
        key = parse_key(info.identifier)
        record = self._screen(product, key)
        dedup_key = b""
        seq = None
        is_unqueued = False
        if self.queue and self.screening.is_for_queue(key):
            dedup_key = dedup_key_of(product, key)
            is_unqueued = True
            if not self._waiting_for_queue:
                try:
                    seq = self._append(self.queue, product, dedup_key, once, source, is_for_assembly=bool(record))
                    is_unqueued = False
                except (OSError, StateLost, Protected):
                    pass  # `run` tries again, and reports what is wrong
        elif not record:
            self._observe(info, wall)
            if self.queue:
                self._leave_out(info, source, "of a radar that is not among the sites")
        if (
            record
            and not (is_unqueued or self._waiting or self._catching_up)
            and self._decoder.wants(record.key) is False
        ):
            try:
                self._store(record, info, source, wall, None)
                record = None
            except (OSError, StateLost):
                pass
        if record or is_unqueued:
            kept = product.copy()
            record = record and Record(record.key, kept.data)
            waiting = _Waiting(source, None, kept if is_unqueued else None, dedup_key, once, record, info)
            waiting.seq = seq
            waiting.position = position
            waiting.weight += info.size
            self._wait(waiting)
        else:
            self.pass_position(position)

    def size_limit(self, info: Info) -> int:
        return self.screening.size_limit(parse_key(info.identifier), self.queue.max_size if self.queue else 0)

    def stream(
        self, info: Info, source: SourceStats, reach: Callable[[], Position] | None = None, *, once: bool = False
    ) -> Inflow | None:
        """Like `deliver`, for a long product. None if it is a record, is over the limit, or there is no queue.

        `reach` is called once all of it has come, and gives the source's position.
        """
        if self.queue is None or parse_key(info.identifier) or info.size > self.size_limit(info):
            return None
        frame = self.queue.begin(info)

        def deliver() -> None:
            self._count(info, source, time.time())
            self._screen(Product(info, b""), None)
            self._wait(_Waiting(source, product=frame, once=once, position=reach() if reach else None))

        return QueueInflow(frame, self, deliver)

    def write_later(self, write: Callable[[], None], size: int) -> None:
        self._wait(_Waiting(write=write, weight=size))

    def note_written(self, size: int, frame: IncomingFrame | None = None) -> None:
        self._unsynced_bytes += size
        if self._unsynced_bytes > _SYNC_BYTES:
            self._unsynced_bytes = 0
            self._count_syncs(+1)
            synced = in_thread("queue", frame.start_sync) if frame else self.durable()
            synced.add_done_callback(lambda _: self._count_syncs(-1))

    def _screen(self, product: Product, key: Key | None) -> Record | None:
        if reason := self.screening.filter_reason(product.info, key, self.filed):
            self._stats.filtered[reason] += 1
        elif key is None:
            self._reject("bad_key", "not a Level II key", product.info.identifier)
        else:
            try:
                return check_record(key, product.data)
            except FramingError as error:
                self._reject("bad_framing", str(error), product.info.identifier)
        return None

    def _reject(self, reason: str, detail: str, identifier: str) -> None:
        self._stats.rejected[reason] += 1
        log.warning("product rejected", reason=reason, detail=detail, key=identifier)

    def too_large(self, info: Info, source: SourceStats, position: Position | None = None) -> None:
        key = parse_key(info.identifier)
        detail = f"{say_size(info.size)} is over the limit of {say_size(self.size_limit(info))}"
        self.refuse(info._replace(size=0), source, "too_large", detail)
        if key or self.queue:  # any other would have been of no use
            self._problems.notice(
                Area.QUEUE,
                "too large",
                what=f"The product {printable(info.identifier)} from {source.name} was skipped",
                cause=detail,
                cure=f"To take such products, {self.screening.size_cure(key)}.",
            )
        self.pass_position(position)

    def refuse(self, info: Info, source: SourceStats, reason: str, detail: str) -> None:
        """Account for a product that its source will not deliver."""
        self._count(info, source, time.time())
        self._leave_out(info, source, f"refused: {detail}")
        self._reject(reason, detail, info.identifier)

    def _count(self, info: Info, source: SourceStats, wall: float) -> None:
        source.count(info, wall)
        if Verbosity.is_debug:
            about = {"feed": name_feed(info.feedtype), "bytes": info.size, "latency": round(wall - info.created, 3)}
            log.debug("product", product=info.identifier, source=source.name, **about)

    def _leave_out(self, info: Info, source: SourceStats, reason: str) -> None:
        self.left_out.add(info, source.title, reason)
        if Verbosity.is_debug:
            log.debug("product left out", product=info.identifier, source=source.name, reason=reason)

    def wants(self, info: Info, source: SourceStats | None = None) -> bool:
        """Whether a product that the source offers would be of any use."""
        is_wanted = self._is_of_use(info)
        if source and self.queue and not is_wanted:
            self._leave_out(info, source, DECLINED)
        return is_wanted

    def _is_of_use(self, info: Info) -> bool:
        key = parse_key(info.identifier)
        screening = self.screening
        try:
            if key and not screening.filter_reason(info, key, self.filed) and not self.engine.holds(key):
                return True
        except (OSError, StateLost):
            return True
        if self.queue is None or not screening.is_for_queue(key):
            return False
        is_known = self.queue.has_had(info) if key else self.queue.is_duplicate(info)
        return not is_known and (screening.keeps_all or self.filed(info))

    def pass_position(self, position: Position | None) -> None:
        """Move a source's position, once all that came before it has been stored."""
        if position and not self.is_idle:
            self._wait(_Waiting(position=position))
        elif position:
            self._positions[position[0]] = position[1]
        self.on_change()

    def durable(self) -> "asyncio.Future[None]":
        """Bring a checkpoint forward. The future is done once all that was delivered before the call is on disk."""
        waiter = asyncio.get_running_loop().create_future()
        if self.is_idle:
            self._waiters.append(waiter)
            self.on_change()
        else:
            self._wait(_Waiting(waiter=waiter))
        return waiter

    @property
    def is_awaited(self) -> bool:
        return bool(self._waiters)

    def take_waiters(self) -> "list[asyncio.Future[None]]":
        """Those whom a checkpoint that begins now will satisfy."""
        waiters = self._waiters
        self._waiters = []
        return waiters

    def resume_point(self, source: str) -> ResumePoint | None:
        """Where the source left off in an earlier run. It blocks."""
        return self.engine.store.ledger.resume_point(source) if self._keeps_resume_points else None

    def take_resume_points(self) -> dict[str, ResumePoint]:
        positions, self._positions = self._positions, {}
        self.is_saving_pressing = False
        wall = time.time()
        points = {source: ResumePoint(position, wall) for source, position in positions.items()}
        if (queue := self._earlier_queue) and (reached := self._assembled_up_to(queue)) != self._saved_position:
            points[handoff.RESUME_NAME] = handoff.resume_point(queue, reached, wall)
            self._saved_position = reached
        return points if self._keeps_resume_points else {}

    def _assembled_up_to(self, queue: ProductQueue) -> int:
        if self._catching_up:
            return self._catching_up[0]
        end = queue.end if self._closed_at is None else self._closed_at
        return next((waiting.seq for waiting in self._waiting if waiting.seq is not None), end)

    def _append(
        self,
        queue: ProductQueue,
        product: Product | IncomingFrame,
        dedup_key: bytes,
        once: bool,
        source: SourceStats,
        *,
        is_for_assembly: bool,
    ) -> int | None:
        """Its sequence number, unless it is a duplicate."""
        entry = queue.append(product, dedup_key, once=once)
        if entry is None:
            self._stats.queue_duplicates += 1
            self._leave_out(product.info, source, COPY if dedup_key or queue.has_had(product.info) else SAME_SIGNATURE)
            return None
        source.first += not is_for_assembly and source.kind != "repair"  # a record counts once it is stored
        if self.observers:
            self._observe(entry.info, entry.inserted)
        self.note_written(entry.wire_size)
        return entry.seq

    def _count_syncs(self, change: int) -> None:
        self._syncs_awaited += change
        self.gate.hold("queue", self._syncs_awaited >= _MAX_SYNCS_AWAITED)

    def _observe(self, info: Info, wall: float) -> None:
        for observer in self.observers:
            observer(info, wall)

    def _store(self, record: Record, info: Info, source: SourceStats, wall: float, contents: Contents | None) -> None:
        if self.engine.accept(record, time.monotonic(), wall, contents, source.name):
            source.first += 1
            if self.on_record:
                self.on_record(record)
            if self.observers and not self.queue:
                self._observe(info, wall)

    def _wait(self, waiting: _Waiting) -> None:
        if waiting.record and self._decoder.wants(waiting.record.key):
            waiting.verdict = asyncio.ensure_future(self._decoder.decode(waiting.record))
        self._waiting.append(waiting)
        self._waiting_for_queue += waiting.product is not None
        self._weigh(+waiting.weight)
        self._has_waiting.set()

    def _weigh(self, change: int) -> None:
        self._waiting_bytes += change
        self.gate.hold("intake", self._waiting_bytes > _MAX_WAITING_BYTES)

    async def run(self) -> None:
        """Work off what waits, in order."""
        try:
            await self._catch_up()
            while True:
                await self._work_off()
                self._has_waiting.clear()
                await self._has_waiting.wait()
        finally:
            for waiting in self._waiting:
                if waiting.verdict:
                    waiting.verdict.cancel()

    async def _work_off(self) -> None:
        while self._waiting:
            await self._finish(self._waiting[0])
            self._weigh(-self._waiting.popleft().weight)

    async def _catch_up(self) -> None:
        if not (self._earlier_queue and self._catching_up):
            return
        self.gate.hold("catching up")  # or new products could push these out of the queue
        start, end = self._catching_up
        async for seq, product in handoff.left_behind(self._earlier_queue, start, end):
            self._catching_up = (seq, end)
            key = parse_key(product.info.identifier)
            if key and not self.screening.filter_reason(product.info, key, self.filed) and not self.engine.holds(key):
                source = self._stats.source("queue", "push")
                source.connected = True
                source.detail = "what the last run had taken and not assembled"
                source.count(product.info, time.time())
                waiting = _Waiting(source, record=self._screen(product, key), info=product.info)
                await self._finish(waiting)
        self._catching_up = None
        self.gate.hold("catching up", False)

    async def _finish(self, waiting: _Waiting) -> None:
        if waiting.write:
            await self._persist("queue", waiting.write)
        if self.queue and waiting.product:
            await self._persist("queue", lambda: self._append_waiting(waiting))
        record = waiting.record
        verdict = await waiting.verdict if waiting.verdict else None
        if record and verdict is None and self._decoder.wants(record.key) is not False:
            verdict = await self._decoder.decode(record)
        info = waiting.info
        source = waiting.source
        if record and isinstance(verdict, FramingError):
            self._reject("bad_checksum", str(verdict), str(record.key))
        elif record and info and source and not isinstance(verdict, FramingError):
            await self._persist("write", lambda: self._store(record, info, source, time.time(), verdict))
        if waiting.position:
            self._positions[waiting.position[0]] = waiting.position[1]
        if waiting.waiter:
            self._waiters.append(waiting.waiter)
        self.is_saving_pressing |= waiting.once or (info is not None and _is_old(info, time.time()))
        self.on_change()

    def _append_waiting(self, waiting: _Waiting) -> None:
        assert self.queue and waiting.product and waiting.source
        waiting.seq = self._append(
            self.queue,
            waiting.product,
            waiting.dedup_key,
            waiting.once,
            waiting.source,
            is_for_assembly=bool(waiting.record),
        )
        waiting.product = None
        self._waiting_for_queue -= 1

    async def _wait_for_room(self) -> None:
        assert self.queue
        await self.queue.sync()
        await asyncio.sleep(_READER_POLL_SECONDS)

    async def _persist(self, who: str, write: Callable[[], None]) -> None:
        async def attempt() -> None:
            while True:
                try:
                    return write()
                except Protected:
                    await self._wait_for_room()

        await retry(attempt, OSError, Backoff(), partial(self._health.failed, who))
        self._health.clear(who)


def _is_old(info: Info, wall: float) -> bool:
    return wall - info.seconds > _FRESH_SECONDS
