"""What a program writes to its standard error. Each line goes into our log, and the last ones explain a failure."""

import asyncio
import contextlib
import os
import subprocess
from collections.abc import Mapping
from typing import ClassVar

from .log import log
from .logformat import printable
from .secrets import redact
from .threads import start_in_thread

_READ_BYTES = 1 << 16
_KEPT_BYTES = 8192
_LOGGED_CHARACTERS = 2000
_SHOWN_CHARACTERS = 600
#: A program that floods the log would push our own lines out of it, and keep the event loop from its work.
_LINES_A_SECOND = 500
_FLOOD_PAUSE_SECONDS = 0.01
#: Of pipes that something in the background holds open after their program has ended.
_MOST_LINGERING = 256


class ErrorOutput:
    """Give `descriptor` to the program as its standard error, and call `begin` whether or not it has started."""

    _open: ClassVar[dict["ErrorOutput", None]] = {}

    def __init__(self, about: Mapping[str, str]) -> None:
        """Each line is logged with the fields of `about`. Raises OSError."""
        self._reading, writing = os.pipe()
        self.descriptor = _deaf_to_sigpipe(writing)
        self._about = about
        self._loop = asyncio.get_running_loop()
        #: It is done once nothing more can come.
        self.ended: asyncio.Future[None] = self._loop.create_future()
        self._unfinished = self._tail = b""
        self._second_began = 0.0
        self._logged = self._not_logged = 0
        self._is_lingering = False

    @classmethod
    def count_open(cls) -> int:
        return len(cls._open)

    @classmethod
    def leave_all(cls) -> None:
        """Before this event loop ends. Programs that go on running must still have a reader."""
        for output in cls._of_this_loop():
            output._leave()

    @classmethod
    def leave_oldest(cls) -> bool:
        """Free a descriptor. Return whether there was one to free."""
        oldest = cls._of_this_loop()[:1]
        for output in oldest:
            output._leave()
        return bool(oldest)

    @classmethod
    def _of_this_loop(cls) -> list["ErrorOutput"]:
        loop = asyncio.get_running_loop()
        return [output for output in list(cls._open) if output._loop is loop]

    def begin(self) -> None:
        os.close(self.descriptor)
        os.set_blocking(self._reading, False)
        self._open[self] = None
        self._listen()

    def last_lines(self, count: int) -> str:
        """Call it once the program has ended. They are on one line, and safe to show."""
        self._read()
        lines = [line.strip() for line in redact(self._tail.decode(errors="replace")).splitlines() if line.strip()]
        return printable(" | ".join(lines[-count:]))[-_SHOWN_CHARACTERS:]

    def note_program_ended(self) -> None:
        self._read()
        self._read()  # a pipe holds no more than one read takes, so this one finds its end
        if not self.ended.done():
            self._is_lingering = True
            for output in [each for each in self._of_this_loop() if each._is_lingering][:-_MOST_LINGERING]:
                output._leave()

    def _listen(self) -> None:
        if not self.ended.done():
            self._loop.add_reader(self._reading, self._read)

    def _read(self) -> None:
        if self.ended.done():
            return
        try:
            data = os.read(self._reading, _READ_BYTES)
        except BlockingIOError:
            return
        if not data:
            self._close()
            return
        self._tail = (self._tail + data)[-_KEPT_BYTES:]
        lines, _, self._unfinished = (self._unfinished + data).rpartition(b"\n")
        self._unfinished = self._unfinished[:_KEPT_BYTES]
        self._log(lines)
        if self._not_logged:
            self._loop.remove_reader(self._reading)
            self._loop.call_later(_FLOOD_PAUSE_SECONDS, self._listen)

    def _log(self, text: bytes) -> None:
        if (now := self._loop.time()) - self._second_began >= 1.0:
            self._second_began = now
            self._logged = 0
            self._own_up()
        room = _LINES_A_SECOND - self._logged
        lines = text.split(b"\n", room) if text else []
        self._logged += len(lines[:room])
        self._not_logged += sum(rest.count(b"\n") + 1 for rest in lines[room:])
        for line in filter(bytes.strip, lines[:room]):
            said = redact(line.rstrip().decode(errors="replace"))[:_LOGGED_CHARACTERS]
            log.warning("error output", **self._about, line=said, always=True)

    def _own_up(self) -> None:
        if self._not_logged:
            log.warning("error output came too fast to log", **self._about, lines=self._not_logged, always=True)
            self._not_logged = 0

    def _close(self) -> None:
        self._loop.remove_reader(self._reading)
        os.close(self._reading)
        del self._open[self]
        self._log(self._unfinished)
        self._own_up()
        self.ended.set_result(None)

    def _leave(self) -> None:
        """Have `cat` copy the rest to our standard error, or the program would hang once the pipe is full."""
        self._read()
        self._read()
        if not self.ended.done():
            os.set_blocking(self._reading, True)
            with contextlib.suppress(OSError):
                copying = subprocess.Popen(["cat"], stdin=self._reading, stdout=2, cwd="/", process_group=0)
                start_in_thread("error output", copying.wait)
            self._close()


def _deaf_to_sigpipe(writing: int) -> int:
    """The same end, open for reading too. A pipe that has a reader ends no writer, even after we have been killed."""
    try:
        both = os.open(f"/proc/self/fd/{writing}", os.O_RDWR)
    except OSError:
        return writing
    os.close(writing)
    return both
