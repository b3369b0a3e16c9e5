"""FILE and STDIOFILE. These calls block, so one worker thread at a time makes them."""

import contextlib
import errno
import os
import resource
import select
import stat
import time
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from ...errors import describe
from ...ldm.product import Product
from ...runtime.log import log
from ...store.disk import write_all
from ..language.conf import Entry
from .payload import payload

_IDLE_SECONDS = 6 * 3600.0
_FIFO_SECONDS = 5.0
_CURABLE = (errno.ENOSPC, errno.EDQUOT)


class FileJob(NamedTuple):
    entry: Entry
    path: str
    product: Product


@dataclass(slots=True)
class _Output:
    descriptor: int
    is_regular: bool
    #: Those of the entry that opened it.
    options: frozenset[str]
    used: float = 0.0


class Files:
    def __init__(self) -> None:
        #: Paths written since the caller last took this set.
        self.written: set[str] = set()
        self.written_bytes = 0
        self._open: dict[tuple[str, str], _Output] = {}
        self._limit = max(4, min(1024, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 4))

    def write(self, jobs: deque[FileJob]) -> tuple[list[tuple[FileJob, str]], OSError | None]:
        """Work off the jobs. Return those that failed, and the error if a full disk stopped the rest."""
        failed: list[tuple[FileJob, str]] = []
        while jobs:
            job = jobs[0]
            key = (job.entry.action, job.path)
            try:
                self._write(key, job)
            except (OSError, ValueError) as error:
                is_device = key in self._open and not self._open[key].is_regular
                if isinstance(error, OSError) and error.errno in _CURABLE and not is_device:
                    return failed, error
                self._close(key)
                failed.append((job, describe(error)))
            jobs.popleft()
        return failed, None

    def _write(self, key: tuple[str, str], job: FileJob) -> None:
        output = self._open.pop(key) if key in self._open else self._create(job)
        self._open[key] = output
        options, descriptor = output.options, output.descriptor
        data = payload(job.entry.action, options, job.product)
        if output.is_regular:
            start = 0 if "overwrite" in options else os.lseek(descriptor, 0, os.SEEK_END)
            try:
                if "overwrite" in options:
                    os.ftruncate(descriptor, 0)
                write_all(descriptor, data)
            except OSError:
                os.ftruncate(descriptor, start)  # never half a product
                raise
            self.written.add(job.path)
            self.written_bytes += len(data)
            if "flush" in options and job.entry.action == "FILE":
                os.fsync(descriptor)
        else:
            rest = memoryview(data)
            waiting = select.poll()
            waiting.register(descriptor, select.POLLOUT)
            while rest:
                if not waiting.poll(_FIFO_SECONDS * 1000):
                    raise ValueError("nothing reads from that FIFO")
                rest = rest[os.write(descriptor, rest) :]
        output.used = time.monotonic()
        if "log" in options:
            log.info("filed", entry=job.entry.label, product=job.product.info.identifier, path=job.path)
        if "close" in options:
            self._close(key)

    def _create(self, job: FileJob) -> _Output:
        if len(self._open) >= self._limit:
            self._close(next(iter(self._open)))
        path = job.path.encode("latin-1")
        flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_NONBLOCK | os.O_NOCTTY
        try:
            descriptor = os.open(path, flags, 0o666)
        except FileNotFoundError:
            os.makedirs(os.path.dirname(path), exist_ok=True)
            descriptor = os.open(path, flags, 0o666)
        return _Output(descriptor, stat.S_ISREG(os.fstat(descriptor).st_mode), job.entry.options)

    def _close(self, key: tuple[str, str]) -> None:
        if output := self._open.pop(key, None):
            with contextlib.suppress(OSError):
                os.close(output.descriptor)

    def close_idle(self, seconds: float = _IDLE_SECONDS) -> None:
        for key in [key for key, output in self._open.items() if time.monotonic() - output.used >= seconds]:
            self._close(key)
