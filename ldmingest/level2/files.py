"""Reads a Level II file from disk, gzipped or not."""

import gzip
import zlib
from pathlib import Path

from ..errors import Error

_MAX_SIZE = 1 << 30


def read_level2_file(path: Path) -> tuple[bytes, bool]:
    """The content, and whether it was gzipped. Raises Error."""
    try:
        with path.open("rb") as file:
            gzipped = file.peek(2)[:2] == b"\x1f\x8b"
            source = gzip.GzipFile(fileobj=file) if gzipped else file
            data = bytearray()
            while len(data) <= _MAX_SIZE and (block := source.read(1 << 22)):
                data += block
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise Error(f"its gzip stream is damaged: {error}") from None
    except OSError as error:
        raise Error(f"it cannot be read: {error.strerror}") from None
    if len(data) > _MAX_SIZE:
        raise Error("it is over 1 GiB, far larger than any volume")
    return bytes(data), gzipped
