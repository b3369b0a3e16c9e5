"""The line of pictures to draw, and the worker process that draws them. It is started at need and ends when idle."""

import asyncio
import itertools
import pickle
import signal
import socket
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import describe
from ...runtime.children import Child
from ...runtime.commands import own_command
from ...runtime.problems import Area, Problems
from ...runtime.units import say_duration
from .orders import LENGTH, NoPicture, Order, Picture, Reason, Size

_WORKER = (sys.executable, "-m", "ldmingest.web.picture.worker")
#: The worker starts here, so that it runs this copy of the package and nothing from the user's folder.
_PACKAGE_HOME = Path(__file__).parents[3]
#: Fewer than the server has connections, so that some are left for the rest.
_MAX_WAITING = 100
_IDLE_SECONDS = 60.0
_DRAWING_SECONDS = 30.0
_PROBLEM = "pictures"


class LineIsFull(Exception):
    pass


@dataclass(order=True, slots=True)
class _Waiting:
    #: Someone is looking at a large picture, so those go first.
    is_thumbnail: bool
    turn: int
    order: Order = field(compare=False)
    answer: "asyncio.Future[Picture | NoPicture]" = field(compare=False)


class Painter:
    def __init__(
        self,
        problems: Problems,
        command: Sequence[str] = _WORKER,
        idle_seconds: float = _IDLE_SECONDS,
        drawing_seconds: float = _DRAWING_SECONDS,
    ) -> None:
        self._problems = problems
        self._command = command
        self._idle_seconds = idle_seconds
        self._drawing_seconds = drawing_seconds
        self._line: asyncio.PriorityQueue[_Waiting] = asyncio.PriorityQueue(_MAX_WAITING)
        self._turns = itertools.count()
        self._worker: _Worker | None = None
        self.drawn = self.failed = self.refused = 0

    @property
    def waiting(self) -> int:
        return self._line.qsize()

    @property
    def has_worker(self) -> bool:
        return self._worker is not None

    def draw(self, order: Order) -> "asyncio.Future[Picture | NoPicture]":
        """Raises LineIsFull."""
        if self._line.full():
            self.refused += 1
            raise LineIsFull
        answer = asyncio.get_running_loop().create_future()
        self._line.put_nowait(_Waiting(order.size is Size.THUMBNAIL, next(self._turns), order, answer))
        return answer

    async def run(self) -> None:
        try:
            while True:
                waiting = await self._next_in_line()
                answer = await self._fill(waiting.order)
                if not waiting.answer.done():
                    waiting.answer.set_result(answer)
        finally:
            await self._end_worker()

    async def _next_in_line(self) -> _Waiting:
        try:
            async with asyncio.timeout(self._idle_seconds):
                return await self._line.get()
        except TimeoutError:
            await self._end_worker()
            self._problems.clear(Area.WEB, _PROBLEM)
        return await self._line.get()

    async def _fill(self, order: Order) -> Picture | NoPicture:
        try:
            async with asyncio.timeout(self._drawing_seconds):
                if self._worker is None or self._worker.has_ended:
                    await self._end_worker()
                    self._worker = await _Worker.start(self._command)
                answer = await self._worker.ask(order)
        except TimeoutError:
            await self._end_worker()
            answer = NoPicture(Reason.FAILED, f"drawing took over {say_duration(self._drawing_seconds)}")
        except (OSError, EOFError) as error:
            ending = await self._end_worker(grace=1.0)
            answer = NoPicture(Reason.FAILED, f"the process that draws {ending or f'failed: {describe(error)}'}")
        self._note(order, answer)
        return answer

    def _note(self, order: Order, answer: Picture | NoPicture) -> None:
        if isinstance(answer, Picture):
            self.drawn += 1
            self._problems.clear(Area.WEB, _PROBLEM)
        elif answer.reason is Reason.FAILED:
            self.failed += 1
            self._problems.report(
                Area.WEB,
                _PROBLEM,
                what=f"a picture of {Path(order.path).name} could not be drawn",
                cause=answer.detail,
                cure=f"`{own_command('inspect', order.path)}` shows whether the file is at fault; ingest goes on",
            )

    async def _end_worker(self, grace: float = 0.0) -> str | None:
        worker = self._worker
        self._worker = None
        return await worker.end(grace) if worker else None


class _Worker:
    def __init__(self, child: Child, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._child = child
        self._reader = reader
        self._writer = writer

    @classmethod
    async def start(cls, command: Sequence[str]) -> "_Worker":
        ours, theirs = socket.socketpair()
        with theirs:
            try:
                child = await Child.start(command, _PACKAGE_HOME, stdin=theirs.fileno())
            except BaseException:
                ours.close()
                raise
        return cls(child, *await asyncio.open_connection(sock=ours))

    @property
    def has_ended(self) -> bool:
        return self._child.status is not None

    async def ask(self, order: Order) -> Picture | NoPicture:
        packed = pickle.dumps(order)
        self._writer.write(LENGTH.pack(len(packed)) + packed)
        (length,) = LENGTH.unpack(await self._reader.readexactly(LENGTH.size))
        answer: Picture | NoPicture = pickle.loads(await self._reader.readexactly(length))
        return answer

    async def end(self, grace: float) -> str | None:
        """Return how it ended, if it did so by itself within `grace` seconds."""
        status = await self._child.wait(grace) if grace else None
        self._child.signal(signal.SIGKILL)
        self._writer.close()
        await self._child.wait(1.0)  # no longer, for one that is stuck in a file system
        if status is None:
            return None
        return f"was ended by signal {-status}" if status < 0 else f"exited with status {status}"
