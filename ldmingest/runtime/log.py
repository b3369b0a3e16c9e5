"""Logging: readable on a terminal, JSON otherwise, with repeated warnings held back."""

import logging
import sys
import time
from collections.abc import Callable
from typing import TextIO

import structlog
from structlog.typing import EventDict, FilteringBoundLogger, Processor, WrappedLogger

# These fields tell one kind of warning from another; the rest vary with each occurrence.
_KIND_FIELDS = ("event", "upstream", "reason", "entry", "output")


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
            began, count = now, 0
        self._windows[kind] = (began, count + 1)
        if count >= self.BURST:
            raise structlog.DropEvent
        return line


class _Lines:
    """Writes each line whole, and never lets a full or closed log stop the caller."""

    #: None for standard error, whatever that is at the time.
    stream: TextIO | None = None

    def msg(self, line: str) -> None:
        stream = self.stream or sys.stderr
        try:
            stream.write(line + "\n")
            stream.flush()
        except (OSError, ValueError):
            pass

    debug = info = warning = error = critical = msg


class _Forward(logging.Handler):
    """Brings the warnings of libraries into our format."""

    def emit(self, record: logging.LogRecord) -> None:
        cause = repr(record.exc_info[1]) if record.exc_info else None
        log.warning("library warning", reason=record.name, detail=record.getMessage(), error=cause)


def printable(text: str) -> str:
    """Text from the network with its control characters spelled out, safe for a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _defuse(_logger: WrappedLogger, _level: str, line: EventDict) -> EventDict:
    return {name: printable(value) if isinstance(value, str) else value for name, value in line.items()}


def _chain(level: str, *, as_text: bool, colors: bool = False) -> list[Processor]:
    levels = logging.getLevelNamesMapping()

    def drop_below_level(_logger: WrappedLogger, method: str, line: EventDict) -> EventDict:
        if levels[method.upper()] < levels[level.upper()]:
            raise structlog.DropEvent
        return line

    common: list[Processor] = [drop_below_level, RepeatLimiter(), structlog.processors.add_log_level]
    if not as_text:
        return [*common, structlog.processors.TimeStamper("iso"), structlog.processors.JSONRenderer()]
    renderer = structlog.dev.ConsoleRenderer(colors=colors, sort_keys=False, pad_event_to=20)
    return [*common, _defuse, structlog.processors.TimeStamper("%H:%M:%S", utc=True), renderer]


# A logger of our own, so that a program which imports us keeps its standard output and its structlog settings.
_lines = _Lines()
_processors = _chain("warning", as_text=True)
log: FilteringBoundLogger = structlog.wrap_logger(
    _lines, _processors, structlog.make_filtering_bound_logger(logging.DEBUG)
).bind()


def configure(level: str = "info", style: str = "auto", stream: TextIO | None = None) -> None:
    """For the command line, which owns the process."""
    _lines.stream = stream = stream or sys.stdout
    as_text = style == "text" or (style == "auto" and stream.isatty())
    _processors[:] = _chain(level, as_text=as_text, colors=stream.isatty())
    logging.basicConfig(handlers=[_Forward()], level=logging.WARNING, force=True)
