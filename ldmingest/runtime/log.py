"""Logging: readable on a terminal, JSON otherwise, with repeated warnings held back."""

import atexit
import contextlib
import logging
import os
import select
import stat
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import TextIO

import structlog
from structlog.typing import EventDict, FilteringBoundLogger, Processor, WrappedLogger

from .logformat import Render, as_plain_text, renderer
from .secrets import redact
from .threads import start_in_thread

_FLUSH_SECONDS = 2.0
# These fields tell one kind of warning from another; the rest vary with each occurrence.
_KIND_FIELDS = ("event", "upstream", "reason", "entry", "output", "subject")
_MAX_WAITING_BYTES = 2 << 20


class RepeatLimiter:
    """Lets a few warnings of one kind through each minute; the next says how many were held back.

    A line that carries `always=True`, such as the one line of a volume, is never held back.
    """

    BURST = 3
    PERIOD = 60.0
    MAX_KINDS = 1000

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._windows: dict[tuple[object, ...], tuple[float, int]] = {}

    def __call__(self, _logger: WrappedLogger, level: str, line: EventDict) -> EventDict:
        if line.pop("always", False) or level not in ("warning", "error"):
            return line
        if len(self._windows) > self.MAX_KINDS:
            self._windows.clear()
        kind = tuple(line.get(field) for field in _KIND_FIELDS)
        now = self._clock()
        began, count = self._windows.get(kind, (now, 0))
        if now - began >= self.PERIOD:
            if count > self.BURST:
                line["repeats_not_shown"] = count - self.BURST
            began = now
            count = 0
        self._windows[kind] = (began, count + 1)
        if count >= self.BURST:
            raise structlog.DropEvent
        return line


class LogWriter:
    def __init__(self, descriptor: int) -> None:
        #: Lines that were thrown away because the reader was too far behind, or gone.
        self.dropped = 0
        self._descriptor = descriptor
        self._lines: deque[bytes] = deque()
        self._waiting_bytes = 0
        self._changed = threading.Condition()
        start_in_thread("log", self._run)

    @property
    def is_blocked(self) -> bool:
        return self._waiting_bytes > _MAX_WAITING_BYTES // 2

    def write(self, line: str) -> None:
        data = f"{line}\n".encode(errors="backslashreplace")
        with self._changed:
            if self._waiting_bytes > _MAX_WAITING_BYTES:
                self.dropped += 1
                return
            self._lines.append(data)
            self._waiting_bytes += len(data)
            self._changed.notify_all()

    def flush(self, seconds: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting_bytes, seconds)

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines)
                # A pipe takes this much in one piece, so a child's output cannot land inside a line.
                lines = [self._lines.popleft()]
                size = 0
                while self._lines and len(lines[0]) + (size := size + len(self._lines[0])) <= select.PIPE_BUF:
                    lines.append(self._lines.popleft())
            data = b"".join(lines)
            written = self._write_all(data)
            with self._changed:
                self.dropped += 0 if written else len(lines)
                self._waiting_bytes -= len(data)
                self._changed.notify_all()

    def _write_all(self, data: bytes) -> bool:
        while data:
            try:
                data = data[os.write(self._descriptor, data) :]
            except BlockingIOError:  # another program that shares the stream has made it non-blocking
                select.select([], [self._descriptor], [])
            except OSError:
                return False
        return True


class Verbosity:
    """A line that is dropped for its level still costs microseconds, so ask here before one for each product."""

    is_debug = False


class _Lines:
    """Where lines go: to standard error until `configure`, and then to the background writer."""

    writer: LogWriter | None = None
    stream: TextIO | None = None

    def msg(self, line: str) -> None:
        if self.writer:
            self.writer.write(line)
        else:
            with contextlib.suppress(OSError, ValueError):
                print(line, file=sys.stderr, flush=True)

    debug = info = warning = error = critical = msg


class _Forward(logging.Handler):
    """Brings the warnings of libraries into our format."""

    def emit(self, record: logging.LogRecord) -> None:
        cause = repr(record.exc_info[1]) if record.exc_info else None
        log.warning("library warning", reason=record.name, detail=record.getMessage(), error=cause)


def _chain(level: str, render: Render) -> list[Processor]:
    levels = logging.getLevelNamesMapping()

    def drop_below_level(_logger: WrappedLogger, method: str, line: EventDict) -> EventDict:
        if levels[method.upper()] < levels[level.upper()]:
            raise structlog.DropEvent
        return line

    def finish(_logger: WrappedLogger, method: str, line: EventDict) -> str:
        shown = {name: redact(value) if isinstance(value, str) else value for name, value in line.items()}
        return render(method, shown)

    return [drop_below_level, RepeatLimiter(), finish]


# A logger of our own, so that a program which imports us keeps its standard output and its structlog settings.
_lines = _Lines()
_processors = _chain("warning", as_plain_text)
log: FilteringBoundLogger = structlog.wrap_logger(
    _lines, _processors, structlog.make_filtering_bound_logger(logging.DEBUG)
).bind()


def configure(level: str = "info", style: str = "auto", stream: TextIO | None = None) -> None:
    """For the command line, which owns the process. The stream of the first call stays."""
    stream = _lines.stream = _lines.stream or stream or sys.stdout
    if _lines.writer is None and stream:
        _lines.writer = LogWriter(stream.fileno())
        atexit.register(flush)
    Verbosity.is_debug = level == "debug"
    _processors[:] = _chain(level, renderer(style, stream or sys.stderr))
    logging.basicConfig(handlers=[_Forward()], level=logging.WARNING, force=True)


def send_to_file(file: Path, stream: TextIO | None = None) -> None:
    """Call it again once the file has been moved away. It blocks, and raises OSError."""
    descriptor = (stream or _lines.stream or sys.stdout).fileno()
    before = os.fstat(descriptor)
    # Standard error, which `[[exec]]` programs share, follows only from a file to the next.
    follows = stat.S_ISREG(before.st_mode) and os.path.samestat(before, os.fstat(2))
    with file.open("ab") as opened:
        for each in (descriptor, 2) if follows else (descriptor,):
            os.dup2(opened.fileno(), each)


def background_writer() -> LogWriter | None:
    return _lines.writer


def flush() -> None:
    """Before the process ends. It does not wait long for a log that nobody reads."""
    if _lines.writer:
        _lines.writer.flush(_FLUSH_SECONDS)
