"""A running program, and the pipe to its standard input."""

import array
import asyncio
import fcntl
import os
import termios
from pathlib import Path

from ...errors import describe
from ...ldm.product import WIRE_TEXT
from ...runtime.buffer import Buffer, Data, LongData
from ...runtime.children import Child
from ...runtime.threads import in_thread
from ...runtime.units import say_duration


class Program:
    def __init__(self, child: Child, pipe: int | None) -> None:
        self.child = child
        self.is_stuck = False
        self.bytes_written = 0
        self._pipe = pipe

    @classmethod
    async def start(cls, words: list[str], directory: Path, piped: bool, label: str | None) -> "Program":
        """Its error output is logged under the entry's label, or else shares ours. Raises OSError or ValueError."""
        ends: tuple[int, ...] = os.pipe() if piped else ()
        try:
            argv = [word.encode(WIRE_TEXT) for word in words]
            about = {"entry": label, "program": words[0]} if label else None
            child = await Child.start(argv, directory, *ends[:1], about=about)
        except BaseException:
            for end in ends:
                os.close(end)
            raise
        if ends:
            os.close(ends[0])
            os.set_blocking(ends[1], False)
        return cls(child, ends[1] if ends else None)

    async def feed(self, data: Data, timeout: float) -> str | None:
        """Return what went wrong, if anything did."""
        try:
            if isinstance(data, LongData):
                steps = data.steps()
                while (step := await in_thread("pqact", next, steps, None)) is not None:
                    await self._write(step, timeout)
            else:
                await self._write(data, timeout)
        except TimeoutError:
            self.is_stuck = True
            return f"took nothing for {say_duration(timeout)} and was ended"
        except OSError as error:
            return f"stopped reading: {describe(error)}"
        except asyncio.CancelledError:
            self.child.signal()  # it has half a product, which its successor will get whole
            self.close_pipe()
            raise
        return None

    async def _write(self, data: Buffer, timeout: float) -> None:
        rest = memoryview(data)
        pipe = self._pipe
        while rest and pipe is not None:
            try:
                written = os.write(pipe, rest)
            except BlockingIOError:
                await _writable(pipe, timeout)
            else:
                rest = rest[written:]
                self.bytes_written += written

    async def end(self, seconds: float, problem: str | None = None) -> str | None:
        """Give it that long to exit. Return what went wrong, if anything did; `problem` is what `feed` has said."""
        ending = await self.child.finish(seconds)
        says_more = not self.is_stuck and (self.child.status or 0) > 0
        cause = ending if says_more else problem or ending
        return cause and cause + self.child.last_words(1)

    def bytes_read(self) -> int:
        unread = array.array("i", [0])
        if self._pipe is not None:
            fcntl.ioctl(self._pipe, termios.FIONREAD, unread)
        return self.bytes_written - unread[0]

    def close_pipe(self) -> None:
        if self._pipe is not None:
            os.close(self._pipe)
            self._pipe = None


async def _writable(pipe: int, timeout: float) -> None:
    loop = asyncio.get_running_loop()
    ready = asyncio.Event()
    loop.add_writer(pipe, ready.set)
    try:
        async with asyncio.timeout(timeout):
            await ready.wait()
    finally:
        loop.remove_writer(pipe)
