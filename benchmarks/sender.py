"""An LDM upstream that does as little as it can, so that it is not what is measured."""

import hashlib
import os
import socket
import struct
import tempfile
import time
from collections.abc import Iterable

from ldmingest.ldm import rpc
from ldmingest.ldm.feedtypes import NEXRAD2
from ldmingest.ldm.marking import LDMD_FRAGMENT, frame
from ldmingest.ldm.messages import PROGRAM, VERSION, Procedure, write_info
from ldmingest.ldm.product import Info
from ldmingest.ldm.upstream import Sender

from .workload import Item

_SO_MAX_PACING_RATE = 47
#: A fragment: its first bytes, and the offset and size of the rest in the file of payloads.
Fragment = tuple[bytes, int, int]


class Feed:
    def __init__(self, segment_bytes: int = 0) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(60)
        if segment_bytes:
            self._listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, segment_bytes)
        self.port: int = self._listener.getsockname()[1]
        self._payloads = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 - closed by close()
        self._offsets: dict[bytes, int] = {}
        self._peer: socket.socket | None = None

    def render(self, items: Iterable[Item]) -> list[Fragment]:
        """HEREIS calls, cut into fragments as `ldmd` cuts them."""
        fragments = []
        for key, data in items:
            if data not in self._offsets:
                self._offsets[data] = self._payloads.tell()
                self._payloads.write(data + bytes(-len(data) % 4))
            signature = hashlib.md5(str(key).encode(), usedforsecurity=False).digest()
            info = Info(int(time.time()), 0, signature, "benchmark", NEXRAD2, 0, str(key), len(data))
            head = write_info(rpc.call(1, PROGRAM, VERSION, Procedure.HEREIS), info).done()
            offset = self._offsets[data]
            left = len(data) + -len(data) % 4
            while left:
                size = min(left, LDMD_FRAGMENT - len(head))
                fragments.append(((len(head) + size | (size == left) << 31).to_bytes(4) + head, offset, size))
                head = b""
                offset = offset + size
                left = left - size
        return fragments

    def accept(self) -> None:
        self._peer = self._listener.accept()[0]
        session = Sender()
        self._peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        while session.request is None:
            if not (data := self._peer.recv(4096)):
                raise SystemExit("the receiver hung up before it subscribed")
            session.feed(data)
            self._peer.sendall(session.take_outgoing())
        time.sleep(1.5)  # as `ldmd` does, while the receiver turns around

    def break_link(self) -> None:
        """Once what was sent has been read. The receiver then dials again."""
        assert self._peer is not None
        time.sleep(0.5)
        self._peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._peer.close()
        self.accept()

    def limit_speed(self, megabits: float) -> None:
        """A product then comes in many small pieces, as it does over a network."""
        assert self._peer is not None
        self._peer.setsockopt(socket.SOL_SOCKET, _SO_MAX_PACING_RATE, int(megabits * 1e6 / 8))

    def send(self, fragments: Iterable[Fragment]) -> None:
        assert self._peer is not None
        link = self._peer.fileno()
        payloads = self._payloads.fileno()
        for head, start, size in fragments:
            self._peer.sendall(head, socket.MSG_MORE)
            done = 0
            while done < size:
                done += os.sendfile(link, payloads, start + done, size - done)

    def keep_alive(self) -> None:
        self.send_bytes(frame(rpc.call(1, PROGRAM, VERSION, Procedure.NULLPROC).done()))

    def send_bytes(self, calls: bytes) -> None:
        assert self._peer is not None
        self._peer.sendall(calls)

    def close(self) -> None:
        for resource in (self._peer, self._listener, self._payloads):
            if resource:
                resource.close()
