"""Takes inserted products: from the control socket, and from the inbox where they wait while no daemon answers."""

import asyncio
import contextlib
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..config.settings import Config
from ..errors import Error, ProtocolError, describe
from ..ingest.health import DiskHealth
from ..ingest.intake import Intake
from ..ingest.screening import dedup_key_of
from ..ingest.stats import SourceStats
from ..ldm.metadata import LENGTH, header_length, unpack_header
from ..ldm.product import Info, Product
from ..level2.keys import parse_key
from ..level2.records import FramingError, check_record
from ..runtime.buffer import LONG, STEP
from ..runtime.hangs import wait_out
from ..runtime.problems import Area, Problems
from ..runtime.service import Apply, Handler, Payload, Service
from ..runtime.threads import in_thread
from ..runtime.units import say_count, say_size
from ..store.queue import Protected
from .inserting import INBOX, UNFINISHED, InsertRefusal, Why, make_inbox

_POLL_SECONDS = 0.01
#: A full disk gets this long to make room before the command is told.
_TROUBLE_SECONDS = 2.0
#: Whoever leaves a product says so, unless the daemon did not answer.
_INBOX_SECONDS = 10.0
_ABANDONED_SECONDS = 86_400.0
_FILES_AT_ONCE = 500
_DUPLICATE = InsertRefusal(Why.DUPLICATE, "it is a duplicate: the queue has a product with the same signature")
_STOPPING = "the daemon is stopping; try again once it is back"


