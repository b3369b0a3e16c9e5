"""An LDM downstream that shares no code with ours, written from the recorded traffic."""

import socket
import struct
from typing import NamedTuple

from .upstream import call, marked, opaque, receive, reply

NEXRAD2, EXP, ANY = 1 << 28, 1 << 30, 0xFFFFFFFF
PRIMARY, ALTERNATE, NOTIFY = b"\xff" * 4, bytes(4), b""
DENIED = struct.pack(">4I", 1, 1, 1, 5)


class Got(NamedTuple):
    identifier: str
    origin: str
    size: int
    data: bytes | None = None


def wanted(*specs, start=0, end=0x7FFFFFFF):
    packed = b"".join(struct.pack(">I", mask) + opaque(text.encode("latin-1")) for mask, text in specs)
    return struct.pack(">5I", start, 0, end, 999_999, len(specs)) + packed


def _text(message, at):
    (length,) = struct.unpack_from(">I", message, at)
    return message[at + 4 : at + 4 + length].decode("latin-1"), at + 4 + length + -length % 4


def _info(message):
    origin, at = _text(message, 40 + 24)
    identifier, at = _text(message, at + 8)
    return Got(identifier, origin, *struct.unpack_from(">I", message, at)), at + 4


class Client:
    def __init__(self, address, source="127.0.0.1", receive_buffer=None):
        host, port = address.split(":")
        self.link = socket.socket()
        if receive_buffer:
            self.link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
        self.link.settimeout(20)
        self.link.bind((source, 0))
        self.link.connect((host, int(port)))
        self.declined = set()

    def call(self, procedure, arguments=b""):
        self.link.sendall(marked(call(procedure, arguments)))
        return receive(self.link)

    def ask(self, pattern=".*", feed=ANY, mode=PRIMARY, after=None, **times):
        specs = [(feed, pattern), *([(0, f"SIG={after.hex()}")] if after else [])]
        return self.call(9 if mode == NOTIFY else 4, wanted(*specs, **times) + mode)

    def subscribe(self, *arguments, **options):
        answer = self.ask(*arguments, **options)
        assert answer[:-4] == reply(7, 0), answer
        self.id = answer[-4:]
        return self

    def next(self):
        """The next product or notification, or None for a NULLPROC."""
        while True:
            message = receive(self.link)
            xid, procedure = struct.unpack_from(">I16xI", message)
            if procedure == 0:
                self.link.sendall(marked(reply(xid)))
                return None
            got, end = _info(message)
            if procedure == 8:
                return got
            if procedure == 12:
                self.link.sendall(marked(reply(xid, 3 if got.identifier in self.declined else 0)))
                if got.identifier in self.declined:
                    continue
                message, end = receive(self.link), 40 + 24
                assert struct.unpack_from(">I36xI", message, 20) == (13, got.size)
            assert len(message) == end + got.size + -got.size % 4
            return got._replace(data=message[end : end + got.size])

    def take(self, count):
        products = []
        while len(products) < count:
            if got := self.next():
                products.append(got)
        return products

    def names(self, count):
        return [got.identifier for got in self.take(count)]

    def until(self, identifier):
        """All up to and with that product."""
        products = self.take(1)
        while products[-1].identifier != identifier:
            products += self.take(1)
        return products

    def is_closed_by_peer(self):
        try:
            while self.link.recv(1 << 20):
                pass
        except ConnectionResetError:
            pass
        return True

    def close(self):
        self.link.close()
