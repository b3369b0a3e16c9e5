"""Writes the log from a thread of its own, so that a log which nobody reads blocks nothing."""

import os
import select
import threading
from collections import deque

_MAX_WAITING_BYTES = 2 << 20


class LogWriter:
    def __init__(self, descriptor: int) -> None:
        #: Lines that were thrown away because the reader was too far behind, or gone.
        self.dropped = 0
        self._descriptor = descriptor
        self._lines: deque[bytes] = deque()
        self._waiting_bytes = 0
        self._changed = threading.Condition()
        threading.Thread(target=self._run, name="log", daemon=True).start()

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
                lines, size = [self._lines.popleft()], 0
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
