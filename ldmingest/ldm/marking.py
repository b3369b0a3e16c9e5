"""ONC-RPC record marking: a byte stream in, whole messages out, as views of one reused buffer."""

import contextlib
import mmap
from collections.abc import Iterator
from struct import Struct

from ..errors import ProtocolError
from ..runtime.units import say_size

_HEADER = Struct(">I")
_LAST = 0x80000000
_USUAL_CAPACITY = 4 << 20
_LEAST_ROOM = 1 << 17
#: Enough of a message for its RPC header and a product's info.
HEAD_SIZE = 2048
#: What a real `ldmd` puts in one fragment.
LDMD_FRAGMENT = 262_212


class MessageTooLarge(ProtocolError):
    def __init__(self, length: int, limit: int) -> None:
        super().__init__(f"a message of at least {say_size(length)} is over the limit of {say_size(limit)}")
        self.length = length


def frame(message: bytes, fragment: int = LDMD_FRAGMENT) -> bytes:
    pieces = []
    for start in range(0, len(message), fragment):
        piece = message[start : start + fragment]
        pieces += [_HEADER.pack(len(piece) | (_LAST if start + fragment >= len(message) else 0)), piece]
    return b"".join(pieces)


def single_fragment_start(start: bytes, bytes_to_follow: int) -> bytes:
    """The start of a message whose end the caller sends itself."""
    return _HEADER.pack(len(start) + bytes_to_follow | _LAST) + start


class MessageReader:
    """Receive into `space()`, report it with `filled()`, then exhaust `messages()`.

    A message that is not to be held whole is had by `take_part()` instead, for as long as `is_in_parts`.
    """

    # Small fragments are legal, but a peer may not keep us busy for ever with empty or tiny ones.
    MAX_FRAGMENTS = 1 << 20
    MAX_EMPTY_FRAGMENTS = 1024

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._usual_capacity = min(_USUAL_CAPACITY, limit + 2 * _LEAST_ROOM)
        self._buffer = memoryview(b"")
        self._start = 0  # of the current message's joined fragments
        self._joined = 0  # their end
        self._cursor = 0  # the next header
        self._end = 0  # of what has been received
        self._fragments = 0
        self._empty_fragments = 0
        self.is_in_parts = False
        self._left_in_fragment = 0
        self._is_in_last_fragment = False

    @property
    def is_mid_message(self) -> bool:
        return self.is_in_parts or self.pending > 0

    @property
    def pending(self) -> int:
        """Bytes held of a message that is not whole yet."""
        return self._joined - self._start + self._end - self._cursor

    @property
    def lacking(self) -> int:
        """How many bytes must still come, at the least, before the fragment that has begun is whole."""
        if self.is_in_parts:
            return self._left_in_fragment
        if self._end - self._cursor < 4:
            return 0
        length: int = _HEADER.unpack_from(self._buffer, self._cursor)[0] & ~_LAST
        return max(0, self._cursor + 4 + length - self._end)

    def head(self) -> bytes:
        """The start of the unfinished message."""
        joined = bytes(self._buffer[self._start : min(self._joined, self._start + HEAD_SIZE)])
        return joined + self._buffer[self._cursor + 4 : min(self._end, self._cursor + 4 + HEAD_SIZE - len(joined))]

    def take_rest(self) -> bytes:
        """Give up what has arrived after the message just yielded, for another reader to go on with."""
        rest = bytes(self._buffer[self._cursor : self._end])
        self._end = self._cursor
        return rest

    def space(self) -> memoryview:
        if not self.pending:
            self._start = self._joined = self._cursor = self._end = 0
        is_oversized = len(self._buffer) > self._usual_capacity and not self.pending
        if is_oversized or len(self._buffer) - self._end < _LEAST_ROOM:
            self._make_room()
        return self._buffer[self._end :]

    def _make_room(self) -> None:
        old = self._buffer
        pending = self.pending
        joined = self._joined - self._start
        # The buffer grows with what has arrived, never with what a length word claims.
        if pending + _LEAST_ROOM <= self._usual_capacity:
            capacity = self._usual_capacity
        elif pending + _LEAST_ROOM <= len(old):
            capacity = len(old)
        else:
            capacity = min(2 * pending, self._limit) + 2 * _LEAST_ROOM
        if capacity != len(old):
            # Unlike a bytearray it takes memory only where it is used, and only a backlog uses it all.
            self._buffer = memoryview(mmap.mmap(-1, capacity, mmap.MAP_PRIVATE))
        self._buffer[:joined] = old[self._start : self._joined]
        self._buffer[joined:pending] = old[self._cursor : self._end]
        self._start = 0
        self._joined = joined
        self._cursor = joined
        self._end = pending

    def filled(self, count: int) -> None:
        self._end += count

    def messages(self) -> Iterator[memoryview]:
        """Each view is valid until the next call of `space()`."""
        buffer = self._buffer
        while self._end - self._cursor >= 4:
            (word,) = _HEADER.unpack_from(buffer, self._cursor)
            length = word & ~_LAST
            joined = self._joined - self._start
            if joined + length > self._limit:
                raise MessageTooLarge(joined + length, self._limit)
            body = self._cursor + 4
            if body + length > self._end:
                return
            self._cursor = body + length
            if joined:
                buffer[self._joined : self._joined + length] = buffer[body : self._cursor]
                self._joined += length
            else:
                self._start = body
                self._joined = self._cursor
            if word & _LAST:
                message = buffer[self._start : self._joined]
                self._start = self._joined = self._cursor
                self._fragments = self._empty_fragments = 0
                yield message
            else:
                self._count_fragment(length)

    def take_part(self) -> memoryview:
        """What has arrived of the unfinished message and has not been taken. It is valid until the next `space()`."""
        buffer = self._buffer
        self.is_in_parts = True
        while True:
            count = min(self._left_in_fragment, self._end - self._cursor)
            if self._joined == self._start:
                self._start = self._joined = self._cursor
            else:
                buffer[self._joined : self._joined + count] = buffer[self._cursor : self._cursor + count]
            self._joined += count
            self._cursor += count
            self._left_in_fragment -= count
            if self._is_in_last_fragment and not self._left_in_fragment:
                self.is_in_parts = self._is_in_last_fragment = False
                self._fragments = self._empty_fragments = 0
                break
            if self._left_in_fragment or self._end - self._cursor < 4:
                break
            (word,) = _HEADER.unpack_from(buffer, self._cursor)
            self._cursor += 4
            self._left_in_fragment = word & ~_LAST
            self._is_in_last_fragment = bool(word & _LAST)
            self._count_fragment(self._left_in_fragment)
        part = buffer[self._start : self._joined]
        self._start = self._joined = self._cursor
        return part

    def close(self) -> None:
        """Give the memory back. Every view becomes invalid, and only `is_mid_message` keeps its meaning."""
        # A traceback may hold views, and they would keep the mapping. Its pages can go all the same.
        if isinstance(mapping := self._buffer.obj, mmap.mmap):
            with contextlib.suppress(OSError):  # locked pages go only with the mapping
                mapping.madvise(mmap.MADV_DONTNEED)
        self._buffer = memoryview(b"")

    def _count_fragment(self, length: int) -> None:
        self._fragments += 1
        self._empty_fragments += length == 0
        if self._fragments > self.MAX_FRAGMENTS or self._empty_fragments > self.MAX_EMPTY_FRAGMENTS:
            raise ProtocolError(f"a message has {self._fragments} tiny fragments and no end")
