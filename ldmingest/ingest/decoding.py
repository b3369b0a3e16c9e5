"""Decompresses records off the event loop: each volume's first, those of wanted sweeps, or with `verify` all."""

import asyncio

from ..config.settings import Config
from ..errors import StateLost
from ..level2.keys import EXTRA_KINDS, Key
from ..level2.messages import Contents, DecodeError, read_contents
from ..level2.records import FramingError, Record, unpack_record
from ..runtime.log import log
from ..runtime.threads import in_thread
from ..store.events import EventFilter
from .engine import Engine

_MAX_AT_ONCE = 4

#: An error means that the record is to be rejected.
Decoded = Contents | FramingError


class RecordDecoder:
    def __init__(self, engine: Engine, config: Config) -> None:
        self._engine = engine
        self._sweeps = engine.sweeps
        self._max_unpacked = config.limits.max_decompressed_size
        self._is_verifying = config.assembly.verify == "full"
        self._turns = asyncio.Semaphore(_MAX_AT_ONCE)
        if self._is_verifying:
            engine.sweeps.ask(self, [EventFilter()])

    def wants(self, key: Key) -> bool | None:
        """None if that depends on the volume's first record, which has not been stored yet."""
        if self._is_verifying:
            return True
        if not (self._sweeps.filters or key.number == 1) or key.kind in EXTRA_KINDS:
            return False
        return key.number == 1 or self._sweeps.needs(key, self._engine.assembler.find((key.volume, "")))

    async def decode(self, record: Record) -> Decoded:
        async with self._turns:
            try:
                if self._engine.holds(record.key):  # a duplicate or a conflict either way
                    return Contents()
            except (OSError, StateLost):
                pass
            try:
                return await in_thread("decode", lambda: read_contents(unpack_record(record.data, self._max_unpacked)))
            except FramingError as error:
                if self._is_verifying:
                    return error
            except DecodeError as error:
                if self._is_verifying:
                    self._engine.stats.undecodable += 1
                    detail = str(error)
                    log.warning(
                        "a record cannot be decoded, and is stored as it is", detail=detail, key=str(record.key)
                    )
            return Contents(is_spoilt=True)
