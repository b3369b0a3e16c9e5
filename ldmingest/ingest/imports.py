"""The door for whole files, on their way to the publisher."""

import asyncio
import errno
import os
import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from ..config.guest import tables_to_save
from ..config.settings import Config
from ..errors import Error, describe
from ..level2.keys import parse_key
from ..level2.scan import Scan
from ..runtime.hangs import wait_out
from ..runtime.log import log
from ..runtime.service import Apply, Handler, Payload, Service, StopStep
from ..runtime.threads import in_thread
from ..store.state import Role, State
from .checked import WORKSPACE, Checked, Published
from .engine import Engine
from .fetched import Fetched, describe_fetched
from .health import DiskHealth
from .publishing import Publisher

#: On the control socket. The first asks where files go.
DESCRIBE_REQUEST = "archive"
PUBLISH_REQUEST = "publish"
#: A pause for a busy disk is over sooner. Of a longer one, whoever waits for `fetch` must hear.
_LONGEST_PAUSE = 20.0


def as_request(checked: Checked) -> dict[str, Any]:
    request = checked._asdict() | {"file": checked.file.name, "scan": checked.scan and checked.scan.to_json()}
    request["part"] = request.pop("file_kind")
    return request


def _from_request(request: dict[str, Any], workspace: Path) -> Checked:
    """The fields become part of a path, so they must be such as a key on the feed could have."""
    site, stamp, number, _ = request["volume"]
    key = parse_key(f"L2-BZIP2/{site}/{stamp}/{number}/1/S/{request['version']}/0")
    file = workspace / Path(request["file"]).name
    if key is None or request["part"] not in ("", "M", "L") or file.suffix != ".checked":
        raise Error("the request names no fetched volume")
    scan = Scan.from_json(request["scan"]) if request.get("scan") else None
    return Checked(file, key.volume, key.version, request["part"], int(request["size"]), request["lack"], scan)


class Imports(Service[Config]):
    """Where backfill, `fetch` and the API hand in their files. It also saves the settings that guests obey."""

    stops_at = StopStep.SOURCES

    def __init__(self, config: Config, state: State, engine: Engine, publisher: Publisher, health: DiskHealth) -> None:
        self.workspace = Path(state.store.in_state(WORKSPACE))
        self._config = config
        self._state = state
        self._engine = engine
        self._publisher = publisher
        self._health = health
        self._is_closed = False

    async def open(self) -> None:
        try:
            await in_thread("state", self._state.save_settings, tables_to_save(self._config))
            if self._state.role is Role.OWNER and self._config.assembly.enabled:  # pqact's tree stays as LDM's would
                await in_thread("state", self._state.point_here, replace(self._config, state_dir=None).state_path)
        except OSError as error:  # no reason not to run
            log.warning("the settings for fetch and Python programs cannot be saved", detail=describe(error))

    def prepare_reload(self, old: Config, new: Config) -> Apply:
        async def apply() -> None:
            self._config = new
            await self.open()

        return apply

    async def finish(self, hurry: asyncio.Event) -> None:
        self._is_closed = True

    async def publish(self, checked: Checked, *, restore_removed: bool = False) -> Published:
        """Returns once what became of the file is on disk. At a stop it may never return."""
        fetched, is_removed = await in_thread("archive", self._describe, checked)
        if self._is_closed:
            await asyncio.Event().wait()
        self._engine.adopt(fetched, time.monotonic(), time.time(), restore_removed=restore_removed and is_removed)
        batch = await self._publisher.next_batch()
        store = self._engine.store
        row = (await in_thread("archive", store.ledger.rows_of, fetched.key[0])).get(fetched.key[1])
        if row and row.parked is not None:
            return Published(None, is_new=False, is_waiting=True)
        path = Path(store.in_data(row.path)) if row and row.path else None
        return Published(path, is_new=fetched.key in batch.published)

    def _describe(self, checked: Checked) -> tuple[Fetched, bool]:
        """And whether a file that we had of it is gone or cut short."""
        store = self._engine.store
        whole = checked.lack is None
        fetched = describe_fetched(
            store,
            str(checked.file),
            checked.volume,
            checked.version,
            file_kind=checked.file_kind,
            whole=whole,
            scan=checked.scan,
        )
        row = store.ledger.rows_of(fetched.key[0]).get(fetched.key[1])
        return fetched, row is not None and store.lacks_file_of(row)

    async def publish_for_guest(self, checked: Checked) -> Published:
        """Someone is waiting, so trouble with the disk is raised, and not waited out."""
        is_owner = self._state.role is Role.OWNER
        deadline = time.monotonic() + _LONGEST_PAUSE

        def require_working_disk() -> None:
            if self._health.is_out_of_room and not is_owner:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            if self._health.trouble and time.monotonic() > deadline:
                raise Error(
                    f"the daemon has paused its work: {self._health.trouble}" if is_owner else self._health.trouble
                )

        publishing = asyncio.ensure_future(self.publish(checked, restore_removed=True))
        try:
            return await wait_out(publishing, 1.0, require_working_disk)
        finally:
            publishing.cancel()

    async def publish_parked(self) -> None:
        """Try at once the files that wait for a folder, which may have been mended since."""
        waiting = 0
        while waiting != len(self._engine.parking):
            waiting = len(self._engine.parking)
            self._engine.retry_parked(time.monotonic())
            await self._publisher.next_batch()

    def handlers(self) -> Mapping[str, Handler]:
        return {DESCRIBE_REQUEST: self._answer_describe, PUBLISH_REQUEST: self._answer_publish}

    async def _answer_describe(self, _request: dict[str, Any], _payload: Payload) -> dict[str, Any]:
        config = self._config
        await in_thread("archive", partial(self.workspace.mkdir, exist_ok=True))  # as our user, whoever runs fetch
        return {
            "archive": asdict(config.archive),
            "data_dir": self._engine.store.data_dir,
            "layout": config.output.layout.template,
            "extras": config.output.extras != "drop",
        }

    async def _answer_publish(self, request: dict[str, Any], _payload: Payload) -> dict[str, Any]:
        published = await self.publish_for_guest(_from_request(request, self.workspace))
        return published._asdict() | {"path": published.path and str(published.path)}
