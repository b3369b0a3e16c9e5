"""Takes the products of `ldmingest insert` from the control socket."""

import asyncio
from collections.abc import Mapping
from typing import Any

from ..config.settings import Config
from ..errors import Error
from ..ingest.health import DiskHealth
from ..ingest.intake import Intake
from ..ingest.stats import SourceStats
from ..ldm.metadata import unpack_product
from ..ldm.product import Product
from ..level2.keys import parse_key
from ..level2.records import FramingError, check_record
from ..runtime.hangs import wait_out
from ..runtime.service import Apply, Handler, Service
from ..store.queue import Protected

_POLL_SECONDS = 0.01
#: A full disk gets this long to make room before the command is told.
_TROUBLE_SECONDS = 2.0
_DUPLICATE = "it is a duplicate: the queue has had a product with the same signature"


class Inserts(Service[Config]):
    def __init__(self, config: Config, intake: Intake, health: DiskHealth, *, is_piped: bool) -> None:
        self._intake = intake
        self._health = health
        self._max_product = config.limits.max_product_size
        self._is_piped = is_piped
        self._list_if_only_source(config)

    def _list_if_only_source(self, config: Config) -> None:
        """That makes the daemon ready without any other."""
        if self._intake.queue and not (config.has_source or self._is_piped):
            self.source()

    def prepare_reload(self, old: Config, new: Config) -> Apply:
        async def apply() -> None:
            self._list_if_only_source(new)

        return apply

    def handlers(self) -> Mapping[str, Handler]:
        return {"insert": self.insert, "confirm": self.confirm}

    def source(self) -> SourceStats:
        """It is listed among the sources from the first call on."""
        stats = self._intake.engine.stats.source("insert", "push")
        stats.connected = True
        stats.detail = "taking products from ldmingest insert"
        return stats

    async def insert(self, request: dict[str, Any], payload: bytes) -> dict[str, Any]:
        intake = self._intake
        product = unpack_product(payload)
        while not intake.is_closed and (not intake.gate.is_open or intake.irreplaceable):
            self._require_working_disk()
            await asyncio.sleep(_POLL_SECONDS)
        if refusal := self._refusal(product):
            return {"refusal": refusal, "is_duplicate": refusal == _DUPLICATE}
        if intake.is_closed:
            try:
                intake.leave_for_next_start(product)
            except Protected:
                raise Error("the daemon is stopping; try again once it is back") from None
        else:
            intake.deliver(product, self.source(), once=True)
        return {"refusal": None}

    def _refusal(self, product: Product) -> str | None:
        """An insert that is acknowledged must not vanish."""
        intake = self._intake
        info = product.info
        key = parse_key(info.identifier)
        if info.size > self._max_product:
            return "it is larger than limits.max_product_size"
        if not intake.screening.is_for_queue(key):
            return "its radar is not among the daemon's sites"
        if intake.queue and intake.queue.has_signature(info.signature):
            return _DUPLICATE
        if intake.queue:
            return None
        if key is None or intake.screening.filter_reason(info, key, intake.filed):
            return (
                "the daemon has no use for it: with no pqact table and no [server] it takes only Level II records; "
                "name a record with -p, or set always = true under [queue]"
            )
        try:
            check_record(key, product.data)
        except FramingError as error:
            return f"it is not a Level II record: {error}"
        return None

    def _require_working_disk(self) -> None:
        if trouble := self._health.trouble:
            raise Error(f"the daemon cannot save anything now, so insert the files again later: {trouble}")

    async def confirm(self, request: dict[str, Any], payload: bytes) -> dict[str, Any]:
        """Answers once all that was inserted is durable, or says why it is not."""
        intake = self._intake
        # Once the intake is closed, the last checkpoint may be over.
        saving = asyncio.ensure_future(intake.queue.sync() if intake.is_closed and intake.queue else intake.durable())
        try:
            await wait_out(saving, _TROUBLE_SECONDS, self._require_working_disk)
        finally:
            saving.cancel()
        return {}
