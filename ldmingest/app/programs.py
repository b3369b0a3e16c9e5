"""Keeps the programs of `[[exec]]` running."""

import asyncio
import contextlib
import os
import shlex
import signal
import time
from dataclasses import dataclass
from pathlib import Path

from ..config.sections import Exec
from ..config.settings import Config
from ..errors import Error, describe
from ..runtime.children import Child
from ..runtime.hangs import has_returned
from ..runtime.log import log
from ..runtime.problems import Area, Problems
from ..runtime.processes import all_processes, process_facts
from ..runtime.retry import Backoff, retry
from ..runtime.secrets import redact
from ..runtime.service import Apply, Service, StopStep
from ..runtime.status import Report, Status
from ..runtime.threads import in_thread

#: One that has run for this long is well again.
_HEALTHY_SECONDS = 60.0
_END_SECONDS = 5.0
_BACKGROUND_SECONDS = 2.0
#: It holds the state directory and the program's subject. That shows what is left after a crash or in the background.
_MARK = b"_LDMINGEST_EXEC"


@dataclass(slots=True)
class ProgramStatus(Status):
    program: str
    running: bool = False
    starts: int = 0


class _Kept:
    def __init__(self, settings: Exec, config: Config, subject: str, problems: Problems) -> None:
        self.settings = settings
        self.status = ProgramStatus(redact(shlex.join(settings.run)))
        self._directory = settings.directory or config.data_dir
        self._mark = _mark_of(config.state_path) + os.fsencode(f"{subject}\n")
        self._subject = subject
        self._problems = problems
        self._backoff = Backoff(1.0, _HEALTHY_SECONDS)
        self._starting: asyncio.Future[Child] | None = None
        self._task = asyncio.create_task(retry(self._run_once, Error, self._backoff, self._report))

    async def _run_once(self) -> None:
        self._starting = asyncio.ensure_future(
            Child.start(self.settings.run, self._directory, variables={_MARK: self._mark})
        )
        try:
            child = await asyncio.shield(self._starting)
        except OSError as error:
            raise Error(f"it cannot be started: {describe(error)}") from None
        self.status.starts += 1
        self.status.running = True
        log.info("program started", program=self.status.program)
        ending = asyncio.ensure_future(self._wait_for_end(child))
        try:
            if not await has_returned(ending, _HEALTHY_SECONDS):
                self._backoff.reset()
                self._problems.clear(Area.EXEC, self._subject)
            await ending
        finally:
            ending.cancel()
        self.status.running = False
        if failure := await child.finish(0):
            raise Error(f"it {failure}")
        if self.settings.restart == "always":
            raise Error("it exited with status 0", 'if it is meant to end, set restart = "on-failure" in its [[exec]]')
        self._problems.clear(Area.EXEC, self._subject)

    async def _wait_for_end(self, child: Child) -> None:
        """A program that has put itself into the background is still running."""
        await child.wait_for_group()
        while left := await in_thread("exec", _marked, self._mark):
            while any(map(process_facts, left)):
                await asyncio.sleep(_BACKGROUND_SECONDS)

    def _report(self, error: Error) -> None:
        cure = error.cure or "run it by hand as the daemon's user, and look for its words in the log"
        self._problems.report(
            Area.EXEC,
            self._subject,
            what=f"The program {self.status.program} does not stay running",
            cause=error.cause,
            cure=f"The daemon starts it again; {cure}.",
        )

    async def end(self) -> None:
        self._task.cancel()
        self._problems.clear(Area.EXEC, self._subject)
        if self._starting:
            with contextlib.suppress(OSError):
                await (await self._starting).end_group(_END_SECONDS)
            await in_thread("exec", _end_marked, self._mark)


class Programs(Service[Config]):
    stops_at = StopStep.SOURCES
    reloads = ("exec",)

    def __init__(self, config: Config, problems: Problems) -> None:
        self._config = config
        self._problems = problems
        self._kept: list[_Kept] = []
        self._made = 0

    async def open(self) -> None:
        await in_thread("exec", _end_marked, _mark_of(self._config.state_path))  # or each would run twice

    async def run(self) -> None:
        try:
            await self._use(self._config)
            await asyncio.Future()
        finally:  # also before a re-exec, whose next life starts them anew
            await self._end(self._kept)

    async def _use(self, config: Config) -> None:
        """A program whose settings are unchanged goes on running."""
        wanted = [settings for settings in config.exec if settings.enabled]
        leaving = []
        for kept in self._kept:
            if kept.settings in wanted:
                wanted.remove(kept.settings)
            else:
                leaving.append(kept)
        await self._end(leaving)
        for settings in wanted:
            self._made += 1
            subject = f"{Path(settings.run[0]).name} {self._made}"
            self._kept.append(_Kept(settings, config, subject, self._problems))

    async def _end(self, leaving: list[_Kept]) -> None:
        self._kept = [kept for kept in self._kept if kept not in leaving]
        await asyncio.gather(*(kept.end() for kept in leaving))

    async def finish(self, hurry: asyncio.Event) -> None:
        await self._end(self._kept)

    def prepare_reload(self, old: Config, new: Config) -> Apply:
        return lambda: self._use(new)

    def status(self) -> Report:
        return {"exec": [kept.status for kept in self._kept]}


def _mark_of(state_dir: Path) -> bytes:
    return os.fsencode(state_dir) + b"\n"


def _marked(mark: bytes) -> list[int]:
    """The processes whose mark begins like that. It blocks."""
    variable = b"\0%b=%b" % (_MARK, mark)
    others = (process for process in all_processes() if process.group != os.getpgrp())
    return [process.id for process in others if variable in b"\0" + process.read("environ")]


def _end_marked(mark: bytes) -> None:
    """It blocks."""
    for number in (signal.SIGTERM, signal.SIGKILL):
        left = _marked(mark)
        for process in left:
            with contextlib.suppress(OSError):
                os.kill(process, number)
        deadline = time.monotonic() + _END_SECONDS
        while any(map(process_facts, left)) and time.monotonic() < deadline:
            time.sleep(0.02)
