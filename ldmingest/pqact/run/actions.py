"""Carries out the entries that match a product, in the order of the file."""

import asyncio
import os
from collections import deque
from collections.abc import Callable
from pathlib import Path

from ...errors import describe
from ...ldm.product import WIRE_TEXT, Info, Product
from ...runtime.log import log
from ..language.conf import FILE_ACTIONS, Conf, Match
from ..language.safety import safe_command, safe_file
from .accounts import Accounts
from .claims import Claims, named_paths
from .dispatch import Dispatcher
from .files import FileJob, Files
from .payload import payload
from .programs import Job

_FILE_BATCH = 64
_RETRY_SECONDS = 0.5


class Planner:
    """Turns a match into the path or the command that it stands for."""

    def __init__(self, directory: Path, state_dir: Path) -> None:
        self.directory, self._state_dir = (os.fsencode(p.resolve()).decode(WIRE_TEXT) for p in (directory, state_dir))

    def plan(self, match: Match, info: Info) -> list[str]:
        """A file action's path alone, or a command's words. Raises ValueError if it is refused."""
        words = match.entry.arguments.expand(match.groups, info)
        if not words:
            raise ValueError("the arguments came out empty")
        if match.entry.action in FILE_ACTIONS:
            return [safe_file(words[-1], self.directory, self._state_dir)]
        return safe_command(words)


class Actions:
    def __init__(
        self,
        planner: Planner,
        dispatcher: Dispatcher,
        accounts: Accounts,
        wait_limit: float,
        report_trouble: Callable[[str | None], None],
    ) -> None:
        self.files = Files()
        #: Since when the worker thread has been writing files, if it is.
        self.writing_since: float | None = None
        self.awaits_child = False
        self.stopping = asyncio.Event()
        self._planner = planner
        self._dispatcher = dispatcher
        self._accounts = accounts
        self._wait_limit = wait_limit
        self._report_trouble = report_trouble
        self._file_jobs: deque[FileJob] = deque()
        self._claims = Claims(planner.directory)

    @property
    def has_full_batch(self) -> bool:
        return len(self._file_jobs) >= _FILE_BATCH

    async def perform(self, conf: Conf, product: Product) -> None:
        """File actions may still be queued on return; `write_files` ends them."""
        unfinished_wait: str | None = None
        for match in conf.matches(product.info):
            entry, identifier = match.entry, product.info.identifier
            self._accounts[entry.label].matches += 1
            if entry.action == "NOOP":
                continue
            try:
                words = self._planner.plan(match, product.info)
                is_piped = entry.action not in (*FILE_ACTIONS, "EXEC")
                data = payload(entry.action, entry.options, product) if is_piped else None
            except ValueError as error:
                self._accounts.fail(entry.label, str(error), identifier)
                continue
            if self._claims and entry.action != "EXEC":
                await self._respect_claims([path for path in named_paths(words) if "/" in path] if is_piped else words)
            if entry.action in FILE_ACTIONS:
                self._file_jobs.append(FileJob(entry, words[0], product))
                continue
            await self.write_files()
            # A later EXEC may need what a slow `-wait` makes, so it queues behind it.
            name = (not is_piped and unfinished_wait) or self._dispatcher.lane_name(entry, words)
            is_behind = self._is_busy(name)
            lane = self._dispatcher.submit(name, Job(entry.label, identifier, words, data))
            if (
                lane
                and "wait" in entry.options
                and (is_behind or not await self._wait_for(lane.idle, self._wait_limit))
            ):
                unfinished_wait = name
                log.warning("EXEC -wait is past wait_limit; actions on other files go ahead", entry=entry.label)
            if name == unfinished_wait:
                self._claims.add(name, words)

    def _is_busy(self, lane: str) -> bool:
        return lane in self._dispatcher.lanes and not self._dispatcher.lanes[lane].idle.is_set()

    async def _respect_claims(self, paths: list[str]) -> None:
        """Wrong content is worse than late content, so here the table waits as LDM's would."""
        for lane in self._claims.holders(paths):
            await self.write_files()
            if self._is_busy(lane):
                await self._wait_for(self._dispatcher.lanes[lane].idle, None)
        for lane in self._claims.lanes():
            if not self._is_busy(lane):
                self._claims.release(lane)

    async def _wait_for(self, done: asyncio.Event, seconds: float | None) -> bool:
        waits = [asyncio.ensure_future(event.wait()) for event in (done, self.stopping)]
        self.awaits_child = True
        try:
            await asyncio.wait(waits, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self.awaits_child = False
            for wait in waits:
                wait.cancel()
        return done.is_set()

    async def write_files(self) -> None:
        while self._file_jobs:
            self.writing_since = asyncio.get_running_loop().time()
            failed, full = await asyncio.to_thread(self.files.write, self._file_jobs)
            self.writing_since = None
            for job, detail in failed:
                self._accounts.fail(job.entry.label, detail, job.product.info.identifier)
            self._report_trouble(f"{describe(full)} (writing {self._file_jobs[0].path})" if full else None)
            if full:
                await asyncio.sleep(_RETRY_SECONDS)
