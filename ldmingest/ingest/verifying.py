"""`verify = "full"`: decompresses records off the event loop."""

import asyncio

from ..errors import StateLost
from ..level2.messages import Contents, DecodeError, read_contents
from ..level2.records import FramingError, Record, unpack_record
from ..runtime.log import log
from ..runtime.threads import in_thread
from .engine import Engine

_MAX_AT_ONCE = 4

Verification = Contents | FramingError


class Verifier:
    def __init__(self, engine: Engine, max_unpacked: int) -> None:
        self._engine = engine
        self._max_unpacked = max_unpacked
        self._turns = asyncio.Semaphore(_MAX_AT_ONCE)

    async def verify(self, record: Record) -> Verification:
        async with self._turns:
            try:
                if self._engine.holds(record.key):  # a duplicate or a conflict either way
                    return Contents()
            except (OSError, StateLost):
                pass
            try:
                return await in_thread("verify", lambda: read_contents(unpack_record(record.data, self._max_unpacked)))
            except FramingError as error:
                return error
            except DecodeError as error:
                self._engine.stats.undecodable += 1
                log.warning(
                    "a record cannot be decoded, and is stored as it is",
                    detail=str(error),
                    key=str(record.key),
                )
                return Contents()
