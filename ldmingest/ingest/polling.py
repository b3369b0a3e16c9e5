"""Keeps the index files of the `gr` layout true on disk. Trouble with one radar's folder holds up only its list."""

import asyncio
from collections.abc import Iterable
from pathlib import Path

from ..config.settings import Config
from ..errors import describe
from ..runtime.hangs import FolderCalls
from ..runtime.problems import Area, Problems
from ..runtime.service import Service, StopStep
from ..runtime.waiting import wait_for_wake
from ..store import polling
from ..store.events import Event, EventKind
from ..store.places import Store

_RETRY_SECONDS = 5.0
_ROOT = ""


class PollingIndex(Service[Config]):
    """With any other layout it does nothing."""

    stops_at = StopStep.OUTPUTS

    def __init__(self, store: Store, problems: Problems) -> None:
        self._store = store
        self._root = Path(store.data_dir)
        self._problems = problems
        self._calls = FolderCalls("polling")
        self._wake = asyncio.Event()
        self._refreshing = asyncio.Lock()
        self._stale: set[str] = set()
        #: The sites to name in the root's files; None until the root has been read.
        self._listed: set[str] | None = None
        self._root_is_stale = True

    def on_event(self, event: Event) -> None:
        if event.kind not in (EventKind.RECORD, EventKind.SWEEP, EventKind.PARTIAL):
            self.mark_stale([event.volume.site])

    def mark_stale(self, sites: Iterable[str]) -> None:
        """Files of these sites have come or gone."""
        if self._store.layout.is_gr:
            self._stale.update(sites)
            self._wake.set()

    async def run(self) -> None:
        while self._store.layout.is_gr:
            await self.refresh()
            await wait_for_wake(self._wake, _RETRY_SECONDS if self._stale or self._root_is_stale else None)

    async def finish(self, hurry: asyncio.Event) -> None:
        await self.refresh()

    async def refresh(self) -> None:
        """What fails is reported, and stays to be done."""
        if not self._store.layout.is_gr:
            return
        async with self._refreshing:
            try:
                await self._refresh_all()
            except OSError as error:
                self._report(polling.SITE_FILES[0], error)
            else:
                self._problems.clear(Area.WEB, polling.SITE_FILES[0])

    async def _refresh_all(self) -> None:
        has_work = self._stale or self._root_is_stale
        if has_work and not await self._calls.run(_ROOT, self._store.data_dir_is_there):
            return  # nothing may be written to a bare mount point
        if self._listed is None:  # a crash may have left any list out of date
            self._listed = set(await self._calls.run(_ROOT, polling.site_folders, self._root))
            self._stale |= self._listed
        sites = self._stale
        self._stale = set()
        self._root_is_stale |= bool(sites)
        await asyncio.gather(*(self._refresh_site(site, self._listed) for site in sites))
        if self._root_is_stale:
            await self._calls.run(_ROOT, polling.write_sites, self._root, sorted(self._listed))
            self._root_is_stale = False

    async def _refresh_site(self, site: str, listed: set[str]) -> None:
        name = f"{site}/{polling.LIST_FILE}"
        try:
            has_volumes = await self._calls.run(site, polling.write_listing, self._store, site)
        except OSError as error:
            self._stale.add(site)
            self._report(name, error)
            return
        (listed.add if has_volumes else listed.discard)(site)
        self._problems.clear(Area.WEB, name)

    def _report(self, name: str, error: OSError) -> None:
        self._problems.report(
            Area.WEB,
            name,
            what=f"the polling file {name} is out of date",
            cause=describe(error),
            cure=f"make {(self._root / name).parent} readable and writable; the file is then written by itself",
        )
