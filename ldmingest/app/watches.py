"""The services that look after the daemon itself: its log, its event loop, its state, its socket and LDM's queue."""

import asyncio
import contextlib
import socket
from collections.abc import Callable, Mapping
from concurrent import futures
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from ..config.settings import Config
from ..errors import StateLost, describe
from ..ingest.health import HUNG_DISK_CURE
from ..runtime import log as logging
from ..runtime.control import ControlServer
from ..runtime.loop import TimedLoop, Turns
from ..runtime.problems import Area, Problems, Trouble
from ..runtime.retry import Backoff, retry
from ..runtime.service import Apply, Handler, Payload, Service
from ..runtime.status import Metric, MetricsOnly, Report, Status
from ..runtime.threads import in_thread, start_in_thread
from ..runtime.units import say_duration
from ..runtime.waiting import wait_for_look
from ..store.state import Role, State
from ..store.takeover import TakeoverStage, change_mark, read_takeover
from ..web.status import serve_while_waiting

_STANDING_IN_SECONDS = 0.05
_RECALL_SECONDS = 0.2
_HUNG_SECONDS = 5.0
_CONTROL_RETRY_SECONDS = 10.0


@dataclass(frozen=True, slots=True)
class _LogStatus(Status):
    dropped: Annotated[int, Metric("log_lines_dropped_total", "Log lines that could not be written.")]


class LogWatch(Service[Config]):
    reloads = ("log",)

    def __init__(self, config: Config, problems: Problems) -> None:
        self._file = config.log.file
        self._problems = problems
        self._file_trouble: list[Trouble] = []

    def handlers(self) -> Mapping[str, Handler]:
        async def reopen(_request: dict[str, Any], _payload: Payload) -> dict[str, Any]:
            await self.open_file()
            return {"failure": next((trouble.cause for trouble in self._file_trouble), None)}

        return {"reopen log": reopen}

    async def open_file(self) -> None:
        try:
            if self._file:
                await in_thread("log", logging.send_to_file, self._file)
            self._file_trouble = []
        except OSError as error:
            what = "The log's file cannot be opened, so lines go where they went before."
            self._file_trouble = [Trouble("file", what, describe(error), "Mend its folder, and reload.")]

    async def run(self) -> None:
        cure = "Mend the program that reads the log, or send the log to a file."
        blocked = Trouble("output", "Log lines are being thrown away.", "nothing reads the daemon's output", cure)
        while writer := logging.background_writer():
            self._problems.show_only(Area.LOG, self._file_trouble + [blocked] * writer.is_blocked)
            await wait_for_look()

    def prepare_reload(self, old: Config, new: Config) -> Apply | None:
        async def apply() -> None:
            if new.log.file not in (None, self._file):  # the first stream is gone, so a file stays until a restart
                self._file = new.log.file
                await self.open_file()
            if new.log != old.log:
                logging.configure(new.log.level, new.log.format)

        return apply

    def status(self) -> Report:
        writer = logging.background_writer()
        return {"log": MetricsOnly([_LogStatus(writer.dropped if writer else 0)])}


@dataclass(frozen=True, slots=True)
class _LoopStatus(Status):
    longest_stall: Annotated[float, Metric("longest_stall_seconds", "The event loop's longest delay.")]


