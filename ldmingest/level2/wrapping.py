"""The wrappings in which archives keep Level II files. They are told by their first bytes, never by a name."""

import bz2
import gzip
import io
import zlib
from enum import StrEnum
from typing import NamedTuple

from ..errors import Error

MAX_SIZE = 1 << 30
#: `is_tar` needs this many bytes.
TAR_SAMPLE = 262
_MAX_DEPTH = 4
_STEP = 1 << 16


class Wrapping(StrEnum):
    GZIP = "gzip"
    BZIP2 = "bzip2"
    COMPRESS = "compress"
    TAR = "tar"


_MAGIC = {b"\x1f\x8b": Wrapping.GZIP, b"BZh": Wrapping.BZIP2, b"\x1f\x9d": Wrapping.COMPRESS}


class Unwrapped(NamedTuple):
    data: bytes
    #: Outermost first.
    wrappings: tuple[Wrapping, ...] = ()
    #: What is wrong with a wrapping. `data` is then what came out before the fault.
    damage: str | None = None


def compression_of(head: bytes) -> Wrapping | None:
    return next((wrapping for magic, wrapping in _MAGIC.items() if head.startswith(magic)), None)


def is_tar(head: bytes) -> bool:
    return head[TAR_SAMPLE - len(b"ustar") : TAR_SAMPLE] == b"ustar"


def unwrap(data: bytes, limit: int = MAX_SIZE) -> Unwrapped:
    """Take off every layer of compression. Raises Error if more than `limit` bytes come out."""
    wrappings: list[Wrapping] = []
    damage = None
    while len(wrappings) < _MAX_DEPTH and (wrapping := compression_of(data)):
        wrappings.append(wrapping)
        data, fault = _decompress(wrapping, data, limit)
        damage = damage or fault
    return Unwrapped(data, tuple(wrappings), damage)


def _decompress(wrapping: Wrapping, data: bytes, limit: int) -> tuple[bytes, str | None]:
    plain = io.BytesIO()
    try:
        stream = _open(wrapping, data)
        # read1 hands over what it has, where read would drop it on meeting a fault.
        read = stream.read1 if isinstance(stream, io.BufferedIOBase) else stream.read
        while block := read(_STEP):
            if plain.tell() + len(block) > limit:
                raise Error(f"it unwraps to over {limit >> 20} MiB, far more than any volume")
            plain.write(block)
    except EOFError:
        return plain.getvalue(), f"its {wrapping} stream is cut short"
    except (OSError, ValueError, zlib.error) as error:
        return plain.getvalue(), f"its {wrapping} stream is damaged: {error}"
    return plain.getvalue(), None


def _open(wrapping: Wrapping, data: bytes) -> io.BufferedIOBase | io.RawIOBase:
    source = io.BytesIO(data)
    if wrapping is Wrapping.GZIP:
        return gzip.GzipFile(fileobj=source)
    if wrapping is Wrapping.BZIP2:
        return bz2.BZ2File(source)
    from uncompresspy import LZWFile  # type: ignore[import-untyped]

    if len(data) < 3 or data[2] & 0x7F > 16:
        raise ValueError("its code width is impossible")
    stream: io.RawIOBase = LZWFile(source, warn_truncation=False, save_checkpoints=False)
    return stream
