"""A file that stays open for as long as anything reads from it, even once it has been removed."""

import errno
import os
from collections.abc import Callable, Iterator

from .buffer import STEP, Buffer, LongData


class OpenFile:
    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor

    def __del__(self, close: Callable[[int], None] = os.close) -> None:  # at an exit, `os` may have gone first
        close(self.descriptor)

    def stretch(self, offset: int, size: int) -> LongData:
        def steps() -> Iterator[Buffer]:
            at = offset
            while at < offset + size:
                step = os.pread(self.descriptor, min(STEP, offset + size - at), at)
                if not step:
                    raise OSError(errno.EIO, "A file was cut short while it was being read")
                at += len(step)
                yield step

        return LongData(size, steps)