class Inserts(Service[Config]):
    def __init__(
        self, config: Config, intake: Intake, health: DiskHealth, problems: Problems, *, is_piped: bool
    ) -> None:
        self._intake = intake
        self._health = health
        self._problems = problems
        self._is_piped = is_piped
        self._inbox = Path(intake.engine.store.in_state(INBOX))
        self._emptying = asyncio.Lock()
        self._stuck: dict[Path, str] = {}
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
        return {"insert": self._insert, "confirm": self._confirm, "inbox": self._look_now}

    def source(self) -> SourceStats:
        """It is listed among the sources from the first call on."""
        stats = self._intake.engine.stats.source("insert", "push")
        stats.connected = True
        stats.detail = "taking products from ldmingest insert"
        return stats

    async def open(self) -> None:
        if self._intake.queue:
            with contextlib.suppress(OSError):  # whoever needs it tries too
                await in_thread("inbox", make_inbox, str(self._inbox))

    async def run(self) -> None:
        while True:
            await self.empty_inbox()
            await asyncio.sleep(_INBOX_SECONDS)

    async def _insert(self, _request: dict[str, Any], payload: Payload) -> dict[str, Any]:
        self._require_working_disk()
        await self.empty_inbox(only_new=True)  # what is there was inserted earlier
        if (refusal := await self._take(payload)) is None:
            return {"refusal": None}
        why = refusal.why
        return {"refusal": refusal.reason, "is_duplicate": why is Why.DUPLICATE, "is_too_large": why is Why.TOO_LARGE}

    async def _confirm(self, _request: dict[str, Any], _payload: Payload) -> dict[str, Any]:
        await self._save()
        return {}

    async def _look_now(self, _request: dict[str, Any], _payload: Payload) -> dict[str, Any]:
        await self.empty_inbox()
        return {}

    async def _take(self, payload: Payload) -> InsertRefusal | None:
        """An insert that is acknowledged must not vanish. Raises Error if nothing can be taken now."""
        intake = self._intake
        info = await _read_info(payload)
        key = parse_key(info.identifier)
        if info.size > (limit := intake.size_limit(info)):
            return InsertRefusal(
                Why.TOO_LARGE, f"it is larger than {say_size(limit)}; {intake.screening.size_cure(key)}"
            )
        if refusal := self._useless(info):
            return refusal
        if info.size > LONG and key is None:
            return await self._take_long(info, payload)
        product = Product(info, await payload.read(info.size))
        await self._wait_for_turn()
        if intake.queue and intake.queue.is_duplicate(info, dedup_key_of(product, key)):
            return _DUPLICATE
        if key and not intake.queue:
            try:
                check_record(key, product.data)
            except FramingError as error:
                return InsertRefusal(Why.OF_NO_USE, f"it is not a Level II record: {error}")
        if intake.is_closed:
            try:
                intake.leave_for_next_start(product)
            except Protected:
                raise Error(_STOPPING) from None
        else:
            intake.deliver(product, self.source(), once=True)
        return None

    def _useless(self, info: Info) -> InsertRefusal | None:
        intake = self._intake
        key = parse_key(info.identifier)
        if not intake.screening.is_for_queue(key):
            return InsertRefusal(Why.OF_NO_USE, "its radar is not among the daemon's sites")
        if not intake.queue and (key is None or intake.screening.filter_reason(info, key, intake.filed)):
            return InsertRefusal(
                Why.OF_NO_USE,
                "the daemon has no use for it: with no pqact table and no [server] it takes only Level II records; "
                "name a record with -p, or set always = true under [queue]",
            )
        return None

    async def _take_long(self, info: Info, payload: Payload) -> InsertRefusal | None:
        intake = self._intake
        inflow = intake.stream(info, self.source(), once=True)
        assert inflow is not None and intake.queue is not None
        try:
            while True:
                await self._wait_for_turn()
                if intake.is_closed:
                    raise Error(_STOPPING)
                if intake.queue.is_duplicate(info):
                    return _DUPLICATE
                if not payload.left:
                    inflow.finish()
                    return None
                inflow.write(await payload.read(STEP))
        finally:
            inflow.abandon()

    async def _wait_for_turn(self) -> None:
        """Until all earlier inserts are in the queue, where a duplicate of one is seen."""
        intake = self._intake
        while not intake.is_closed and (not intake.gate.is_open or intake.irreplaceable):
            self._require_working_disk()
            await asyncio.sleep(_POLL_SECONDS)

    def _require_working_disk(self) -> None:
        if trouble := self._health.trouble:
            raise Error(f"the daemon cannot save anything now, so insert the files again later: {trouble}")

    async def _save(self) -> None:
        """Return once all that was inserted is durable, or raise an Error that says why it is not."""
        intake = self._intake
        # Once the intake is closed, the last checkpoint may be over.
        saving = asyncio.ensure_future(intake.queue.sync() if intake.is_closed and intake.queue else intake.durable())
        try:
            await wait_out(saving, _TROUBLE_SECONDS, self._require_working_disk)
        finally:
            saving.cancel()

    async def empty_inbox(self, *, only_new: bool = False) -> None:
        """A file goes once its product is safely in the queue. One that cannot be taken stays, and is a problem."""
        async with self._emptying:
            stuck: dict[Path, str] = {}
            try:
                files = await in_thread("inbox", _waiting_files, self._inbox)
                if only_new and all(file in self._stuck for file in files):
                    return
                for at in range(0, len(files), _FILES_AT_ONCE):
                    some = files[at : at + _FILES_AT_ONCE]
                    stuck |= {file: cause for file in some if (cause := await self._take_file(file))}
                    await self._save()
                    await in_thread("inbox", _remove, [file for file in some if file not in stuck])
            except OSError as error:
                stuck[self._inbox] = describe(error)
            except Error:  # the disk's trouble is a problem already, and a stop leaves the rest for the next start
                return
            self._stuck = stuck
            self._report(stuck)

    async def _take_file(self, path: Path) -> str | None:
        """Why it has to stay, if it does."""
        try:
            with await in_thread("inbox", lambda: path.open("rb")) as file:
                size = await in_thread("inbox", os.path.getsize, path)
                refusal = await self._take(Payload(size, lambda count: in_thread("inbox", file.read, count)))
        except (OSError, ProtocolError) as error:
            return describe(error)
        return refusal.reason if refusal and refusal.why is not Why.DUPLICATE else None

    def _report(self, stuck: dict[Path, str]) -> None:
        if not stuck:
            self._problems.clear(Area.INSERT, "inbox")
            return
        path, cause = next(iter(stuck.items()))
        self._problems.report(
            Area.INSERT,
            "inbox",
            what=f"{say_count(len(stuck), 'inserted product')} cannot be taken from {self._inbox}",
            cause=f"{path.name}: {cause}",
            cure="Mend that, or delete the file. The daemon keeps trying.",
        )


async def _read_info(payload: Payload) -> Info:
    header = await payload.read(LENGTH.size)
    if len(header) == LENGTH.size:
        header += await payload.read(header_length(header) - LENGTH.size)
    info = unpack_header(header)
    if info.size != payload.left:
        raise ProtocolError("the product does not have the size that it states")
    return info


def _waiting_files(inbox: Path) -> list[Path]:
    """The oldest first. It removes those that a killed command left unfinished."""
    written: dict[Path, int] = {}
    with contextlib.suppress(FileNotFoundError):
        for file in inbox.iterdir():
            with contextlib.suppress(FileNotFoundError):
                found = file.lstat()
                if file.suffix != UNFINISHED:
                    written[file] = found.st_mtime_ns
                elif time.time() - found.st_mtime > _ABANDONED_SECONDS:
                    file.unlink()
    return sorted(written, key=written.__getitem__)


def _remove(files: list[Path]) -> None:
    for file in files:
        file.unlink(missing_ok=True)
