"""Sends pieces of a file to a socket without copying them."""

import contextlib
import fcntl
import os
import socket
import sys
import weakref
from collections.abc import Sequence

from ..errors import Error
from ..runtime.openfile import OpenFile

#: Offset and size.
Piece = tuple[int, int]
_PIPE_BYTES = 1 << 20
_MORE = getattr(socket, "MSG_MORE", 0)


def bring_into_cache(path: str, pieces: Sequence[Piece]) -> None:
    """Wait until the kernel has read them from the disk."""
    with open(path, "rb", buffering=0) as file, open(os.devnull, "wb", buffering=0) as nowhere:
        for offset, size in pieces:
            if sys.platform == "linux":
                os.sendfile(nowhere.fileno(), file.fileno(), offset, size)  # which copies nothing
            else:
                os.pread(file.fileno(), size, offset)


class Splicer:
    """Joins pieces in a pipe, so that the socket gets them in one go. That takes a third less CPU time.

    The pipe is empty between calls, so one serves all sockets.
    """

    def __init__(self) -> None:
        self._out, self._in = os.pipe()
        weakref.finalize(self, os.close, self._out)
        weakref.finalize(self, os.close, self._in)
        self._nowhere = OpenFile(os.open(os.devnull, os.O_WRONLY))
        with contextlib.suppress(OSError):  # a small pipe only costs time
            fcntl.fcntl(self._in, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def send(self, link: socket.socket, file: int, pieces: Sequence[Piece]) -> int:
        """How many bytes the socket took."""
        held = sent = 0
        try:
            with contextlib.suppress(BlockingIOError):
                for offset, size in pieces:
                    count = os.splice(file, self._in, size, offset, None, os.SPLICE_F_NONBLOCK)
                    held += count
                    if count < size:
                        break
            with contextlib.suppress(BlockingIOError):
                sent = os.splice(self._out, link.fileno(), held)
        finally:
            held -= sent
            while held:
                held -= os.splice(self._out, self._nowhere.descriptor, held)
        return sent


class FileParcel:
    """`start`, and then some pieces of a file. They hold that many products."""

    __slots__ = ("_file", "_pieces", "_splicer", "_start", "products", "size")

    def __init__(self, start: bytes, file: OpenFile, pieces: list[Piece], size: int, splicer: Splicer | None) -> None:
        self._start = start
        self._file = file
        self._pieces = pieces
        self._splicer = splicer
        self.products = len(pieces)
        self.size = len(start) + size

    def send(self, link: socket.socket, sent: int) -> int:
        end = len(self._start)
        try:
            if sent < end:
                sent += link.send(self._start[sent:], _MORE if self.size > end else 0)
            elif not sent and self.products > 1 and self._splicer:
                sent = self._splicer.send(link, self._file.descriptor, self._pieces)
            for offset, size in self._pieces if sent < self.size else ():
                begin = end
                end += size
                if begin <= sent < end:
                    count = os.sendfile(link.fileno(), self._file.descriptor, offset + sent - begin, end - sent)
                    if not count:
                        raise Error("a file of the queue was cut short")
                    sent += count
        except BlockingIOError:
            pass
        return sent
