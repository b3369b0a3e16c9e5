"""The baseline: the least that asyncio can do to receive products and append them to files.

It checks nothing, orders nothing and shares no code with ldmingest. Usage: bare.py PORT MODE, where MODE is
`append`, `sync` (also sync each file at its E record, then rename it into place) or `discard` (only read).
"""

import asyncio
import os
import struct
import sys
from typing import cast

_LAST = 1 << 31
_FEEDME = struct.pack(">17I4sI", 1, 0, 2, 300029, 6, 4, 0, 0, 0, 0, 0, 0, _LAST - 1, 0, 1, 1 << 28, 2, b".*", 2**32 - 1)
_ORIGIN_AT = 64
_word = struct.Struct(">I").unpack_from


class Receiver(asyncio.BufferedProtocol):
    def __init__(self, mode: str) -> None:
        self._mode = mode
        self._buffer = memoryview(bytearray(4 << 20))
        self._start = self._end = 0
        self._files: dict[bytes, int] = {}
        self._name = b""
        self._is_end = False
        self._left = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        cast(asyncio.Transport, transport).write(struct.pack(">I", _LAST | len(_FEEDME)) + _FEEDME)

    def get_buffer(self, sizehint: int) -> memoryview:
        pending = self._end - self._start
        if not pending or len(self._buffer) - self._end < 1 << 17:
            self._buffer[:pending] = self._buffer[self._start : self._end]
            self._start = 0
            self._end = pending
        return self._buffer[self._end :]

    def buffer_updated(self, nbytes: int) -> None:
        self._end += 0 if self._mode == "discard" else nbytes
        while self._end - self._start >= 4:
            end = self._start + 4 + _word(self._buffer, self._start)[0] % _LAST
            if end > self._end:
                return
            self._take(self._buffer[self._start + 4 : end])
            self._start = end

    def _take(self, fragment: memoryview) -> None:
        if not self._left:
            if len(fragment) < _ORIGIN_AT:  # the reply to FEEDME
                return
            at = _ORIGIN_AT + 12 + (_word(fragment, _ORIGIN_AT)[0] + 3 & ~3)
            length = _word(fragment, at)[0]
            key = bytes(fragment[at + 4 : at + 4 + length]).split(b"/")
            at += 4 + (length + 3 & ~3)
            self._name = b"%s/%s.raw" % (key[1], key[2])
            self._is_end = key[5] == b"E"
            self._left = _word(fragment, at)[0]
            fragment = fragment[at + 4 :]
            if self._name not in self._files:
                os.makedirs(key[1], exist_ok=True)
                working = self._name + b".tmp" * (self._mode == "sync")
                self._files[self._name] = os.open(working, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
        self._left -= os.write(self._files[self._name], fragment[: self._left])
        if self._is_end and not self._left:
            descriptor = self._files.pop(self._name)
            if self._mode == "sync":
                os.fdatasync(descriptor)
                os.rename(self._name + b".tmp", self._name)
            os.close(descriptor)


async def main(port: str, mode: str) -> None:
    await asyncio.get_running_loop().create_connection(lambda: Receiver(mode), "127.0.0.1", int(port))
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
