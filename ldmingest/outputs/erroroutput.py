"""Passes a program's error output on to ours, and keeps the end of it to show."""

import asyncio
import contextlib
import os
import threading
from typing import Self

from ..runtime.log import printable
from ..runtime.secrets import redact
from ..store.disk import write_all

_STANDARD_ERROR = 2
_KEPT_BYTES = 8192
_SHOWN_LINES, _SHOWN_CHARACTERS = 5, 600
#: Something that the program left running may hold the pipe open for good.
_END_SECONDS = 0.25


class ErrorOutput:
    """Start the program inside `with`, giving it `descriptor` as its standard error."""

    def __init__(self) -> None:
        self._reading, self.descriptor = os.pipe()
        self._tail = b""
        # A thread, so that a log which nobody reads holds up this program and nothing else.
        self._thread = threading.Thread(target=self._copy, name="error output", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self.descriptor)

    def _copy(self) -> None:
        while data := os.read(self._reading, 1 << 16):
            self._tail = (self._tail + data)[-_KEPT_BYTES:]
            with contextlib.suppress(OSError):
                write_all(_STANDARD_ERROR, data)
        if self._tail and not self._tail.endswith(b"\n"):  # or our next log line would begin in mid-line
            with contextlib.suppress(OSError):
                write_all(_STANDARD_ERROR, b"\n")
        os.close(self._reading)

    async def wait_for_end(self) -> None:
        """Call it once the program has ended, so that its last words are not lost if we end too."""
        deadline = asyncio.get_running_loop().time() + _END_SECONDS
        while self._thread.is_alive() and asyncio.get_running_loop().time() < deadline:
            await asyncio.sleep(0.005)

    def last_lines(self) -> str:
        """On one line, and safe to show."""
        lines = [line.strip() for line in redact(self._tail.decode(errors="replace")).splitlines() if line.strip()]
        return printable(" | ".join(lines[-_SHOWN_LINES:]))[-_SHOWN_CHARACTERS:]
