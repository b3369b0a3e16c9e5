"""Logging: readable on a terminal, JSON otherwise, with repeated warnings held back."""

import logging
import sys
import time
from collections.abc import Callable
from typing import TextIO

import structlog
from structlog.typing import EventDict, FilteringBoundLogger, Processor, WrappedLogger

log: FilteringBoundLogger = structlog.get_logger()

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

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def msg(self, line: str) -> None:
        try:
            self._stream.write(line + "\n")
            self._stream.flush()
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


def configure(level: str = "info", style: str = "auto", stream: TextIO | None = None) -> None:
    stream = stream or sys.stdout
    processors: list[Processor] = [RepeatLimiter(), structlog.processors.add_log_level]
    if style == "text" or (style == "auto" and stream.isatty()):
        renderer = structlog.dev.ConsoleRenderer(colors=stream.isatty(), sort_keys=False, pad_event_to=20)
        processors += [_defuse, structlog.processors.TimeStamper("%H:%M:%S", utc=True), renderer]
    else:
        processors += [structlog.processors.TimeStamper("iso"), structlog.processors.JSONRenderer()]
    lines = _Lines(stream)
    structlog.configure(
        processors,
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelNamesMapping()[level.upper()]),
        logger_factory=lambda *_: lines,
    )
    logging.basicConfig(handlers=[_Forward()], level=logging.WARNING, force=True)
