"""A job for a program, and the running program that is fed it."""

import array
import asyncio
import contextlib
import fcntl
import json
import os
import termios
from collections import deque
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ...config.sections.pqact import Pqact
from ...errors import describe
from ...ldm.product import WIRE_TEXT
from ...runtime.buffer import Buffer
from ...runtime.children import Child
from .accounts import Accounts


class Job(NamedTuple):
    label: str
    identifier: str
    argv: list[str]
    #: For standard input; None for EXEC.
    data: Buffer | None

    def pack(self) -> bytes:
        head = json.dumps([self.label, self.identifier, self.argv, self.data is not None])
        return b"".join([head.encode(), b"\n", self.data or b""])

    @classmethod
    def unpack(cls, packed: bytes) -> "Job":
        end = packed.index(b"\n")
        label, identifier, argv, has_data = json.loads(packed[:end])
        return cls(label, identifier, argv, memoryview(packed)[end + 1 :] if has_data else None)


@dataclass(slots=True)
class Shop:
    """What the lanes of one table share."""

    settings: Pqact
    directory: Path
    accounts: Accounts
    children: asyncio.Semaphore
    pipes: asyncio.Semaphore
    spawn: Callable[[Coroutine[Any, Any, None]], object]
    #: Asks the longest idle decoder to close.
    free_a_pipe: Callable[[], None]
    backlog_bytes: int = 0
    #: Programs that have all their input and have not ended yet.
    finishing: int = 0


class Program:
    """A child, and the pipe to its standard input if it has one."""

    def __init__(self, shop: Shop, job: Job, child: Child, pipe: int | None) -> None:
        self.child = child
        self.is_stuck = False
        self._shop = shop
        self._job = job
        self._pipe = pipe
        self._recent_sizes: deque[int] = deque(maxlen=4096)

    @classmethod
    async def start(cls, shop: Shop, job: Job) -> "Program | None":
        argv = [word.encode(WIRE_TEXT) for word in job.argv]
        ends: tuple[int, ...] = ()
        try:
            ends = os.pipe() if job.data is not None else ()
            child = await Child.start(argv, shop.directory, *ends[:1])
        except OSError as error:
            for end in ends:
                os.close(end)
            shop.accounts.fail(job.label, f"cannot start {job.argv[0]}: {error.strerror}", job.identifier)
            return None
        if ends:
            os.close(ends[0])
            os.set_blocking(ends[1], False)
        return cls(shop, job, child, ends[1] if ends else None)

    async def feed(self, job: Job) -> str | None:
        """Write the job's data. Return what went wrong, if anything did."""
        rest, pipe = memoryview(job.data or b""), self._pipe
        self._recent_sizes.append(0)
        try:
            while rest and pipe is not None:
                try:
                    written = os.write(pipe, rest)
                except BlockingIOError:
                    await self._writable(pipe)
                else:
                    rest = rest[written:]
                    self._recent_sizes[-1] += written
        except TimeoutError:
            self.is_stuck = True
            return f"{job.argv[0]} took nothing for {self._shop.settings.pipe_timeout:g} s and was ended"
        except OSError as error:
            return f"{job.argv[0]} stopped reading: {describe(error)}"
        except asyncio.CancelledError:
            self.child.signal()  # it has half a product, which its successor will get whole
            raise
        return None

    async def _writable(self, pipe: int) -> None:
        loop, ready = asyncio.get_running_loop(), asyncio.Event()
        loop.add_writer(pipe, ready.set)
        try:
            async with asyncio.timeout(self._shop.settings.pipe_timeout):
                await ready.wait()
        finally:
            loop.remove_writer(pipe)

    def unread_products(self) -> int:
        """How many of the products written are still in the pipe, whole or in part."""
        count, unread = 0, array.array("i", [0])
        with contextlib.suppress(OSError):
            fcntl.ioctl(self._pipe or -1, termios.FIONREAD, unread)
        for size in reversed(self._recent_sizes):
            count += unread[0] > 0
            unread[0] = max(0, unread[0] - size)
        return count

    def close_pipe(self) -> None:
        if self._pipe is not None:
            os.close(self._pipe)
            self._pipe = None

    def let_go(self, seconds: float, then: Callable[[], None], *, report: bool = True) -> None:
        """Close its input, give it `seconds` to end, and call `then` once it is reaped."""
        self.close_pipe()
        self._shop.finishing += 1

        async def watch() -> None:
            if (problem := await self.child.finish(seconds)) and report:
                self._shop.accounts.fail(self._job.label, f"{self._job.argv[0]} {problem}", self._job.identifier)
            self._shop.finishing -= 1
            then()

        self._shop.spawn(watch())