class LoopWatch(Service[Config]):
    """The event loop appends to files in the state directory, so a disk that hangs at that moment stops the loop.

    A thread notices that, reports it, and answers HTTP with a loop of its own for as long as it lasts.
    """

    def __init__(self, state_dir: str, http: socket.socket | None, problems: Problems) -> None:
        self._state_dir = state_dir
        self._http = http
        self._problems = problems
        loop = asyncio.get_running_loop()
        self._turns = loop.turns if isinstance(loop, TimedLoop) else None

    async def run(self) -> None:
        if not self._turns:
            return
        self._turns.longest = 0.0  # a start is no stall
        ended: futures.Future[None] = futures.Future()
        start_in_thread("loop watch", self._stand_by, self._turns, ended)
        try:
            await asyncio.Event().wait()
        finally:
            ended.set_result(None)

    def _stand_by(self, turns: Turns, ended: futures.Future[None]) -> None:
        """It counts its own waits and not the turn's age, since we may have been stopped together with the loop."""
        seen: list[float | None] = []
        while not futures.wait([ended], _HUNG_SECONDS / 2).done:
            seen = [*seen[-2:], began := turns.began]
            if began is not None and seen == [began] * 3:
                asyncio.run(self._stand_in(turns, began))

    async def _stand_in(self, turns: Turns, began: float) -> None:
        self._problems.report(
            Area.DISK,
            "event loop",
            what=f"The daemon is held up, most likely by the disk of {self._state_dir}, so nothing is being read",
            cause=f"a call has not returned for over {say_duration(_HUNG_SECONDS)}",
            cure=HUNG_DISK_CURE,
            pauses_reading=True,
        )
        async with serve_while_waiting(self._http, self._problems, is_alive=False):
            while turns.began == began:
                await asyncio.sleep(_STANDING_IN_SECONDS)
        self._problems.clear(Area.DISK, "event loop")

    def status(self) -> Report:
        return {"loop": MetricsOnly([_LoopStatus(self._turns.longest if self._turns else 0.0)])}


class StateWatch(Service[Config]):
    """Notices that the state directory has gone, and for a guest, that someone wants it back."""

    def __init__(self, state: State, on_recall: Callable[[], None]) -> None:
        self._state = state
        self._on_recall = on_recall

    async def run(self) -> None:
        is_guest = self._state.role is Role.GUEST
        while await in_thread("state", self._state.is_intact):
            if is_guest and await in_thread("state", self._state.is_recalled):
                self._on_recall()
            await wait_for_look(seconds=_RECALL_SECONDS if is_guest else None)
        raise StateLost(f"the state directory {self._state.store.state_dir} was deleted or replaced")


class OldQueueWatch(Service[Config]):
    """After a take-over, LDM's own pqinsert goes on exiting 0, though nothing reads what it inserts."""

    def __init__(self, state_dir: Path, problems: Problems) -> None:
        self._state_dir = state_dir
        self._problems = problems

    async def run(self) -> None:
        while (taken := await in_thread("state", read_takeover, self._state_dir)) and taken.stage is TakeoverStage.DONE:
            mark = None
            with contextlib.suppress(OSError):
                mark = await in_thread("old queue", change_mark, taken.ldm_queue)
            if mark in (None, taken.queue_mark):
                self._problems.clear(Area.INSERT, "old queue")
            else:
                stand_ins = str(Path(taken.ldmd_conf).parent.parent / "stand-ins")
                self._problems.report(
                    Area.INSERT,
                    "old queue",
                    what=f"LDM's old queue {taken.ldm_queue} has changed since the take-over, and nothing reads it",
                    cause="a script or cron job still runs LDM's own pqinsert, another of its programs, or LDM itself",
                    cure=f"Have it call the stand-ins that `{self._problems.command('ldm-tools', stand_ins)}` writes. "
                    f"Then bring its products over with `{taken.command}`",
                )
            await wait_for_look()


class ControlSocket(Service[Config]):
    def __init__(self, server: ControlServer, state_dir: Path, problems: Problems) -> None:
        self._server = server
        self._state_dir = state_dir
        self._problems = problems

    async def run(self) -> None:
        serve = partial(self._server.serve, self._state_dir, lambda: self._problems.clear(Area.CONFIG, "control"))
        await retry(serve, OSError, Backoff(_CONTROL_RETRY_SECONDS), self._report)

    def _report(self, error: OSError) -> None:
        self._problems.report(
            Area.CONFIG,
            "control",
            what="Commands such as insert and reload cannot reach the daemon.",
            cause=f"no socket can be made in the state directory: {describe(error)}",
            cure="Put state_dir on a local file system that has room.",
        )
