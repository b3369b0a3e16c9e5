"""An LDM upstream that shares no code with ours, written from the recorded traffic."""

import contextlib
import itertools
import re
import socket
import struct
import threading
import time

from .processes import free_port


def opaque(data):
    return struct.pack(">I", len(data)) + data + bytes(-len(data) % 4)


def marked(message, fragment=262_212):
    pieces = [message[at : at + fragment] for at in range(0, len(message), fragment)]
    return b"".join(struct.pack(">I", len(p) | (n == len(pieces)) << 31) + p for n, p in enumerate(pieces, 1))


def call(procedure, arguments=b"", xid=7, program=300029, version=6):
    return struct.pack(">10I", xid, 0, 2, program, version, procedure, 0, 0, 0, 0) + arguments


def reply(xid, *words):
    return struct.pack(f">{6 + len(words)}I", xid, 1, 0, 0, 0, 0, *words)


def info(item, size=None):
    created = time.time() if item.created is None else item.created
    start = struct.pack(">ii", int(created), int(created % 1 * 1e6)) + item.signature + opaque(b"test")
    middle = struct.pack(">II", item.feedtype, 0) + opaque(item.identifier.encode("latin-1"))
    return start + middle + struct.pack(">I", len(item.data) if size is None else size)


def hereis(item):
    return call(1, info(item) + item.data + bytes(-len(item.data) % 4))


def product_class(pattern=".*", feedtype=1 << 28, start=0, after=None):
    specs = [(feedtype, pattern)] + ([(0, f"SIG={after.hex()}")] if after else [])
    packed = b"".join(struct.pack(">I", mask) + opaque(text.encode()) for mask, text in specs)
    return struct.pack(">5I", start, 0, 0x7FFFFFFF, 999_999, len(specs)) + packed


def receive(peer):
    """One whole message."""
    message, word = b"", 0
    while not word >> 31:
        header = peer.recv(4, socket.MSG_WAITALL)
        if len(header) < 4:
            raise ConnectionError("closed")
        (word,) = struct.unpack(">I", header)
        wanted = len(message) + (word & 0x7FFFFFFF)
        while len(message) < wanted:
            if not (more := peer.recv(wanted - len(message))):
                raise ConnectionError("closed")
            message += more
    return message


def requested_specs(request):
    """The feed mask and pattern of each spec of a FEEDME, without its `SIG=`."""
    specs, at = [], 60
    for _ in range(struct.unpack_from(">I", request, 56)[0]):
        mask, length = struct.unpack_from(">II", request, at)
        assert length <= 255, "LDM cannot read a pattern that long"
        specs.append((mask, request[at + 8 : at + 8 + length].decode("latin-1")))
        at += 8 + length + -length % 4
    return [spec for spec in specs if spec[0]]


class Upstream:
    """As strict as a real ldmd. `script(peer, xid)`, if given, takes over each connection after its FEEDME.

    With `filters=False` it sends what was not asked for too. With `overlap_rule=False` equal requests coexist.
    """

    def __init__(self, script=None, pause=0.0, *, filters=True, overlap_rule=True, host="127.0.0.1", port=0):
        self.queue = []
        self.requests = []
        self.bytes_sent = 0
        self.pause = pause
        self.script = script
        self.filters, self.overlap_rule = filters, overlap_rule
        self._peers = []
        self._feeding = {}
        # A daemon may keep calling a port after it has closed, so no other test may get that one.
        self._listener = socket.create_server((host, port or free_port()))
        self.port = self._listener.getsockname()[1]
        self.address = f"{host}:{self.port}"
        threading.Thread(target=self._accept, daemon=True).start()

    @property
    def links(self):
        """How many subscribers it is feeding now."""
        return sum(peer.fileno() >= 0 for peer in self._peers)

    def send(self, *items):
        self.queue.extend(items)

    def cut(self):
        for peer in self._peers:
            with contextlib.suppress(OSError):
                peer.shutdown(socket.SHUT_RDWR)

    def close(self):
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.cut()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                peer, _ = self._listener.accept()
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                self._peers.append(peer)
                threading.Thread(target=self._serve, args=(peer,), daemon=True).start()

    def _serve(self, peer):
        with contextlib.suppress(OSError), peer:
            request = receive(peer)
            xid, start = struct.unpack_from(">I36xi", request)
            resume = re.search(rb"SIG=([0-9a-f]{32})", request)
            after = bytes.fromhex(resume[1].decode()) if resume else None
            specs = requested_specs(request)
            self.requests.append({"raw": request, "from": start, "after": after, "specs": specs})
            if self.script:
                self.script(peer, xid)
                return
            if any(one[0] & other[0] for one, other in itertools.combinations(specs, 2)):
                peer.sendall(marked(struct.pack(">6I", xid, 1, 0, 0, 0, 5)))  # SYSTEM_ERR
                return
            self._displace_equal_request(peer, specs)
            peer.sendall(marked(reply(xid, 0, 1)))
            position = next((n for n, item in enumerate(self.queue, 1) if item.signature == after), 0)
            while True:
                while position >= len(self.queue):
                    time.sleep(0.01)
                    with contextlib.suppress(BlockingIOError):
                        if not peer.recv(1, socket.MSG_DONTWAIT):
                            return
                item, position = self.queue[position], position + 1
                if not self.filters or _is_requested(item, specs, start):
                    self._offer(peer, item, primary=request[-4:] != bytes(4))
                    time.sleep(self.pause)

    def _displace_equal_request(self, peer, specs):
        older, self._feeding[tuple(specs)] = self._feeding.get(tuple(specs)), peer
        if older and self.overlap_rule:
            with contextlib.suppress(OSError):
                older.shutdown(socket.SHUT_RDWR)

    def _offer(self, peer, item, primary):
        if primary:
            peer.sendall(marked(hereis(item)))
        else:
            peer.sendall(marked(call(12, info(item) + struct.pack(">I", len(item.data)))))
            if receive(peer)[-4:] != bytes(4):
                return
            peer.sendall(marked(call(13, item.signature + bytes(4) + opaque(item.data))))
        self.bytes_sent += len(item.data)


def _is_requested(item, specs, start):
    created = time.time() if item.created is None else item.created
    matches = any(mask & item.feedtype and re.search(pattern, item.identifier) for mask, pattern in specs)
    return matches and created >= start
