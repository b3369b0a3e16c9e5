"""`[queue]`."""

from dataclasses import dataclass

from .. import values as v
from .fields import setting

_SMALLEST = 64 << 10


def _size(value: object) -> int:
    if (size := v.size(value)) < _SMALLEST:
        raise ValueError(f'{value!r} is too small to hold products; write "64KiB" at the least, or a size like "4GB"')
    return size


@dataclass(frozen=True, slots=True)
class Queue:
    #: Keep a queue even though neither pqact, `pipe` nor `[server]` needs one.
    always: bool = setting(v.boolean, False)
    max_size: int | None = setting(_size, None)
    max_age: float | None = setting(v.positive_duration, None)
