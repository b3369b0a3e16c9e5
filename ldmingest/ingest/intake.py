"""The door that every source delivers to. Each product ends as stored, duplicate, filtered or rejected."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from ..config.settings import Config
from ..errors import StateLost, describe
from ..ldm.feedtypes import NEXRAD2
from ..ldm.product import Info, Product
from ..level2.keys import EXTRA_KINDS, Key, parse_key
from ..level2.messages import Contents, DecodeError, read_contents
from ..level2.records import FramingError, Record, check_record, unpack_record
from ..runtime.gate import Gate
from ..runtime.log import log
from ..store.ledger import ResumePoint
from .engine import Engine
from .health import DiskHealth
from .stats import SourceStats

_MAX_WAITING_BYTES = 8 << 20
_MAX_VERIFYING = 4
_RETRY_SECONDS = 0.5

#: A source's name in the ledger, and the position that it has reached.
Position = tuple[str, bytes]


class Tap(Protocol):
    """Something that sees every product beside assembly: a pqact table."""

    def offer(self, product: Product) -> None: ...

    def wants(self, info: Info) -> bool: ...

    def progress(self) -> tuple[int, int]:
        """How many products it has been offered, and how many of those a crash could no longer undo."""


class _Waiting(NamedTuple):
    record: Record | None
    source: SourceStats | None
    position: Position | None
    verdict: "asyncio.Future[Contents | FramingError] | None" = None


class Intake:
    """Records go straight to the engine, unless they must wait for their check or for the disk."""

    def __init__(self, config: Config, engine: Engine, taps: Sequence[Tap], gate: Gate, health: DiskHealth) -> None:
        self.engine = engine
        self.gate = gate
        self.taps = taps
        #: Called after each record that is stored.
        self.on_stored: Callable[[], None] = lambda: None
        self._stats = engine.stats
        self._health = health
        self._sites = frozenset(config.sites)
        self._assembling = config.assembly.enabled
        self._drop_extras = config.output.extras == "drop"
        self._verifying = config.assembly.verify == "full"
        self._max_unpacked = config.limits.max_decompressed_size
        self._positions: dict[str, bytes] = {}
        self._waiting: deque[_Waiting] = deque()
        self._waiting_bytes = 0
        self._has_waiting = asyncio.Event()
        self._verifiers = asyncio.Semaphore(_MAX_VERIFYING)

    @property
    def is_idle(self) -> bool:
        return not self._waiting

    def deliver(self, product: Product, source: SourceStats, position: Position | None = None) -> None:
        info, wall = product.info, time.time()
        source.count(info, wall)
        key = parse_key(info.identifier)
        if self.taps and not self._is_other_site(key):
            for tap in self.taps:
                tap.offer(product)
        record = self._screen(product, key)
        if record and not (self._waiting or self._verifying):
            try:
                self._store(record, source, wall, None)
                record = None
            except (OSError, StateLost):
                pass  # the queue tries again, and reports what is wrong
        if record:
            self._enqueue(record, source, position)
        else:
            self.pass_position(position)

    def _is_other_site(self, key: Key | None) -> bool:
        return bool(key and self._sites and key.volume.site not in self._sites)

    def _filter(self, info: Info, key: Key | None) -> str | None:
        if not self._assembling:
            return "assembly_off"
        if key is None:
            return None if info.feedtype & NEXRAD2 else "other_feed"
        if self._is_other_site(key):
            return "site"
        return "extras" if self._drop_extras and key.kind in EXTRA_KINDS else None

    def _screen(self, product: Product, key: Key | None) -> Record | None:
        if reason := self._filter(product.info, key):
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
        detail = f"{info.size} bytes is over limits.max_product_size"
        self.refuse(info._replace(size=0), source, "too_large", detail)
        self.pass_position(position)

    def refuse(self, info: Info, source: SourceStats, reason: str, detail: str) -> None:
        """Account for a product that its source will not deliver."""
        source.count(info, time.time())
        self._reject(reason, detail, info.identifier)

    def wants(self, info: Info) -> bool:
        """Whether an offered product would be of any use."""
        key = parse_key(info.identifier)
        if self._is_other_site(key):
            return False
        try:
            if key and not self._filter(info, key) and not self.engine.holds(key):
                return True
            return any(tap.wants(info) for tap in self.taps)
        except (OSError, StateLost):
            return True

    def pass_position(self, position: Position | None) -> None:
        """Move a source's position, once all that came before it has been stored."""
        if position and self._waiting:
            self._enqueue(None, None, position)
        elif position:
            self._positions[position[0]] = position[1]

    def take_resume_points(self) -> dict[str, ResumePoint]:
        positions, self._positions, wall = self._positions, {}, time.time()
        return {source: ResumePoint(position, wall) for source, position in positions.items()}

    def _store(self, record: Record, source: SourceStats, wall: float, contents: Contents | None) -> None:
        if self.engine.accept(record, time.monotonic(), wall, contents):
            source.first += 1
            self.on_stored()

    def _enqueue(self, record: Record | None, source: SourceStats | None, position: Position | None) -> None:
        verdict = None
        if record:
            record = Record(record.key, bytes(record.data))
            verdict = asyncio.ensure_future(self._verify(record)) if self._verifying else None
        self._waiting.append(_Waiting(record, source, position, verdict))
        self._weigh(record, +1)
        self._has_waiting.set()

    def _weigh(self, record: Record | None, sign: int) -> None:
        self._waiting_bytes += sign * (4096 + (len(record.data) if record else 0))
        self.gate.hold("intake", self._waiting_bytes > _MAX_WAITING_BYTES)

    async def _verify(self, record: Record) -> Contents | FramingError:
        async with self._verifiers:
            try:
                if self.engine.holds(record.key):  # a duplicate or a conflict either way
                    return Contents()
            except (OSError, StateLost):
                pass
            try:
                return await asyncio.to_thread(lambda: read_contents(unpack_record(record.data, self._max_unpacked)))
            except FramingError as error:
                return error
            except DecodeError as error:
                self._stats.totals["records_undecodable"] += 1
                log.warning(
                    "a record cannot be decoded, and is stored as it is",
                    detail=str(error),
                    key=str(record.key),
                )
                return Contents()

    async def run(self) -> None:
        """Work off the queue, in order."""
        try:
            while True:
                await self._has_waiting.wait()
                self._has_waiting.clear()
                while self._waiting:
                    await self._finish(self._waiting[0])
                    self._weigh(self._waiting.popleft().record, -1)
        finally:
            for waiting in self._waiting:
                if waiting.verdict:
                    waiting.verdict.cancel()

    async def _finish(self, waiting: _Waiting) -> None:
        record, source, position, _ = waiting
        verdict = await waiting.verdict if waiting.verdict else None
        if record and isinstance(verdict, FramingError):
            self._reject("bad_checksum", str(verdict), str(record.key))
        elif record and source and not isinstance(verdict, FramingError):
            while True:
                try:
                    self._store(record, source, time.time(), verdict)
                    break
                except OSError as error:
                    self._health.report("write", f"{describe(error)} (writing in {self.engine.store.state_dir})")
                    await asyncio.sleep(_RETRY_SECONDS)
            self._health.report("write", None)
        if position:
            self._positions[position[0]] = position[1]
