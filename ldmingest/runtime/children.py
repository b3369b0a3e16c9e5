"""Starting and ending the programs that users configure. No shell reads their arguments."""

import asyncio
import contextlib
import errno
import functools
import os
import shutil
import signal
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from .error_output import ErrorOutput
from .threads import in_thread
from .waiting import LOOK_SECONDS

_GRACE_SECONDS = 2.0
_POLL_SECONDS = 0.5
_GROUP_SECONDS = 0.5


@functools.cache
def _variables_at_start() -> list[bytes]:
    return Path("/proc/self/environ").read_bytes().split(b"\0")


def _environment() -> dict[bytes, bytes]:
    """Ours, without the LC_CTYPE that Python sets for itself in the C locale: it changes how grep reads bytes."""
    environment = dict(os.environb)
    with contextlib.suppress(OSError):
        given = [pair for pair in _variables_at_start() if pair.startswith(b"LC_CTYPE=")]
        environment.pop(b"LC_CTYPE", None)
        environment.update((b"LC_CTYPE", pair.partition(b"=")[2]) for pair in given)
    return environment


def _spawn(
    argv: Sequence[str | bytes], directory: Path, stdin: int, stderr: int | None, variables: Mapping[bytes, bytes]
) -> subprocess.Popen[bytes]:
    environment = {**_environment(), **variables}

    def start(words: Sequence[str | bytes]) -> subprocess.Popen[bytes]:
        return subprocess.Popen(words, stdin=stdin, stderr=stderr, cwd=directory, env=environment, process_group=0)

    try:
        return start(argv)
    except OSError as error:
        if error.errno != errno.ENOEXEC:
            raise
    # A script with no #! line, which execvp hands to the shell as a file. The arguments stay arguments.
    program = os.fsdecode(argv[0])
    return start(["/bin/sh", "--", program if "/" in program else shutil.which(program) or program, *argv[1:]])


SHORTAGE_CURE = "raise the limit on open files, processes or memory, or run fewer programs at once"


def is_shortage(error: BaseException) -> bool:
    """Whether a program could not be started for lack of descriptors, memory or processes, which may pass."""
    return isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EAGAIN)


class Child:
    """A program in a process group of its own, with default signal handling, reaped when it ends."""

    def __init__(self, process: subprocess.Popen[bytes], errors: ErrorOutput | None) -> None:
        self._process = process
        self._errors = errors
        self._loop = asyncio.get_running_loop()
        self._ended: asyncio.Future[int] = self._loop.create_future()
        self._has_group = True
        self._next_look = self._loop.call_later(0.002, self._reap, 0.002)
        if errors:  # its end is the first sign of the program's
            errors.ended.add_done_callback(lambda _: self._reap(0.001))

    @classmethod
    async def start(
        cls,
        argv: Sequence[str | bytes],
        directory: Path,
        stdin: int = subprocess.DEVNULL,
        *,
        about: Mapping[str, str] | None = None,
        variables: Mapping[bytes, bytes] = {},
    ) -> "Child":
        """Raise OSError if it cannot be started. Its error output is logged with `about`, or else shares ours."""
        errors = None if about is None else ErrorOutput(about)
        # In a thread, because a program on a slow file system is slow to start.
        starting = in_thread("start program", _spawn, argv, directory, stdin, errors and errors.descriptor, variables)
        try:
            return cls(await starting, errors)
        finally:
            if errors:
                errors.begin()

    def _reap(self, pause: float) -> None:
        # Polling costs no thread and no descriptor, and there may be hundreds of children.
        self._next_look.cancel()
        status = self._process.poll()
        if status is None:
            has_sign = self._errors is not None and not self._errors.ended.done()
            longest = LOOK_SECONDS if has_sign else _POLL_SECONDS
            # Those that have lived long, such as decoders, are all polled at the same moment.
            delay = pause if pause < longest else longest - self._loop.time() % longest
            self._next_look = self._loop.call_later(delay, self._reap, min(pause * 1.3, longest))
        elif not self._ended.done():
            self._ended.set_result(status)
            if self._errors:
                self._errors.note_program_ended()

    def last_words(self, lines: int) -> str:
        """The end of its error output, to follow what `finish` has said. It is empty if there was none."""
        said = self._errors and self._errors.last_lines(lines)
        return f"; its last error output was: {said}" if said else ""

    @property
    def status(self) -> int | None:
        """The exit status, negative for a signal, or None while it runs."""
        return self._process.poll()

    async def wait(self, seconds: float | None = None) -> int | None:
        await asyncio.wait([self._ended], timeout=seconds)
        return self.status

    def signal(self, number: int = signal.SIGTERM) -> None:
        if self.status is None:  # once reaped, its id may be someone else's
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, number)

    def _signal_group(self, number: int) -> bool:
        """Whether anyone is left in it. Call it only while that may be so: the id stays taken just until then."""
        try:
            os.killpg(self._process.pid, number)
        except OSError:
            self._has_group = False
        return self._has_group

    async def wait_for_group(self) -> None:
        """Until it has ended, and so has whatever it has left running in the background."""
        await self.wait()
        while self._has_group and self._signal_group(0):
            await asyncio.sleep(_GROUP_SECONDS)

    async def end_group(self, seconds: float) -> None:
        """For one that `wait_for_group` has been watching."""
        for number in (signal.SIGTERM, signal.SIGKILL):
            if self._has_group and self._signal_group(number):
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self.wait_for_group(), seconds)

    async def finish(self, seconds: float) -> str | None:
        """Give it `seconds` to exit, then end it. Return what went wrong, if anything did."""
        status = await self.wait(seconds)
        self._reap(0.002)
        if status is None:
            self.signal()
            if await self.wait(_GRACE_SECONDS) is None:
                self.signal(signal.SIGKILL)
                await self.wait(_GRACE_SECONDS)
            return "ran past its time limit and was ended"
        if status < 0:
            return f"was ended by signal {-status}"
        return f"exited with status {status}" if status else None
